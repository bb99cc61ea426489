"""The chirp rate and the coupling's phase from where the shots' nulls are, when there is no scan.

In the spectra, a null is a missing period. Its square fixes only |α| / χ, where χ is how far the coupling's phase is
from the zero of the cosine. So one search moves the null, and a second slides along the ridge on which it stays put.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from thzinv_cli.inference.calibration.scales import Group

# Trials are this far apart in log α, and in phase. The well about the right value is several times as wide.
ALPHA_STEP, PHASE_STEP = 0.04, np.radians(4)
# They reach this many standard deviations of the prior, but no further than this in log α, and in phase.
REACH, WIDEST_ALPHA, WIDEST_PHASE = 3.5, 0.8, np.radians(40)
REFINEMENTS = 3
FINE_POINTS = 601

Cost = Callable[[float, float], float]
"""−log p(shots) when α is exp(stretch) times the given one and the phase is off by `turn` radians."""


@dataclass(frozen=True)
class Located:
    """The posterior median of (stretch, turn), and their second moments (2, 2) about it."""

    centre: np.ndarray
    covariance: np.ndarray


def locate(cost: Cost, *, alpha: float, alpha_std: float, phase_rad: float, phase: Group | None) -> Located:
    """`alpha_std` is 0 and `phase` is None for what is held fixed; not both."""
    doubt = alpha_std / abs(alpha)
    reach = np.clip(np.log(np.maximum([1 - REACH * doubt, 1 + REACH * doubt], 1e-9)), -WIDEST_ALPHA, WIDEST_ALPHA)
    widest = 0.0 if phase is None else min(REACH * phase.high, WIDEST_PHASE)
    if not doubt:
        turns, costs = _profile(lambda turn: cost(0, turn), -widest, widest, PHASE_STEP)
        return _summary(np.zeros_like(turns), turns, -costs, phase)
    stretches, costs = _profile(lambda stretch: cost(stretch, 0), reach[0], reach[1], ALPHA_STEP)
    if phase is None:
        return _summary(stretches, np.zeros_like(stretches), _alpha_prior(stretches, doubt) - costs, None)

    def ridge(turn: np.ndarray | float) -> np.ndarray:
        return np.log(1 + ridge_slope(alpha, phase_rad) * np.asarray(turn))

    null = stretches[np.argmax(_alpha_prior(stretches, doubt) - costs)]
    turns, along = _profile(lambda turn: cost(float(null + ridge(turn)), turn), -widest, widest, 2 * PHASE_STEP)
    grid = stretches[:, None] + ridge(turns)
    return _summary(grid, turns, _alpha_prior(grid, doubt) - costs[:, None] - along, phase)


def ridge_slope(alpha: float, phase_rad: float) -> float:
    """The share by which α must change, per radian of the coupling's phase, to keep the first null where it is.

    One that lies close to zero frequency does not count.
    """
    return float(-np.sign(alpha) / ((np.pi / 4 - np.sign(alpha) * phase_rad) % np.pi + np.pi / 4))


def _profile(cost: Callable[[float], float], low: float, high: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """`cost` on a fine grid, from even trials and further ones on both sides of the best."""
    tried = {at: cost(at) for at in np.linspace(low, high, 2 * max(int(np.ceil((high - low) / (2 * step))), 2) + 1)}
    gap = (high - low) / (len(tried) - 1)
    for offset in gap / 2 ** np.arange(1, REFINEMENTS + 1):
        best = min(tried, key=tried.__getitem__)
        tried |= {at: cost(at) for at in (best - offset, best + offset) if low < at < high}
    fine, places = np.linspace(low, high, FINE_POINTS), sorted(tried)
    return fine, PchipInterpolator(places, [tried[at] for at in places])(fine)


def _alpha_prior(stretch: np.ndarray, doubt: float) -> np.ndarray:
    return stretch - 0.5 * (np.expm1(stretch) / doubt) ** 2


def _phase_prior(turns: np.ndarray, low: float, high: float) -> np.ndarray:
    """The log of each cell's probability, averaged over scales from `low` to `high`."""
    scales, half = np.geomspace(low, high, 40)[:, None], (turns[1] - turns[0]) / 2
    return np.log(np.mean(ndtr((half - np.abs(turns)) / scales) - ndtr((-half - np.abs(turns)) / scales), axis=0))


def _summary(stretch: np.ndarray, turns: np.ndarray, log_density: np.ndarray, phase: Group | None) -> Located:
    """`log_density` lacks the prior of `turns`, its last axis.

    As with a scan, the phase falls back to the config's unless the data object, and its error covers all they allow.
    """

    def weights(low: float, high: float) -> np.ndarray:
        log = log_density + (_phase_prior(turns, low, high) if high else 0)
        density = np.exp(np.maximum(log - log.max(), -60)).ravel()
        return density / density.sum()

    low, high = (phase.low, phase.high) if phase else (0, 0)
    points = np.array([stretch.ravel(), np.broadcast_to(turns, stretch.shape).ravel()])
    centre = np.array([np.quantile(each, 0.5, weights=weights(low, high), method="inverted_cdf") for each in points])
    offsets = points - centre[:, None]
    # The grid resolves nothing finer than its own cells.
    cells = np.diag((np.ptp(points, axis=1) / FINE_POINTS) ** 2 / 12)
    return Located(centre, offsets * weights(high, high) @ offsets.T + cells)
