"""Does the probe change at a stroke, by far more than it jitters or wanders?"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.inference.consistency.robust import changes, scatter
from thzinv_cli.optics.probe import running_mean

# A step is the change between the medians of so many records on either side.
SIDE = 6
# It is a jump from so many times the jitter, and so many times the usual step.
JITTERS, USUAL_STEPS = 4.0, 5.5
# A change of the pulse is local. The probe's shapes must explain this share of the change, in most bins.
EXPLAINED = 0.6
# Fringes spoil the shapes, and a jittering pulse the change. So both are also smoothed, over 2 / this of the bins.
SMOOTHED = 10


@dataclass(frozen=True)
class Jump:
    """Records from the `first` on differ by `amounts` of the shapes, and most clearly in the one numbered `shape`."""

    first: int
    shape: int
    amounts: np.ndarray


def find_jump(records: np.ndarray, shapes: np.ndarray, others: np.ndarray) -> Jump | None:
    """In log ratios `records` (n, B), along the probe's `shapes` (B, K). `others` show its usual steps too."""
    if len(records) < 3 * SIDE:
        return None
    unmix = np.linalg.pinv(shapes).T
    amounts = records @ unmix
    steps = _steps(amounts)
    usual = scatter(np.vstack([steps, *([_steps(others @ unmix)] if len(others) >= 3 * SIDE else [])]))
    size = np.abs(steps) / np.maximum(JITTERS * scatter(changes(amounts)), USUAL_STEPS * usual)
    place, shape = np.unravel_index(size.argmax(), size.shape)
    if size.max() < 1:
        return None
    start = max(place - SIDE, 0)
    first = int(start + _best_split(amounts[start : place + 3 * SIDE, shape]))
    change = np.median(records[first : first + SIDE], axis=0) - np.median(records[max(first - SIDE, 0) : first], axis=0)
    smoothed = (np.apply_along_axis(running_mean, 0, each, len(change) // SMOOTHED) for each in (change, shapes))
    if not (_explains(change, shapes) or _explains(*smoothed)):
        return None
    return Jump(first, int(shape), change @ unmix)


def _explains(change: np.ndarray, shapes: np.ndarray) -> bool:
    rest = change - shapes @ np.linalg.lstsq(shapes, change)[0]
    return bool(np.median(np.abs(rest)) <= (1 - EXPLAINED) * np.median(np.abs(change)))


def _steps(amounts: np.ndarray) -> np.ndarray:
    medians = np.median(sliding_window_view(amounts, SIDE, axis=0), axis=-1)
    return medians[SIDE:] - medians[:-SIDE]


def _best_split(values: np.ndarray) -> int:
    def misfit(part: np.ndarray) -> float:
        return float(np.abs(part - np.median(part)).sum())

    return min(range(1, len(values)), key=lambda at: misfit(values[:at]) + misfit(values[at:]))
