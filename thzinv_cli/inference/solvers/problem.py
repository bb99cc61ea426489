"""One run's inverse problem, and the MAP solution of its shots with Laplace bands."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.bands.bench_doubt import BenchDoubt
from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model, single
from thzinv_cli.inference.optimise import Mode, solve_one
from thzinv_cli.inference.priors.field_prior import FieldPrior
from thzinv_cli.inference.solvers.laplace import SharedLaplace, covariance_root, data_strengths, fitted_parameters
from thzinv_cli.inference.solvers.surprise import FURTHER_EVIDENCE, UNUSUAL_EVIDENCE, Surprise

MOST_ADDITIONS = 10


@dataclass(frozen=True)
class Estimate:
    """What a solver found for S shots: `modulation` (S, T), its `spread`, and p(k) as `scale` (S, G).

    Per shot: `chi2` per degree of freedom, whether the solver `converged`, whether the evidence test `widened` the
    field's prior, and whether the shot was solved `alone` rather than in the batch.
    """

    modulation: np.ndarray
    spread: Spread
    scale: np.ndarray
    chi2: np.ndarray
    converged: np.ndarray
    widened: np.ndarray
    alone: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.modulation, *self.spread.parts, self.scale, self.chi2, self.converged, self.widened, self.alone

    @classmethod
    def stack(cls, estimates: list["Estimate"]) -> "Estimate":
        modulation, *rest = (np.concatenate(each) for each in zip(*(e.arrays for e in estimates), strict=True))
        return cls(modulation, Spread(*rest[:4]), *rest[4:])


@dataclass(frozen=True)
class Solution:
    """One shot solved exactly, under its own `model`. `precision` is the prior's on z and `scale` (G,) is p(k)."""

    model: Model
    mode: Mode
    precision: float
    scale: np.ndarray


class Problem:
    """Everything that the shots of a run share. `typical` is one row: the mean of a sample of them."""

    def __init__(self, instrument: Instrument, prior: FieldPrior, typical: Shots, doubt: BenchDoubt | None = None):
        self.instrument, self.prior = instrument, prior
        self.outputs = Outputs(instrument, doubt or BenchDoubt.none(len(instrument.time_ps)))
        self.model = Model.build(instrument.maps, prior.basis, np.hstack([instrument.readout.modes, prior.drift]))
        self.mean_shot, self.weight = typical, typical.weight[0]
        self.typical = self._solve(self.model, typical.ratio[0], self.weight, None, 1.0)
        mode, precision = self.typical.mode, self.typical.precision
        self.laplace = SharedLaplace(self.model, self.outputs, mode, self.weight, precision)
        self.surprise = Surprise(
            instrument, self.model, mode, self.weight, self.laplace.root, bursts=not prior.scales_with_k
        )
        self.strengths, self.directions = data_strengths(self.model, mode, precision)
        self.output_basis = self.outputs.of(self.model.basis).T
        self.single = self.model.in_single_precision()
        self.preconditioner = single(self.laplace.covariance)

    def solve_exactly(self, ratio: np.ndarray, weight: np.ndarray, start: np.ndarray | None = None) -> Solution:
        """One shot with its own Hessian. While its residual asks for more than the prior allows, the prior widens."""
        start = self.typical.mode.x if start is None else start
        solution = self._solve(self.model, ratio, weight, start, self.typical.precision)
        for _ in range(MOST_ADDITIONS):
            model, x = solution.model, solution.mode.x
            state = model.state(x[None])
            evidence = self.surprise.evidence(state, (ratio - state.ratio) * weight**2)[..., 0]
            if not evidence.max() > (FURTHER_EVIDENCE if model.rank > self.model.rank else UNUSUAL_EVIDENCE):
                break
            extra = self.surprise.addition(evidence)
            wider = Model(
                np.hstack([model.basis, extra.basis]),
                np.concatenate([model.maps, self.instrument.maps @ extra.basis], axis=2),
                np.hstack([model.modes, extra.modes]),
            )
            x = np.r_[x[: model.rank], np.zeros(extra.basis.shape[1]), x[model.rank :], np.zeros(extra.modes.shape[1])]
            solution = self._solve(wider, ratio, weight, x, solution.precision)
        return solution

    def laplace_estimate(self, solution: Solution, ratio: np.ndarray, weight: np.ndarray) -> Estimate:
        model, x = solution.model, solution.mode.x[None]
        root = covariance_root(solution.mode.hessian)
        spread = self.outputs.spread(root[:, : model.rank] @ self.outputs.of(model.basis).T)
        residual = (ratio - model.state(x).ratio) * weight
        return Estimate(
            model.modulation(x),
            Spread(*(part[None] for part in spread.parts)),
            solution.scale[None],
            reduced_chi2(residual, weight[None], fitted_parameters(root, model.precision(solution.precision))),
            np.array([solution.mode.converged]),
            np.array([model.rank > self.model.rank]),
            np.ones(1, bool),
        )

    def bench_doubt(self, waveforms: np.ndarray) -> BenchDoubt:
        """What the calibration's errors do to the solutions of shots like `waveforms` (S, T)."""
        model, mode = self.model, self.typical.mode
        gain = model.basis @ self.laplace.covariance[: model.rank] @ mode.jacobian.T * self.weight
        return BenchDoubt.of(self.instrument, waveforms, model.state(mode.x[None]).fields[0], gain)

    def mean_spread(self, count: int) -> Spread:
        """The uncertainty of the mean of `count` shots.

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
        return self.outputs.spread(np.vstack([common, np.sqrt(share) * self.laplace.root[:, : model.rank] @ outputs]))

    def _solve(
        self, model: Model, ratio: np.ndarray, weight: np.ndarray, start: np.ndarray | None, precision: float
    ) -> Solution:
        """The mode of u with k integrated out: u is solved under the mean of p(k | shot)."""
        prior = self.prior.scale
        mode = solve_one(model, ratio, weight, start=start, precision=precision)
        scale = prior.posterior(np.zeros_like(prior.grid))
        if self.prior.scales_with_k:
            strengths, directions = data_strengths(model, mode, precision)
            scale = prior.given_data(mode.x[: model.rank] @ directions, strengths, precision)
            precision = float((prior.middle / (scale @ prior.grid)) ** 2)
            mode = solve_one(model, ratio, weight, start=mode.x, precision=precision)
        return Solution(model, mode, precision, scale)


def reduced_chi2(residual: np.ndarray, weight: np.ndarray, fitted: float) -> np.ndarray:
    return np.einsum("sb,sb->s", residual, residual) / np.maximum(np.count_nonzero(weight, axis=1) - fitted, 1)
