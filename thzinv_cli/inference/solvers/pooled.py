"""Shots that are solved as the run's waveform, scaled and delayed, plus a part of their own."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from thzinv_cli.inference.bands.bench_doubt import BenchDoubt
from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model
from thzinv_cli.inference.optimise import Mode, solve_one
from thzinv_cli.inference.pooled_fit import DelaySearch, solve_each
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, Linearised, PooledModel
from thzinv_cli.inference.priors.field_prior import FieldPrior
from thzinv_cli.inference.priors.pool import LEEWAY, Pool
from thzinv_cli.inference.solvers.laplace import covariance_root
from thzinv_cli.inference.solvers.problem import Estimate, Problem, Solution
from thzinv_cli.inference.solvers.run_doubt import RunDoubt
from thzinv_cli.inference.solvers.surprise import UNUSUAL_EVIDENCE, Surprise

if TYPE_CHECKING:
    from thzinv_cli.inference.solvers.together import Together

# A scale or delay so many standard deviations of its prior from the run's is a stray, and is freed from that prior.
STRAY_JITTERS = 3.0
# A shot that needs more additions than this is unlike the run, and gets the whole of `prior` as its own.
FEW_ADDITIONS = 3


class PooledProblem(Problem):
    """`prior` is the one that a shot would have alone. The bench's `doubt` is about departures from the run's mean."""

    model: PooledModel
    bench_is_own = True

    def __init__(self, instrument: Instrument, prior: FieldPrior, mean_shot: Shots, doubt: BenchDoubt, pool: Pool):
        super().__init__(instrument, prior, mean_shot, doubt)
        self.pool, self.model = pool, pool.model(instrument)
        weight, typical = self.weight / pool.variation.noise, self.model.typical
        self.search = DelaySearch(self.model, weight)
        self.linear = Linearised.of(instrument.maps, pool.shared.pulse, pool.shared.level, weight)
        self.doubt = RunDoubt(pool, self.model, weight, self.outputs)
        jacobian = self.model.jacobian(typical) * weight[:, None]
        self.typical = Solution(self.model, _mode(typical, jacobian), weight, 1.0, self.prior_on_k)
        # What a scale and a delay explain depends on the shot's delay, so the evidence test does not count on them.
        unplaced = _mode(typical, jacobian * (np.arange(len(typical)) >= PLACING))
        self.surprise = Surprise(
            instrument, self.model, unplaced, weight, covariance_root(unplaced.hessian), bursts=True
        )

    @property
    def remainder(self) -> np.ndarray:
        return self.pool.variation.remainder

    @cached_property
    def together(self) -> "Together":
        from thzinv_cli.inference.solvers.together import Together

        return Together(self)

    def modulation_of(self, shots: Shots) -> np.ndarray:
        """(S, T) of usual shots, without bands."""
        model = self.model_of(shots)
        start = model.placed(self.search(shots.ratio, strays=False))
        return model.modulation(solve_each(model, shots.ratio, shots.weight / self.pool.variation.noise, start).x)

    def start_of(self, shot: Shots, *, strays: bool = True) -> tuple[PooledModel, np.ndarray]:
        """The model of one shot, and the point (N,) to start from."""
        model, placing = self.model_of(shot), self.search(shot.ratio, strays=strays)
        far = np.abs(model.placed(placing)[:, :PLACING]) > STRAY_JITTERS
        model = replace(model, jitter=np.where(far, 2 * np.abs(placing - model.centre), model.jitter))
        return model, model.placed(placing)[0]

    def solve_exactly(self, shot: Shots, start: np.ndarray | None = None) -> Solution:
        model, x = self.start_of(shot)
        stray = np.any(model.jitter != self.model.jitter)
        first = self._solve(model, shot, x if start is None or stray else start, 1.0)
        if (
            model.jitter[0, DELAY] > self.model.jitter[0, DELAY]
            and self._evidence(first, shot).max() > UNUSUAL_EVIDENCE
        ):
            # The search has perhaps found an extra pulse, and not the run's.
            model, x = self.start_of(shot, strays=False)
            first = min(first, self._solve(model, shot, x, 1.0), key=lambda each: each.objective(shot))
        solution, additions = self._widened(first, shot)
        if additions > FEW_ADDITIONS:
            solution = self._widened(self._with(self.prior.basis, self.prior.drift, first, shot), shot)[0]
        return solution

    def shared_errors(self, solution: Solution) -> np.ndarray:
        return self.doubt.of_one(_pooled(solution), solution.mode.x, solution.weight)[:, : self.model.pulse.times]

    @cached_property
    def own_spread(self) -> Spread:
        """That of a usual shot, were the run's waveform known."""
        block, weight = self.together.block, self.typical.weight.astype(np.float32)
        x = self.model.placed(self.pool.spread_of_placings()).astype(np.float32)
        point, _ = block.at(x, np.zeros((len(x), len(self.pool.variation.trend)), np.float32))
        widths = self.together.widths
        spread = widths.spread(widths.exactly(point, np.tile(weight, (len(x), 1))))
        usual = Spread(*(part.mean(axis=0, dtype=float) for part in spread.parts))
        return usual + self.outputs.of_errors(self.pointing_error)

    @property
    def pointing_error(self) -> np.ndarray:
        """(1, T): what the beam's pointing does to the typical shot."""
        return self.pool.pointing_ps * self.linear.tangents[[DELAY]]

    def model_of(self, shots: Shots) -> PooledModel:
        if shots.rows is None:
            return self.model
        return replace(self.model, trend=self.pool.variation.trend_at(shots.rows, self.pool.count))

    def _finished(self, estimate: Estimate, solution: Solution, shot: Shots) -> Estimate:
        model, x = _pooled(solution), solution.mode.x
        covariance = np.linalg.inv(solution.mode.hessian)
        variances = np.diag(covariance)[:PLACING] * model.jitter**2
        if not solution.widened:
            estimate = replace(estimate, own=estimate.own - _from_leeway(model, x[None], covariance[None]))
        inherited, state = self.doubt.exactly(model, x, solution.weight), model.state(x[None])
        residual = (shot.ratio - state.ratio) * solution.weight
        # What a probe does beyond its usual modes is no departure of the run's, and must not move a mean.
        usual = x[None, model.rank : model.rank + self.model.modes.shape[1]]
        placing, probe = model.placing(x[None]), model.level + usual @ self.model.modes.T
        departure = self.linear.departures(estimate.modulation, placing, probe, residual)
        further = self.further(placing, variances + inherited.placing, departure)
        return replace(
            estimate, spread=estimate.spread + inherited.spread, own=estimate.own + inherited.own, further=further
        )

    def further(self, placing: np.ndarray, variances: np.ndarray, departure: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that only pooled shots have, for a `placing` (S, 2) with these `variances`."""
        std = np.sqrt(variances + (placing * [0, self._stretch]) ** 2)
        return {
            "scale": placing[:, SCALE],
            "scale_std": std[:, SCALE],
            "delay": placing[:, DELAY],
            "delay_std": std[:, DELAY],
            "departure": departure,
        }

    @cached_property
    def _stretch(self) -> float:
        """The relative doubt of a delay that the calibration leaves, where the pulse is steep."""
        steepness = self.pool.shared.pulse.at(np.zeros(1))[1][0] ** 2 + 1e-300
        return float(np.linalg.norm(self.outputs.slope(self.outputs.timing_ps) @ steepness) / steepness.sum())

    def _solve(self, model: Model, shot: Shots, start: np.ndarray | None, precision: float) -> Solution:
        weight = shot.weight[0] / self.pool.variation.noise
        mode = solve_one(model, shot.ratio[0], weight, start=start)
        solution = Solution(model, mode, weight, precision, self.prior_on_k)
        return replace(solution, widened=bool(np.any(_pooled(solution).jitter != self.model.jitter)))


def _from_leeway(model: PooledModel, x: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(S, T): the part of the posterior variance that is there only because the prior is wider than the jitter."""
    pulled = covariance[:, :PLACING, : model.rank]
    errors = pulled[..., :PLACING] @ model.tangents(x) + pulled[..., PLACING:] @ model.basis.T
    return (1 - LEEWAY**-2) * np.sum(errors**2, axis=1)


def _mode(x: np.ndarray, jacobian: np.ndarray) -> Mode:
    return Mode(x, jacobian, jacobian.T @ jacobian + np.eye(len(x)), converged=True)


def _pooled(solution: Solution) -> PooledModel:
    assert isinstance(solution.model, PooledModel)
    return solution.model
