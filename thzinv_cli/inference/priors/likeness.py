"""Whether a run's waveform is the pulse that the delay scan saw, as far as a drifting probe lets that be told."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.slow_pulse import SlowPulse
from thzinv_cli.inference.scanned import ScanPulse
from thzinv_cli.optics.probe import span

# Two pulses are unlike if they differ by this share of their rms.
UNLIKE_SHARE = 0.2
# A drift can hide so many powers of time. The pulses are compared without them, on at least twice as many points.
HIDDEN_POWERS = 3
# The blur reaches so many of its widths, and the points are so many of the slow pulse's steps apart.
REACH, STRIDE = 3, 2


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
        target, step, count = unhidden(waveform), time_ps[1] - time_ps[0], len(time_ps)

        def fitted(copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shown = unhidden(copies)
            scales = shown @ target / (np.sum(shown**2, axis=-1) + np.finfo(float).tiny)
            return scales, np.std(target - scales[..., None] * shown, axis=-1)

        times = pulse.span_ps[0] + step * (np.arange(np.ptp(pulse.span_ps) // step + count) - count // 2)
        misfits = fitted(np.lib.stride_tricks.sliding_window_view(pulse.at(times), count))[1]
        nearest = time_ps[0] - times[misfits.argmin()]
        delay = minimize_scalar(lambda by: fitted(pulse.at(time_ps - by))[1], bounds=(nearest - step, nearest + step)).x
        scale, misfit = fitted(pulse.at(time_ps - delay))
        return cls(float(scale), float(delay), float(misfit), float(misfit / target.std()))


@dataclass(frozen=True)
class Match:
    """The scan's slow pulse at n times within `span_ps`, scaled and moved onto a run's waveform.

    It has the `values` (n,), the `slopes` (n,) for each of its own steps, and the covariance `doubt` (n, n).
    `blurring` (n, T) takes the waveform there. Their slow parts differ by the rms `difference`, and the whole pulses
    by `misfit`, in what no drift can hide. The first also leaves a lasting field aside.
    """

    span_ps: tuple[float, float]
    values: np.ndarray
    slopes: np.ndarray
    doubt: np.ndarray
    blurring: np.ndarray
    difference: float
    misfit: float

    @property
    def std(self) -> float:
        return float(np.sqrt(np.diag(self.doubt).mean()))


def alike(waveform: np.ndarray, pulse: ScanPulse, time_ps: np.ndarray, trusted: np.ndarray) -> Likeness | None:
    """None if the `waveform` (T,) is not the scan's `pulse`."""
    if trusted.sum() < 2 * HIDDEN_POWERS:
        return None
    like = Likeness.of(pulse, waveform[span(trusted)], time_ps[span(trusted)])
    return like if like.share < UNLIKE_SHARE else None


def matched(
    waveform: np.ndarray,
    pulse: ScanPulse,
    grid: Grid,
    time_ps: np.ndarray,
    trusted: np.ndarray,
    *,
    lasting: np.ndarray,
    tails: bool,
    rng: np.random.Generator,
) -> Match | None:
    """For a run whose `waveform` (T,) is roughly known, and may have some of a `lasting` (C,) field.

    None if that is not the scan's `pulse`.
    """
    if not (like := alike(waveform, pulse, time_ps, trusted)):
        return None
    lit, slow = span(trusted), SlowPulse.of(pulse, tails=tails, rng=rng)
    moved, reach = slow.time_ps + like.delay_ps, REACH * slow.blur_ps
    first, last = max(time_ps[lit][0], time_ps[0] + reach), min(time_ps[lit][-1], time_ps[-1] - reach)
    seen = np.flatnonzero((moved >= first) & (moved <= last))[::STRIDE]
    if len(seen) < 2 * HIDDEN_POWERS or slow.blur_ps < grid.step_ps:
        return None
    blurring = np.exp(-0.5 * ((moved[seen, None] - time_ps) / slow.blur_ps) ** 2)
    blurring /= blurring.sum(axis=1, keepdims=True)
    values, doubt = like.scale * slow.mean, like.scale**2 * slow.covariance[np.ix_(seen, seen)]
    apart, onset = unhidden(blurring @ waveform - values[seen]), unhidden(blurring @ grid.inside @ lasting)[:, None]
    difference = float(np.std(apart - onset @ np.linalg.lstsq(onset, apart)[0]))
    return Match((first, last), values[seen], np.gradient(values)[seen], doubt, blurring, difference, like.misfit)


def unhidden(values: np.ndarray) -> np.ndarray:
    """Evenly spaced `values` (..., n), without the lowest powers of time."""
    powers = np.linalg.qr(np.vander(np.linspace(-1, 1, values.shape[-1]), HIDDEN_POWERS))[0]
    return values - values @ powers @ powers.T
