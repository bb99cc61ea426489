"""The delay scan as a witness to the slow part of a run's waveform, if it saw the same pulse.

No drift between the references and the shots enters the scan. But its level, slope and curvature rest on the same
kind of prior as the run's, so that prior is loosened in them, or it would count twice.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from thzinv_cli.inference.priors.evidence import Part
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.pool import root_of
from thzinv_cli.inference.priors.slow_pulse import SlowPulse
from thzinv_cli.inference.scanned import ScanPulse
from thzinv_cli.optics.probe import span

# Two pulses are unlike if they differ by this share of their rms, or their slow parts by this of the scan's doubt.
# A drift hides most of a slow difference, so one that shows as much as that would be outside the band.
UNLIKE_SHARE, UNLIKE_DOUBT = 0.2, 0.5
# A drift can hide so many powers of time. The pulses are compared without them, on at least twice as many points.
HIDDEN_POWERS = 3
# The blur reaches so many of its widths, and the points are so many of the slow pulse's steps apart.
REACH, STRIDE = 3, 2
# The fitted scale, and the delay in steps of the slow pulse, may be off by this much.
PLACING_ERROR = 0.1
# Each point is off by this share of what the pulses differ by, or the scan would sharpen what the shots measure.
POINT_ERROR = 0.3
# The prior spread of the log size of a slow difference between them.
DIFFERENCE_SPREAD = 1.5
# The waveform's hidden powers get so many times the scan's doubt about them, beyond their own prior. With much more,
# that prior could no longer speak for a step of energy under an oscillation.
FREED = 3.0


@dataclass(frozen=True)
class Likeness:
    """A waveform is the scan's pulse times `scale` and later by `delay_ps`, but for a rest with the rms `misfit`.

    That is the `share` of its own rms. Neither counts what a drift can hide.
    """

    scale: float
    delay_ps: float
    misfit: float
    share: float

    @classmethod
    def of(cls, pulse: ScanPulse, waveform: np.ndarray, time_ps: np.ndarray) -> "Likeness":
        """At the best of the delays for which the scan has seen the middle of `time_ps`."""
        target, step, count = _unhidden(waveform), time_ps[1] - time_ps[0], len(time_ps)

        def fitted(copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shown = _unhidden(copies)
            scales = shown @ target / (np.sum(shown**2, axis=-1) + np.finfo(float).tiny)
            return scales, np.std(target - scales[..., None] * shown, axis=-1)

        times = pulse.span_ps[0] + step * (np.arange(np.ptp(pulse.span_ps) // step + count) - count // 2)
        misfits = fitted(np.lib.stride_tricks.sliding_window_view(pulse.at(times), count))[1]
        nearest = time_ps[0] - times[misfits.argmin()]
        delay = minimize_scalar(lambda by: fitted(pulse.at(time_ps - by))[1], bounds=(nearest - step, nearest + step)).x
        scale, misfit = fitted(pulse.at(time_ps - delay))
        return cls(float(scale), float(delay), float(misfit), float(misfit / target.std()))


@dataclass(frozen=True)
class Witness:
    """`values` (n,) are `rows` (n, C) times the waveform's samples, plus `apart` (n, E) times some further amounts,
    plus unit noise. The amounts add `columns` (C, E) to the waveform, and their prior is the sum of the `parts`.
    """

    values: np.ndarray
    rows: np.ndarray
    apart: np.ndarray
    columns: np.ndarray
    parts: list[Part]

    @classmethod
    def none(cls, samples: int) -> "Witness":
        return cls(np.empty(0), np.empty((0, samples)), np.empty((0, 0)), np.empty((samples, 0)), [])


def witness_to(
    waveform: np.ndarray,
    pulse: ScanPulse,
    grid: Grid,
    time_ps: np.ndarray,
    trusted: np.ndarray,
    *,
    tails: bool,
    rng: np.random.Generator,
) -> Witness | None:
    """For a run whose `waveform` (T,) is roughly known. None if that is not the scan's `pulse`."""
    if trusted.sum() < 2 * HIDDEN_POWERS:
        return None
    lit = span(trusted)
    like = Likeness.of(pulse, waveform[lit], time_ps[lit])
    if not like.share < UNLIKE_SHARE:
        return None
    slow = SlowPulse.of(pulse, tails=tails, rng=rng)
    moved, reach = slow.time_ps + like.delay_ps, REACH * slow.blur_ps
    first, last = max(time_ps[lit][0], time_ps[0] + reach), min(time_ps[lit][-1], time_ps[-1] - reach)
    seen = np.flatnonzero((moved >= first) & (moved <= last))[::STRIDE]
    if len(seen) < 2 * HIDDEN_POWERS or slow.blur_ps < grid.step_ps:
        return None
    blurring = np.exp(-0.5 * ((moved[seen, None] - time_ps) / slow.blur_ps) ** 2)
    blurring /= blurring.sum(axis=1, keepdims=True)
    values, doubt = like.scale * slow.mean, like.scale**2 * slow.covariance[np.ix_(seen, seen)]
    difference = _unhidden(blurring @ waveform - values[seen]).std()
    # The further amounts are in this unit, since the evidence needs them to be as small as a modulation.
    unit = np.sqrt(np.diag(doubt).mean())
    if difference > UNLIKE_DOUBT * unit:
        return None

    placing = PLACING_ERROR * np.array([values, np.gradient(values)])[:, seen]
    noise = doubt + placing.T @ placing + (POINT_ERROR * like.misfit) ** 2 * np.eye(len(seen))
    white = np.linalg.inv(np.linalg.cholesky(noise))
    walk = root_of(blurring @ np.exp(-np.abs(time_ps[:, None] - time_ps) / (last - first)) @ blurring.T, 1e-6)
    # A drift hides most of a random walk, so it is the rest that usually has the size which was found.
    walk *= difference * np.sqrt(len(seen)) / np.linalg.norm(_unhidden(walk.T))
    powers = np.vander(grid.time_ps - (first + last) / 2, HIDDEN_POWERS)
    fitting = np.linalg.pinv(blurring @ grid.inside @ powers)
    freed, steps = FREED * powers @ np.linalg.cholesky(fitting @ doubt @ fitting.T), walk.shape[1]
    return Witness(
        white @ values[seen],
        white @ blurring @ grid.inside,
        np.pad(white @ walk, ((0, 0), (0, HIDDEN_POWERS))) / unit,
        np.pad(freed, ((0, 0), (steps, 0))) / unit,
        [
            Part(unit**2 * np.eye(steps), DIFFERENCE_SPREAD).among(0, HIDDEN_POWERS),
            Part(unit**2 * np.eye(HIDDEN_POWERS), 0.0).among(steps, 0),
        ],
    )


def _unhidden(values: np.ndarray) -> np.ndarray:
    """Evenly spaced `values` (..., n), without the lowest powers of time."""
    powers = np.linalg.qr(np.vander(np.linspace(-1, 1, values.shape[-1]), HIDDEN_POWERS))[0]
    return values - values @ powers @ powers.T
