"""Running sums over sets of good shots. Their size does not grow with the run."""

import numpy as np

from thzinv_cli.inference.pulse import delayed
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Problem

SCALE_COLUMNS = ("k", "k_std", "k_lower", "k_upper")
AS_THEY_ARE = ("modulation", "modulation_std", "raw", "chi2", *SCALE_COLUMNS, "scale", "delay", "departure")


class Sums:
    """Of each of `sets` sets: its `count` of shots, and the sums of their terms by name."""

    def __init__(self, sets: int = 1):
        self.count, self._sums = np.zeros(sets, int), Columns()

    def __contains__(self, name: str) -> bool:
        return name in self._sums

    def add(self, terms: Columns, member: np.ndarray) -> None:
        """`member` (S,) is each shot's set, or −1 for none."""
        sets = np.unique(member[member >= 0])
        chosen = [slice(None)] if len(sets) == 1 and member.min() >= 0 else [member == each for each in sets]
        self.count += np.bincount(member[member >= 0], minlength=len(self.count))
        for name, values in terms.items():
            if name not in self._sums:
                self._sums[name] = np.zeros((len(self.count), *values.shape[1:]))
            for each, rows in zip(sets, chosen, strict=True):
                self._sums[name][each] += values[rows].sum(axis=0, dtype=float)

    def mean(self, name: str) -> np.ndarray:
        """(sets, ...), with NaN for an empty set."""
        return (self._sums[name].T / np.where(self.count > 0, self.count, np.nan)).T

    def scale(self) -> np.ndarray:
        """(sets, 4): k as `scale_summary` gives it."""
        return np.column_stack([self.mean(name) for name in SCALE_COLUMNS])


def terms_of(columns: Columns, problem: Problem) -> Columns:
    """What is summed of a block of shots."""
    terms = {name: columns[name] for name in AS_THEY_ARE if name in columns}
    if "modulation_own_std" in columns:
        own = columns["modulation_own_std"]
        terms |= {"own_variance": own**2, "unusual_std": own * columns["unusual"][:, None]}
    if isinstance(problem, PooledProblem) and "delay" in columns:
        scale, delay = (np.nan_to_num(columns[name]) for name in ("scale", "delay"))
        pulse = problem.pool.shared.pulse
        own = terms["own"] = columns["modulation"] - scale[:, None] * pulse.at(delay)[0]
        terms["own_aligned"] = delayed(own, -delay / pulse.step_ps)
    return terms


def standard_error(sums: Sums) -> np.ndarray:
    """(sets, T): how far each set's mean would move if it were measured again, from the scatter within all the sets.

    It is NaN for an empty set, and for all if none has two shots.
    """
    within = np.nan_to_num(np.maximum(sums.mean("square") - sums.mean("modulation") ** 2, 0))
    variance = sums.count @ within / (np.maximum(sums.count - 1, 0).sum() or np.nan)
    return np.sqrt(variance / np.where(sums.count > 0, sums.count, np.nan)[:, None])
