"""Do two channels hold the same pulses, row by row? If so they share the probe's jitter of energy."""

import numpy as np

from thzinv_cli.inference.consistency.robust import likeliest_states, scatter
from thzinv_cli.inference.decompose import svd

# In the order of how likely they are; the first is no lag.
LAGS = np.array([0, *(sign * lag for lag in range(1, 9) for sign in (1, -1))])
# The jitter is shared if matching the channels leaves less than this share of what unrelated ones would.
SHARED = 0.6
# Channels whose steps are correlated by so many standard errors have at least some pulses in common.
RELATED = 3.0
# The lower quartile of the size of a standard normal variable.
QUARTILE = 0.319
# So many changes of a record's shape may be the pulse's, if they are so many times the median one. Weaker ones are
# noise, and their chance likeness to the level would differ between the channels.
PULSE_SHAPES, ABOVE_NOISE = 3, 4.0


def energies_of(ratio: np.ndarray) -> np.ndarray:
    """The probe's log energies (n,) in one channel's positive `ratio` (n, B), for more than a few records.

    A median sees past a short pulse. What still goes with the records' shapes is taken out, since a broad pulse that
    varies would pass for energy, and in opposite ways in balanced channels.
    """
    change = np.log(ratio)
    change -= change.mean(axis=0)
    level = np.median(change, axis=1)
    scores, sizes, _ = svd(change - change.mean(axis=1, keepdims=True))
    strong = scores[:, sizes > ABOVE_NOISE * np.median(sizes)][:, :PULSE_SHAPES]
    return level - strong @ (level @ strong)


def are_related(first: np.ndarray, other: np.ndarray) -> bool:
    """Whether two channels' log energies (n,) move together at all, even if too loosely to `find_lags`."""
    # The steps of white jitter overlap, which makes the variance of a chance correlation 1.5 / n.
    return bool(np.corrcoef(np.diff(first), np.diff(other))[0, 1] > RELATED * np.sqrt(1.5 / len(first)))


def find_lags(rows: np.ndarray, first: np.ndarray, other: np.ndarray) -> np.ndarray | None:
    """How many rows later (n,) the `other` channel has each pulse of the `first`; None if they share no jitter.

    Both are log energies (n,) at the rising `rows`, many of which are neighbours.
    """
    steps = [np.r_[np.where(np.diff(rows) == 1, np.diff(each), np.nan), np.nan] for each in (first, other)]
    wanted = rows[:, None] + LAGS
    places = np.minimum(np.searchsorted(rows, wanted), len(rows) - 1)
    misfit = np.where(rows[places] == wanted, steps[1][places], np.nan) - steps[0][:, None]
    # A lag may hold for only part of the run, so the scatter is judged by the best quarter.
    sizes = [np.abs(column[np.isfinite(column)]) for column in misfit.T]
    sigmas = np.array([np.quantile(each, 0.25) / QUARTILE if len(each) > len(rows) / 3 else np.inf for each in sizes])
    shared = sigmas < SHARED * np.hypot(*(scatter(np.diff(each)) for each in (first, other)))
    if not shared.any():
        return None
    # A record whose partner is missing, as at the ends of the run, fits a lag no better than it fits none.
    misfit = np.where(np.isnan(misfit), np.nan_to_num(misfit[:, :1]), misfit)
    states = likeliest_states(misfit / max(sigmas.min(), 1e-9), free_start=True)[0]
    return LAGS[states] if shared[states].any() else None
