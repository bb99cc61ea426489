"""The slow part of the pulse that a delay scan saw, with its zero level.

The scan measures no constant, and hardly a slope. But it follows the pulse far beyond the window, to where it has died
away. So the prior of a run's waveform fixes both better here than it can in the shots.
"""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.priors.averaging import explore
from thzinv_cli.inference.priors.envelopes import COMMON_LEVEL, Envelopes, band_centres
from thzinv_cli.inference.priors.evidence import Estimates, Evidence
from thzinv_cli.inference.priors.mixture import Averaged
from thzinv_cli.inference.priors.tails import Outline, Tails
from thzinv_cli.inference.scanned import ScanPulse, waves

# The blur leaves this share of the fastest of the slow tones. What it leaves of the others is noise of the second size,
# as a share of the pulse's rms.
LEFT_OF_LAST_TONE, BLURRED_NOISE = 1e-4, 1e-3
# In blurs: the time step, and the period of the highest band.
STEP, SHORTEST_PERIOD = 0.8, 2.5
# The tails start as high as the blurred pulse, within so many e-folds. With more freedom the envelopes would take the
# pulse, and the unmeasured slope would flatten one of its tails.
ROOM_FOR_HEIGHT = 0.5
# What the scan does not measure is within so many times the pulse's range. Far more would cost digits.
UNSEEN = 3.0
# The doubt about the level has long tails. With a few dozen draws, the seed would decide whether a run is seen to step.
DRAWS = 512


@dataclass(frozen=True)
class SlowPulse:
    """A pulse under a Gaussian blur of `blur_ps`: its `mean` (N,) and `covariance` (N, N) at `time_ps` (N,)."""

    blur_ps: float
    time_ps: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, pulse: ScanPulse, *, tails: bool, rng: np.random.Generator) -> "SlowPulse":
        """It is expected to have `tails`, or not."""
        frequencies = pulse.slow_frequencies
        blur = float(np.sqrt(-2 * np.log(LEFT_OF_LAST_TONE)) / frequencies[-1])
        time, top = np.arange(pulse.span_ps[0], pulse.span_ps[1], STEP * blur), 1 / (SHORTEST_PERIOD * blur)
        blurred = waves(time, frequencies) * np.tile(np.exp(-0.5 * (blur * frequencies) ** 2), 2)
        rough = blurred @ pulse.tones[:, : len(frequencies)].ravel()
        outline = Outline.of(rough, time, top)
        octaves = replace(Tails.of(time, top, outline.arrival_ps if tails else None), spread=ROOM_FOR_HEIGHT)
        fold = np.hstack([np.eye(len(time)), octaves.columns])
        family = Envelopes.over(time, band_centres(top, np.ptp(time)), level=COMMON_LEVEL * pulse.rms)
        model = Evidence(
            _estimates(pulse, blurred, octaves.columns, UNSEEN * np.ptp(rough)),
            family.with_baseline(time, outline.baseline),
            octaves.parts(np.ptp(rough)),
            octaves.tie,
        )
        drawn = Averaged.over(model, explore(model, model.mode(iterations=300).parameters, DRAWS, rng), 0.0)
        whole = Averaged.mixed([drawn], [1.0], fold.mean(axis=0))
        return cls(blur, time, fold @ whole.means[0], fold @ whole.doubt @ fold.T)


def _estimates(pulse: ScanPulse, blurred: np.ndarray, tails: np.ndarray, vague: float) -> Estimates:
    """Of the blurred pulse without its `tails` (N, E), and of their amounts. `blurred` takes the slow tones to the sum.

    Only that sum is measured, but for a constant. The rest is zero with the error `vague`, where normal equations
    would fill it with their rounding errors.
    """
    tones, (times, amounts) = Estimates.of(pulse.information, pulse.pull[None]), tails.shape
    seen = blurred @ tones.noise @ blurred.T + (BLURRED_NOISE * pulse.rms) ** 2 * np.eye(times)
    unseen = vague * np.block([[np.ones((times, 1)), -tails], [np.zeros((amounts, 1)), np.eye(amounts)]])
    return Estimates(
        np.pad(tones.draws @ blurred.T, ((0, 0), (0, amounts))), np.pad(seen, (0, amounts)) + unseen @ unseen.T
    )
