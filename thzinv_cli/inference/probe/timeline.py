"""When a sample's shots and the references were recorded."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.instrument import Shots
from thzinv_cli.inference.probe.wander import Series, Wander, fit_wander


@dataclass(frozen=True)
class Timeline:
    """The sample is the rising `rows` (S,) of a run of `count` shots, taken at `times` (S,).

    `records` are some of the references, and `references` their mode weights. The mean reference is that of
    `averaged_times` (N,), and the whole experiment lasts `span` records. `may_drift` is false if the shots have the
    references' probe, as they do where the two are interleaved.
    """

    rows: np.ndarray
    count: int
    times: np.ndarray
    records: Shots
    references: Series
    averaged_times: np.ndarray
    span: float
    may_drift: bool

    def __getitem__(self, chosen: np.ndarray) -> "Timeline":
        return replace(self, rows=self.rows[chosen], times=self.times[chosen])

    def wander(self, shot_weights: np.ndarray | None = None) -> Wander:
        """As the references show it, and the shots too if their mode weights (S, M) are given."""
        shots = [] if shot_weights is None else [Series(self.times, shot_weights)]
        return fit_wander([self.references, *shots], self.span)

    def variance_of_drift(self, wander: Wander) -> np.ndarray:
        """(M,): of the shots' mean weights less the references'."""
        return wander.variance_of_sum(*self._drift())

    def variance_in(self, wander: Wander, patterns: np.ndarray) -> np.ndarray:
        """(M,): of the slow part of the sample's weights, on average over some orthonormal `patterns` (k, S)."""
        variances = (wander.variance_of_sum(self.times, pattern) for pattern in patterns)
        return sum(variances, np.zeros(len(wander.white))) / max(len(patterns), 1)

    def walk_ratio(self, patterns: np.ndarray) -> float:
        """For a random walk: the variance of that drift, over the mean variance of the sample's `patterns` (k, S)."""
        return _walked(*self._drift()) / float(np.mean([_walked(self.times, pattern) for pattern in patterns]))

    def _drift(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and the factors of the shots' mean less the references'."""
        times, where = np.unique(np.r_[self.times, self.averaged_times], return_inverse=True)
        shots, references = len(self.times), len(self.averaged_times)
        return times, np.bincount(where, np.r_[np.full(shots, 1 / shots), np.full(references, -1 / references)])


def _walked(times: np.ndarray, factors: np.ndarray) -> float:
    """The variance of a sum over a unit random walk, with `factors` that add up to zero."""
    return float(np.abs(np.diff(times)) @ np.cumsum(factors)[:-1] ** 2)
