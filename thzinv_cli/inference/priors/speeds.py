"""A sample's departures, split by how they go through the run: slowly, in turn, or at random."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.priors.pool import SLOW_TERMS, courses

# It takes a sample of so many shots to tell the courses from the rest.
FEWEST_FOR_COURSES = 16
# Even and odd shots are far apart if each are more than this share of the run's waveform away from it.
FAR_APART = 0.5


@dataclass(frozen=True)
class Speeds:
    """A sample's `slow` amounts (k, B) of orthonormal `cosines` (k, S), that (1, B) of a change `in_turn`, and the
    `fast` rest. A short sample has only the last.

    `to_trend` takes the slow amounts, and then that in turn, to the terms of a trend.
    """

    cosines: np.ndarray
    slow: np.ndarray
    in_turn: np.ndarray
    fast: np.ndarray
    to_trend: np.ndarray


def split_by_speed(data: np.ndarray, rows: np.ndarray, count: int, *, turns: bool = True) -> Speeds:
    """Of `data` (S, B) at `rows` of a run of `count`. Their mean is left out. Without `turns`, those are fast."""
    slow = 1 + SLOW_TERMS * (len(data) >= FEWEST_FOR_COURSES)
    # Every other shot may be faulty, or left out.
    terms = slow + (turns and np.bincount(rows % 2, minlength=2).min() >= FEWEST_FOR_COURSES / 2)
    rotation, triangle = np.linalg.qr(courses(rows, count, terms), mode="complete")
    _, slowly, in_turn, fast = np.split(rotation.T @ data, [1, slow, terms])
    return Speeds(rotation.T[1:slow], slowly, in_turn, fast, np.linalg.inv(triangle[:terms])[:, 1:])


def far_apart_in_turn(waveforms: np.ndarray, rows: np.ndarray, count: int) -> bool:
    """Whether even and odd `waveforms` (S, T) differ by much of their mean, and by more than single ones scatter.

    The model that is linear about their mean is then a little wrong for both. Summed over the shots, that would pass
    for a change of shape or of the probe. Single shots show such a change well enough.
    """
    speeds = split_by_speed(waveforms, rows, count)
    if not len(speeds.in_turn):
        return False
    scatter, mean = np.sum(speeds.fast**2) / len(speeds.fast), waveforms.mean(axis=0)
    return bool(np.sum(speeds.in_turn**2) / len(waveforms) > max(FAR_APART**2 * mean @ mean, scatter))
