"""The mean of a run's shots, as they are and aligned, with bands that keep the errors which they share."""

from functools import cached_property

import numpy as np

from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.means.sums import Sums
from thzinv_cli.inference.model import whitened
from thzinv_cli.inference.pooled_model import PLACING
from thzinv_cli.inference.solvers.laplace import covariance_root
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.separate import SeparateProblem


def separate_spread(problem: SeparateProblem, sums: Sums) -> Spread:
    """Of the mean of each set of shots that were solved separately, without the bench's doubt."""
    outputs, remainder = problem.outputs, problem.remainder
    shared, single = problem.mean_spread(np.inf), problem.mean_spread(1)
    spread = shared.times(1 - 1 / sums.count.clip(1)) + single.times(1 / sums.count.clip(1))
    # Shots with wider bands than the typical one, such as unusual ones, widen the mean's in proportion.
    typical = single.variance + remainder + outputs.calibration(sums.mean("modulation")).variance
    wider = np.maximum(sums.mean("modulation_std") ** 2 / typical, 1)
    _, *spectral = spread.times(np.median(wider[:, problem.instrument.trusted], axis=1)).parts
    return Spread(spread.variance * wider, *spectral) + outputs.independent(remainder)


class PooledMean:
    """The mean of the shots in `sums`, as `plain` and `aligned`: a waveform (1, T) and its spread.

    The run's waveform was learned from a sample. The mean of the `others`, the usual shots outside that, sharpens it.
    """

    def __init__(self, problem: PooledProblem, sums: Sums, others: Sums):
        self.problem, doubt, shared = problem, problem.doubt, problem.pool.shared
        shift, self._left = _sharpened(problem, others)
        plain, aligned = doubt.of_mean[:, :-PLACING], doubt.of_aligned_mean
        first = len(plain) - len(shift)
        self.errors, self.aligned_errors = self._left_of(plain), self._left_of(aligned)
        own = own_spread(problem, sums.mean("own_variance") / sums.count.clip(1) + sums.mean("unusual_std") ** 2)
        self.plain = sums.mean("modulation") + shift @ plain[first:], own + problem.outputs.of_errors(self.errors)
        waveform = sums.mean("scale") * shared.waveform[None] + sums.mean("own_aligned") + shift @ aligned[first:]
        self.aligned = waveform, own + problem.outputs.of_errors(self.aligned_errors)

    @cached_property
    def pulse_errors(self) -> np.ndarray:
        """What its `errors` would gain with each unit of scale."""
        return self._left_of(self.problem.doubt.of_pulse)

    def _left_of(self, errors: np.ndarray) -> np.ndarray:
        first = len(errors) - len(self._left)
        return np.vstack([errors[:first], self._left @ errors[first:]])


def own_spread(problem: PooledProblem, variance: np.ndarray) -> Spread:
    """With this `variance` (n, T), and a spectrum shaped like that of a usual shot's own doubt."""
    trusted = problem.instrument.trusted
    usual = problem.own_spread + problem.outputs.independent(
        problem.remainder + 1e-6 * problem.own_spread.variance.max()
    )
    return Spread(variance, *usual.times(variance @ trusted / (usual.variance @ trusted)).parts[1:])


def _sharpened(problem: PooledProblem, others: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The amounts (n,) of the run's last n errors, which `others` show, and a root (n, n) of the doubt left."""
    shared, linear, count = problem.pool.shared, problem.linear, int(others.count[0])
    if not count:
        return np.empty(0), np.empty((0, 0))
    pulse, level = (each[shared.benches :] for each in (problem.doubt.of_placed_pulse, shared.level_errors))
    departure = others.mean("departure") + (1 - problem.model.mean_scale) * linear.by_field @ shared.waveform
    data = np.vstack([pulse @ linear.by_field.T + level * linear.by_probe, departure])
    seen, mean = np.split(np.sqrt(count) * whitened(data, problem.typical.mode.jacobian), [-1])
    left = covariance_root(seen @ seen.T + np.eye(len(seen)))
    return left.T @ (left @ (seen @ mean[0])), left
