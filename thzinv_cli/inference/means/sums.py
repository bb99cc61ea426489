"""Running sums over sets of good shots. Their size does not grow with the run."""

import numpy as np

from thzinv_cli.inference.pulse import delayed_sum
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Problem

SCALE_COLUMNS = ("k", "k_std", "k_lower", "k_upper")
AS_THEY_ARE = ("modulation", "modulation_std", "raw", "chi2", *SCALE_COLUMNS, "scale", "delay", "departure")
# From so many sets in a block, one pass over all is quicker than a sum for each.
FEW_SETS = 16
FEW_ROWS = 16
# With so many delays to a time step, sharing takes 0.1 % off a waveform at a quarter of the highest frequency.
ALIGNED_PLACES = 8


class Sums:
    """Of each of `sets` sets: its `count` of shots, and the sums of their terms by name."""

    def __init__(self, sets: int = 1):
        self.count, self._sums = np.zeros(sets, int), Columns()

    def __contains__(self, name: str) -> bool:
        return name in self._sums

    def add(self, terms: Columns, member: np.ndarray) -> None:
        """`member` (S,) is each shot's set, or −1 for none."""
        rows = np.argsort(member, kind="stable")[np.sum(member < 0) :]
        sets, starts, counts = np.unique(member[rows], return_index=True, return_counts=True)
        self.count[sets] += counts
        for name, values in terms.items():
            total = self._total(name, values.shape[1:])
            if len(sets) == 1:
                total[sets] += summed(values if len(rows) == len(values) else values[rows])
            elif len(sets) < FEW_SETS:
                for each, chosen in zip(sets, np.split(rows, starts[1:]), strict=False):
                    total[each] += values[chosen].sum(axis=0, dtype=float)
            else:
                total[sets] += np.add.reduceat(values[rows].astype(float), starts)

    def add_sums(self, sums: Columns) -> None:
        """Terms that are summed over shots already, with their `count`: a row for each set."""
        for name, values in sums.items():
            total = self.count if name == "count" else self._total(name, values.shape[1:])
            total += values

    def _total(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        if name not in self._sums:
            self._sums[name] = np.zeros((len(self.count), *shape))
        return self._sums[name]

    def mean(self, name: str) -> np.ndarray:
        """(sets, ...), with NaN for an empty set."""
        return (self._sums[name].T / np.where(self.count > 0, self.count, np.nan)).T

    def scale(self) -> np.ndarray:
        """(sets, 4): k as `scale_summary` gives it."""
        return np.column_stack([self.mean(name) for name in SCALE_COLUMNS])


def summed(rows: np.ndarray) -> np.ndarray:
    """In double precision. A few rows at a time are first added in their own, which loses little and is far quicker."""
    if rows.ndim > 1 and len(rows) >= FEW_ROWS**2:
        whole = len(rows) - len(rows) % FEW_ROWS
        rows = np.concatenate([rows[:whole].reshape(FEW_ROWS, -1, *rows.shape[1:]).sum(axis=0), rows[whole:]])
    return rows.sum(axis=0, dtype=float)


def terms_of(columns: Columns, problem: Problem) -> Columns:
    """What is summed of a block of shots."""
    terms = {name: columns[name] for name in AS_THEY_ARE if name in columns}
    if "modulation_own_std" in columns:
        own = columns["modulation_own_std"]
        terms |= {"own_variance": own**2, "unusual_std": own * columns["unusual"][:, None]}
    if isinstance(problem, PooledProblem) and "delay" in columns:
        scale, delay = (np.nan_to_num(columns[name]) for name in ("scale", "delay"))
        terms["own"] = columns["modulation"] - _placed_pulse(problem, scale, delay)
    return terms


def _placed_pulse(problem: PooledProblem, scales: np.ndarray, delays_ps: np.ndarray) -> np.ndarray:
    near = problem.together.block.pulse
    pulses = scales[:, None] * near.at(delays_ps)[0] @ near.shapes.astype(np.float32)
    if (far := np.abs(delays_ps) > near.reach_ps).any():
        pulses[far] = problem.model.pulse.placed(np.column_stack([scales, delays_ps])[far])
    return pulses


def aligned_sum(waveforms: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(T,): the sum of `waveforms` (S, T) once their delays, `steps` (S,), are taken out.

    Each is shared between the two nearest of a fine grid of delays, so only a few sums have to be moved.
    """
    place = (steps * ALIGNED_PLACES).astype(waveforms.dtype)
    # NumPy's union would import its masked arrays, which `invert` otherwise does without.
    below = set(np.floor(place).tolist())
    places = np.array(sorted(below | {each + 1 for each in below}), place.dtype)
    shares = np.maximum(1 - np.abs(places[:, None] - place), 0)
    return delayed_sum(shares @ waveforms, -places.astype(float) / ALIGNED_PLACES)


def standard_error(sums: Sums) -> np.ndarray:
    """(sets, T): how far each set's mean would move if it were measured again, from the scatter within all the sets.

    It is NaN for an empty set, and for all if none has two shots.
    """
    within = np.nan_to_num(np.maximum(sums.mean("square") - sums.mean("modulation") ** 2, 0))
    variance = sums.count @ within / (np.maximum(sums.count - 1, 0).sum() or np.nan)
    return np.sqrt(variance / np.where(sums.count > 0, sums.count, np.nan)[:, None])
