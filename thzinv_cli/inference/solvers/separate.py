"""Shots that are each solved as if the others did not exist, under a prior of zero mean."""

from dataclasses import replace

import numpy as np

from thzinv_cli.inference.bands.bench_doubt import BenchDoubt
from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model, field_jacobian, single
from thzinv_cli.inference.optimise import solve_one
from thzinv_cli.inference.priors.field_prior import FieldPrior
from thzinv_cli.inference.solvers.laplace import SharedLaplace, data_strengths
from thzinv_cli.inference.solvers.problem import Estimate, Problem, Solution
from thzinv_cli.inference.solvers.surprise import Surprise


class SeparateProblem(Problem):
    """`typical` is one row: the mean of a sample of the shots."""

    def __init__(self, instrument: Instrument, prior: FieldPrior, typical: Shots, doubt: BenchDoubt | None = None):
        super().__init__(instrument, prior, typical, doubt)
        self.model = Model.build(instrument.maps, prior.basis, np.hstack([instrument.readout.modes, prior.drift]))
        self.typical = self._solve(self.model, typical, None, 1.0)
        mode, precision = self.typical.mode, self.typical.precision
        state = self.model.state(mode.x[None])
        self.laplace = SharedLaplace(self.model, self.outputs, mode, state, self.weight, precision)
        self.surprise = Surprise(
            instrument, self.model, mode, self.weight, self.laplace.root, bursts=not prior.scales_with_k
        )
        self.strengths, self.directions = data_strengths(self.model, mode, precision)
        self.output_basis = self.outputs.of(self.model.basis).T
        self.single = self.model.in_single_precision()
        self.preconditioner = single(self.laplace.covariance)
        self.gain = self.model.basis @ self.laplace.covariance[: self.model.rank] @ mode.jacobian.T * self.weight
        self._shared_variance = self._shared_by_all()

    @property
    def remainder(self) -> np.ndarray:
        return self.prior.remainder

    def solve_exactly(self, shot: Shots, start: np.ndarray | None = None) -> Solution:
        start = self.typical.mode.x if start is None else start
        return self._widened(self._solve(self.model, shot, start, self.typical.precision), shot)[0]

    def own_variance(self, variance: np.ndarray) -> np.ndarray:
        """Of shots whose posterior has `variance` (S, T). A tenth is the least that is ever taken to be their own."""
        return np.maximum(variance - self._shared_variance, 0.1 * variance)

    def missed(self, waveforms: np.ndarray) -> np.ndarray:
        """What the solution of a typical shot would leave out of `waveforms` (K, T)."""
        by_field = field_jacobian(self.model.state(self.typical.mode.x[None]), self.instrument.maps)
        return waveforms - waveforms @ by_field.T @ self.gain.T

    def bench_doubt(self, waveforms: np.ndarray) -> BenchDoubt:
        """What the calibration's errors do to the solutions of shots like `waveforms` (S, T)."""
        fields = self.model.state(self.typical.mode.x[None]).fields[0]
        return BenchDoubt.of(self.instrument, waveforms, fields, self.gain)

    def mean_spread(self, count: float) -> Spread:
        return self.outputs.spread(self.mean_errors(count))

    def mean_errors(self, count: float) -> np.ndarray:
        """The independent errors (K, T + 2F) of the mean of `count` shots.

        Of a shot's covariance Σ, the part ΣPΣ (P is the prior's precision on the field and the drift) is what the prior
        filled in. It is the same error in every shot and does not average away. The rest is noise: it falls as
        1/count, down to the share that came with the mean reference.
        """
        model, covariance = self.model, self.laplace.covariance
        shared = model.precision(self.typical.precision)
        shared[model.rank : model.size - self.prior.drift.shape[1]] = 0
        references = self.instrument.readout.references
        share = (references / count + 1) / (references + 1)
        outputs = self.output_basis
        common = np.sqrt((1 - share) * shared)[:, None] * covariance[:, : model.rank] @ outputs
        return np.vstack([common, np.sqrt(share) * self.laplace.root[:, : model.rank] @ outputs])

    def _shared_by_all(self) -> np.ndarray:
        """(T,): what the prior fills in, but for the part that varies from shot to shot."""
        varying = 0 if self.prior.variation is None else np.sum(self.missed(self.prior.variation.T) ** 2, axis=0)
        return np.maximum(self.mean_spread(np.inf).variance - varying, 0)

    def _solve(self, model: Model, shot: Shots, start: np.ndarray | None, precision: float) -> Solution:
        """The mode of u with k integrated out: u is solved under the mean of p(k | shot)."""
        prior, ratio, weight = self.prior.scale, shot.ratio[0], shot.weight[0]
        mode, scale = solve_one(model, ratio, weight, start=start, precision=precision), self.prior_on_k
        if self.prior.scales_with_k:
            strengths, directions = data_strengths(model, mode, precision)
            scale = prior.given_data(mode.x[: model.rank] @ directions, strengths, precision)
            precision = float((prior.middle / (scale @ prior.grid)) ** 2)
            mode = solve_one(model, ratio, weight, start=mode.x, precision=precision)
        return Solution(model, mode, weight, precision, scale)

    def _finished(self, estimate: Estimate, solution: Solution, shot: Shots) -> Estimate:
        return replace(estimate, own=self.own_variance(estimate.spread.variance))
