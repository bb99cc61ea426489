"""The slow tails of a pulse, as the continuation of its spectrum to frequencies that a drifting probe hides.

The spectrum of one pulse is smooth in the logarithm of frequency, in phase as well as in size, and does not rise
towards zero frequency. So it is a sum of broad, overlapping octaves that all arrive at one time, each weaker than the
one above. The octaves that the records measure then say how large the tails can be, and much of their shape.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.fft import dct
from scipy.special import expit

from thzinv_cli.inference.priors.evidence import Part

# The octaves run from this share of the highest band's frequency, down to one cycle in so many windows.
FIRST_OCTAVE, WINDOWS = 1 / 3, 8
# The first is usually so many times the envelopes' usual level, with this spread in e-folds.
USUAL_HEIGHT, HEIGHT_SPREAD = 7.0, 1.7
# Each octave is 2^fall times lower than the one above, where a flat spectrum has a fall of 1. It is no less than the
# first number, and usually more by the second. That excess has a spread common to all octaves, and as much of its own.
LEAST_FALL, USUAL_EXCESS, EXCESS_SPREAD = 0.8, 0.3, 0.6
# The excess levels off at zero within this.
SOFTNESS = 1 / 3
# What is slower than the window is usually this share of the rms of so many of the slowest cosines within it.
BASELINE_SHARE, SLOW_COSINES = 0.1, 4
# The shape of an octave is tabulated for so many periods, with so many points in each.
PERIODS, POINTS = 512, 64


@dataclass(frozen=True)
class Outline:
    """Of a waveform: the middle of its strongest pulse, the usual size of its `baseline`, and its `rms`."""

    arrival_ps: float | None = None
    baseline: float = 0.0
    rms: float = 0.0

    @classmethod
    def of(cls, waveform: np.ndarray, time_ps: np.ndarray, top_thz: float) -> "Outline":
        """From a rough `waveform` (T,), whose constant does not matter."""
        spectrum = np.fft.rfft(waveform - np.median(waveform), 2 * len(waveform))
        weight = np.abs(np.fft.ifft(spectrum, 2 * len(waveform))[: len(waveform)]) ** 4
        if not weight.any():
            return cls()
        weight *= np.exp(-np.minimum(0.5 * ((time_ps - time_ps[weight.argmax()]) * FIRST_OCTAVE * top_thz) ** 2, 60))
        slowest = np.linalg.norm(dct(waveform, norm="ortho")[1 : 1 + SLOW_COSINES]) / np.sqrt(len(waveform))
        return cls(float(np.average(time_ps, weights=weight)), BASELINE_SHARE * float(slowest), float(waveform.std()))


@dataclass(frozen=True)
class Tails:
    """The `shapes` (J, C) of octaves at `centres_thz` (J,), as analytic signals with a peak of 1.

    The logarithm of the first one's height has this `spread`.
    """

    centres_thz: np.ndarray
    shapes: np.ndarray
    spread: float = HEIGHT_SPREAD

    @classmethod
    def of(cls, time_ps: np.ndarray, top_thz: float, arrival_ps: float | None) -> "Tails":
        """There are none without an `arrival_ps`."""
        if arrival_ps is None:
            return cls(np.empty(0), np.empty((0, len(time_ps)), complex))
        first = FIRST_OCTAVE * top_thz
        centres = first / 2 ** np.arange(max(np.log2(first * WINDOWS * np.ptp(time_ps)) + 0.5, 1))
        return cls(centres, np.interp(np.outer(centres, time_ps - arrival_ps), *_octave(), left=0, right=0))

    @property
    def columns(self) -> np.ndarray:
        """(C, 2J): the octaves in phase, then in quadrature."""
        return np.vstack([self.shapes.real, self.shapes.imag]).T

    def parts(self, height: float) -> list[Part]:
        """Of the amounts of `columns`. The first octave usually has this `height`."""
        variances = height**2 * np.tile(np.eye(len(self.shapes)), 2)
        return [Part(np.diag(each), 1.0) for each in variances]

    def tie(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A `Tie` for `parts` and any that follow them: the first height, then the falls."""
        values, slopes, count = parameters.copy(), np.eye(len(parameters)), len(self.shapes)
        if count:
            mixing, below = self._falls
            excess = (USUAL_EXCESS + mixing @ parameters[1:count]) / SOFTNESS
            values[:count] = self.spread * parameters[0] - below @ (LEAST_FALL + SOFTNESS * np.logaddexp(0, excess))
            slopes[:count, 0], slopes[:count, 1:count] = self.spread, -below * expit(excess) @ mixing
        return values, slopes

    @cached_property
    def _falls(self) -> tuple[np.ndarray, np.ndarray]:
        """A root (J − 1, J − 1) of their excesses' covariance, and their sum (J, J − 1) to each octave, in e-folds."""
        count = len(self.shapes)
        return EXCESS_SPREAD * np.linalg.cholesky(1 + np.eye(count - 1)), np.log(2) * np.tri(count, count - 1, -1)

    def under(self, heights: np.ndarray, centres_thz: np.ndarray) -> np.ndarray:
        """(K, C): the variance of octaves with these `heights` (J,), each counted in the nearest of some bands."""
        nearest = np.abs(np.log(centres_thz[:, None] / self.centres_thz)).argmin(axis=0)
        return np.eye(len(centres_thz))[:, nearest] @ np.abs(heights[:, None] * self.shapes) ** 2


@cache
def _octave() -> tuple[np.ndarray, np.ndarray]:
    """Times in periods, and the pulse whose spectrum is a Gaussian in log₂ f with a standard deviation of 1."""
    frequency = np.arange(1, PERIODS * POINTS // 2) / PERIODS
    shape = np.fft.ifft(np.r_[0, np.exp(-0.5 * np.log2(frequency) ** 2) / frequency], PERIODS * POINTS)
    return np.fft.fftshift(np.fft.fftfreq(len(shape), 1 / PERIODS)), np.fft.fftshift(shape / shape[0])
