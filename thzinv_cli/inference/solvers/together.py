"""A whole block of pooled shots at once. Any that strays, is surprising or does not converge is then solved exactly."""

import numpy as np

from thzinv_cli.inference.bands.span import Span
from thzinv_cli.inference.block_fit import descend
from thzinv_cli.inference.block_model import REACH, BlockModel
from thzinv_cli.inference.instrument import Shots
from thzinv_cli.inference.model import single
from thzinv_cli.inference.optimise import EXACT_TOLERANCE
from thzinv_cli.inference.pooled_fit import solve_each
from thzinv_cli.inference.pooled_model import DELAY, PLACING
from thzinv_cli.inference.priors.pool import LEEWAY, courses
from thzinv_cli.inference.solvers.block_widths import BlockWidths
from thzinv_cli.inference.solvers.laplace import covariance_root, fitted_parameters
from thzinv_cli.inference.solvers.pooled import STRAY_JITTERS, PooledProblem
from thzinv_cli.inference.solvers.problem import Estimate, reduced_chi2
from thzinv_cli.inference.solvers.surprise import UNUSUAL_EVIDENCE

# The decision on a shot whose evidence is this near the threshold is left to the exact solve.
BORDERLINE = 0.25


class Together:
    def __init__(self, problem: PooledProblem):
        self.problem, typical, trend = problem, problem.typical, problem.pool.variation.trend
        self.block = BlockModel(problem.model, trend, typical.weight, problem.instrument.noise_level)
        self.span = Span(problem.outputs, self.block.waveforms, problem.unsolved)
        self.widths = BlockWidths(self.block, self.span, problem.model, typical.mode, typical.weight)
        self.surprise = problem.surprise.within(self.block.largest)
        self._fitted = fitted_parameters(covariance_root(typical.mode.hessian), np.ones(self.block.size))
        # With the scale and the delay taken to first order, a shot's departure is linear in x and in the trend.
        self._departures = single(np.vstack([typical.mode.jacobian.T, trend @ problem.linear.by_field.T]))

    def solve(self, shots: Shots) -> Estimate:
        problem = self.problem
        estimate, x = self._usual(shots)
        for row in np.flatnonzero(estimate.alone).tolist():
            solution = problem.solve_exactly(shots[[row]], x[row] if estimate.converged[row] else None)
            estimate.put(row, problem.reported(problem.laplace_estimate(solution, shots[[row]])))
        return estimate

    def _usual(self, shots: Shots) -> tuple[Estimate, np.ndarray]:
        problem, block, noise = self.problem, self.block, self.problem.pool.variation.noise
        ratio = shots.ratio.astype(np.float32, copy=False)
        weight, cosines = shots.weight.astype(np.float32, copy=False) / np.float32(noise), self._cosines(shots)
        x, found = self._modes(shots, ratio, weight, cosines)
        point, fitted = block.at(x, cosines)
        residual = (ratio - fitted) * weight
        evidence = self.surprise.strongest(point, residual * weight)
        alone = ~(found & (evidence < UNUSUAL_EVIDENCE - BORDERLINE))
        widths = self.widths(x, point, weight, ~alone)
        placing = block.placing(x)
        inherited = problem.doubt.interpolated(np.where(alone[:, None], [1, 0], placing))
        # Of the errors in the scale and the delay, a part is there only because their prior is wider than the jitter.
        leeway = np.float32(np.sqrt(1 - LEEWAY**-2)) * widths.placing
        modulation, spectrum, spread, own = self.span.reported(
            point.amounts, widths.errors, leeway, widths.given, *inherited.spread.parts, inherited.own
        )
        variances = np.sum(widths.placing**2, axis=1) * block.jitter**2 + inherited.placing
        departure = residual + np.hstack([x - single(problem.typical.mode.x), cosines]) @ self._departures
        further = problem.further(placing, variances, departure)
        scale, chi2 = np.tile(problem.prior_on_k, (len(x), 1)), noise**2 * reduced_chi2(residual, weight, self._fitted)
        return Estimate(modulation, spread, own, scale, chi2, found, np.zeros_like(alone), alone, further, spectrum), x

    def _modes(
        self, shots: Shots, ratio: np.ndarray, weight: np.ndarray, cosines: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The modes (S, N) of the shots that were found, and which those are. The others are at the origin."""
        problem = self.problem
        start = problem.model.placed(problem.search.quickly(ratio)).astype(np.float32)
        stray = np.any(np.abs(start[:, :PLACING]) > STRAY_JITTERS, axis=1)
        if stray.any():
            start[stray], weight = 0, weight * ~stray[:, None]
        x, found = descend(self.block, ratio, weight, cosines, start)
        if len(slow := np.flatnonzero(~found)):
            modes = solve_each(problem.model_of(shots[slow]), ratio[slow], weight[slow], start[slow], EXACT_TOLERANCE)
            found[slow] = modes.converged & (np.abs(modes.x[:, DELAY]) < REACH)
            x[slow] = np.where(found[slow, None], modes.x, 0)
        return x, found & ~stray

    def _cosines(self, shots: Shots) -> np.ndarray:
        terms = len(self.problem.pool.variation.trend)
        if shots.rows is None:
            return np.zeros((len(shots), terms), np.float32)
        return courses(shots.rows, self.problem.pool.count, terms).astype(np.float32)
