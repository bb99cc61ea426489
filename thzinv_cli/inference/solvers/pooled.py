"""Shots that are solved as the run's waveform, scaled and delayed, plus a part of their own."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from thzinv_cli.inference.bands.bench_doubt import BenchDoubt
from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model, State
from thzinv_cli.inference.optimise import Mode, solve_one
from thzinv_cli.inference.pooled_fit import DelaySearch, chunks, solve_each
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, Linearised, PooledModel
from thzinv_cli.inference.priors.field_prior import FieldPrior
from thzinv_cli.inference.priors.pool import LEEWAY, Pool
from thzinv_cli.inference.solvers.laplace import covariance_root
from thzinv_cli.inference.solvers.problem import Estimate, Problem, Solution, reduced_chi2
from thzinv_cli.inference.solvers.run_doubt import Inherited, RunDoubt
from thzinv_cli.inference.solvers.surprise import UNUSUAL_EVIDENCE, Addition, Surprise

# A scale or delay so many standard deviations of its prior from the run's is a stray, and is freed from that prior.
STRAY_JITTERS = 3.0
# A shot that needs more additions than this is unlike the run, and gets the whole of `prior` as its own.
FEW_ADDITIONS = 3


class PooledProblem(Problem):
    """`prior` is the one that a shot would have alone. The bench's `doubt` is about departures from the run's mean."""

    model: PooledModel

    def __init__(self, instrument: Instrument, prior: FieldPrior, mean_shot: Shots, doubt: BenchDoubt, pool: Pool):
        super().__init__(instrument, prior, mean_shot, doubt)
        self.pool, self.model = pool, pool.model(instrument)
        weight, origin = self.weight / pool.variation.noise, np.zeros(self.model.size)
        self.search = DelaySearch(self.model, weight)
        self.linear = Linearised.of(instrument.maps, pool.shared.pulse, pool.shared.level, weight)
        self.doubt = RunDoubt(pool, self.model, weight, self.outputs)
        jacobian = self.model.jacobian(origin) * weight[:, None]
        self.typical = Solution(self.model, _mode(origin, jacobian), weight, 1.0, self.prior_on_k)
        # What a scale and a delay explain depends on the shot's delay, so the evidence test does not count on them.
        unplaced = _mode(origin, jacobian * (np.arange(len(origin)) >= PLACING))
        self.surprise = Surprise(
            instrument, self.model, unplaced, weight, covariance_root(unplaced.hessian), bursts=True
        )

    @property
    def remainder(self) -> np.ndarray:
        return self.pool.variation.remainder

    def solve_together(self, shots: Shots) -> Estimate:
        """Any shot that strays, is surprising or does not converge is then solved exactly."""
        estimate = Estimate.stack([self._usual(shots[rows]) for rows in chunks(self.model, len(shots))])
        for row in np.flatnonzero(estimate.alone).tolist():
            estimate.put(row, self.laplace_estimate(self.solve_exactly(shots[[row]]), shots[[row]]))
        return estimate

    def modulation_of(self, shots: Shots) -> np.ndarray:
        """(S, T) of usual shots, without bands."""
        model = self._model_of(shots)
        start = model.placed(self.search(shots.ratio, strays=False))
        return model.modulation(solve_each(model, shots.ratio, shots.weight / self.pool.variation.noise, start).x)

    def start_of(self, shot: Shots, *, strays: bool = True) -> tuple[PooledModel, np.ndarray]:
        """The model of one shot, and the point (N,) to start from."""
        model, placing = self._model_of(shot), self.search(shot.ratio, strays=strays)
        far = np.abs(model.placed(placing)[:, :PLACING]) > STRAY_JITTERS
        model = replace(model, jitter=np.where(far, 2 * np.abs(placing - [1, 0]), model.jitter))
        return model, model.placed(placing)[0]

    def solve_exactly(self, shot: Shots, start: np.ndarray | None = None) -> Solution:
        model, x = self.start_of(shot)
        first = self._solve(model, shot, x if start is None else start, 1.0)
        if (
            model.jitter[0, DELAY] > self.model.jitter[0, DELAY]
            and self._evidence(first, shot).max() > UNUSUAL_EVIDENCE
        ):
            # The search has perhaps found an extra pulse, and not the run's.
            model, x = self.start_of(shot, strays=False)
            first = min(first, self._solve(model, shot, x, 1.0), key=lambda each: _objective(each, shot))
        solution, additions = self._widened(first, shot)
        if additions > FEW_ADDITIONS:
            solution = self._widened(self._with(Addition(self.prior.basis, self.prior.drift), first, shot), shot)[0]
        return solution

    def shared_errors(self, solution: Solution) -> np.ndarray:
        return self.doubt.of_one(_pooled(solution), solution.mode.x, solution.weight)[:, :-PLACING]

    @cached_property
    def own_spread(self) -> Spread:
        """That of a usual shot, were the run's waveform known."""
        weight = self.typical.weight
        points = self.model.placed(self.pool.spread_of_placings())
        jacobians = self.model.jacobians(points, self.model.state(points)) * weight
        covariance = np.linalg.inv(jacobians @ jacobians.mT + np.eye(self.model.size))
        return Spread(*(part.mean(axis=0) for part in self._spread(self.model, points, covariance).parts))

    def _model_of(self, shots: Shots) -> PooledModel:
        if shots.rows is None:
            return self.model
        return replace(self.model, trend=self.pool.variation.trend_at(shots.rows, self.pool.count))

    def _usual(self, shots: Shots) -> Estimate:
        model, weight = self._model_of(shots), shots.weight / self.pool.variation.noise
        start = model.placed(self.search(shots.ratio))
        stray = np.any(np.abs(start) > STRAY_JITTERS, axis=1)
        modes = solve_each(model, shots.ratio, weight, start * ~stray[:, None])
        state = model.state(modes.x)
        residual = shots.ratio - state.ratio
        # The margin leaves the decision on a borderline shot to the exact solve.
        evidence = self.surprise.evidence(state, residual * weight**2).reshape(-1, len(shots)).max(axis=0)
        alone = stray | ~(modes.converged & (evidence < UNUSUAL_EVIDENCE - 1))
        covariance = np.linalg.inv(modes.hessian)
        spread, fitted = self._spread(model, modes.x, covariance), model.size - np.trace(covariance, 0, 1, 2)
        estimate = Estimate(
            model.modulation(modes.x),
            spread,
            spread.variance - _from_leeway(model, modes.x, covariance),
            np.tile(self.prior_on_k, (len(shots), 1)),
            reduced_chi2(residual * shots.weight, shots.weight, fitted),
            modes.converged,
            np.zeros_like(alone),
            alone,
        )
        placing = model.placing(modes.x)
        inherited = self.doubt.interpolated(np.where(alone[:, None], [1, 0], placing))
        variances = np.diagonal(covariance, 0, 1, 2)[:, :PLACING] * model.jitter**2
        return self._completed(estimate, inherited, placing, variances, state, residual * weight)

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
        state = State(state.fields, model.level + usual @ self.model.modes.T)
        return self._completed(estimate, inherited, model.placing(x[None]), variances, state, residual)

    def _completed(
        self,
        estimate: Estimate,
        inherited: Inherited,
        placing: np.ndarray,
        variances: np.ndarray,
        state: State,
        residual: np.ndarray,
    ) -> Estimate:
        """With what shots inherit from the run, and with their `placing` (S, 2), whose posterior has `variances`."""
        std = np.sqrt(variances + inherited.placing + (placing * [0, self._stretch]) ** 2)
        further = {
            "scale": placing[:, SCALE],
            "scale_std": std[:, SCALE],
            "delay": placing[:, DELAY],
            "delay_std": std[:, DELAY],
            "departure": self.linear.departures(estimate.modulation, placing, state.probe, residual),
        }
        return replace(
            estimate, spread=estimate.spread + inherited.spread, own=estimate.own + inherited.own, further=further
        )

    @cached_property
    def _stretch(self) -> float:
        """The relative doubt of a delay that the calibration leaves, where the pulse is steep."""
        steepness = self.pool.shared.pulse.at(np.zeros(1))[1][0] ** 2 + 1e-300
        return float(np.linalg.norm(self.outputs.slope(self.outputs.timing_ps) @ steepness) / steepness.sum())

    def _spread(self, model: PooledModel, x: np.ndarray, covariance: np.ndarray) -> Spread:
        """Of shots at `x` (S, N) with the posterior `covariance` (S, N, N)."""
        root, tangents = np.linalg.cholesky(covariance[:, : model.rank, : model.rank]).mT, model.tangents(x)
        tangents = np.concatenate([tangents, tangents @ self.outputs.transform.T], axis=-1)
        return self.outputs.spread(root[..., :PLACING] @ tangents + root[..., PLACING:] @ self._output_basis)

    @cached_property
    def _output_basis(self) -> np.ndarray:
        return np.ascontiguousarray(self.outputs.of(self.model.basis).T)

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


def _objective(solution: Solution, shot: Shots) -> float:
    x = solution.mode.x
    return float(solution.model.misfit(x[None], shot.ratio, solution.weight)[0][0] + 0.5 * x @ x)
