"""What these tests share: scatter that ignores outliers, a whitener, and the likeliest sequence of states."""

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.model import probe_whitener

# A record counts against a state by at most so many e-folds, and a change of state must gain the second. So it takes
# several records to show a change, and one odd record never does.
MOST_PER_RECORD, CHANGE_COST = 4.5, 16.0


def scatter(values: np.ndarray) -> np.ndarray:
    """The standard deviation along the first axis, from the median distance to the median."""
    return 1.4826 * np.median(np.abs(values - np.median(values, axis=0)), axis=0) + 1e-12


def changes(records: np.ndarray) -> np.ndarray:
    """From each record to the next, scaled to one record's jitter. What is slow cancels."""
    return np.diff(records, axis=0) / np.sqrt(2)


def whitener(jitter: np.ndarray) -> np.ndarray:
    """(B, B): it takes out of noise-weighted data whatever stands above the noise in `jitter` (n, B)."""
    count, bins = jitter.shape
    _, strength, shapes = svd(jitter / np.sqrt(count))
    above = strength > noise_edge(count, bins)
    return probe_whitener(shapes[above].T * strength[above])


def noise_edge(count: int, bins: int) -> float:
    """The largest singular value that so many `changes` of unit noise show, over √count. Neighbours share a record."""
    return 1.05 * (1 + np.sqrt(2 * bins / count))


def likeliest_states(misfit: np.ndarray, *, free_start: bool = False) -> tuple[np.ndarray, float]:
    """Viterbi's states (n,) and their cost, for each record's `misfit` (n, H) in standard deviations under each.

    Starting in any state but the first counts as a change, or is forbidden unless `free_start`.
    """
    cost = np.minimum(misfit**2 / 2, MOST_PER_RECORD)
    states = np.arange(cost.shape[1])
    total, origins = np.where(states == 0, 0, CHANGE_COST if free_start else np.inf) + cost[0], []
    for row in cost[1:]:
        origins.append(np.where(total <= total.min() + CHANGE_COST, states, total.argmin()))
        total = np.minimum(total, total.min() + CHANGE_COST) + row
    path = [total.argmin()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1]), float(total.min())
