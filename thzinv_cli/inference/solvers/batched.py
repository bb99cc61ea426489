"""A whole block at once, about the run's typical shot."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from thzinv_cli.inference.instrument import Shots
from thzinv_cli.inference.optimise import solve_block
from thzinv_cli.inference.solvers.laplace import SAFE_REMOTENESS, agree, audited_limit, covariance_root
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Estimate, Problem, reduced_chi2
from thzinv_cli.inference.solvers.separate import SeparateProblem
from thzinv_cli.inference.solvers.surprise import UNUSUAL_EVIDENCE


def solve(problem: Problem, shots: Shots) -> Estimate:
    if isinstance(problem, PooledProblem):
        return problem.together.solve(shots)
    assert isinstance(problem, SeparateProblem)
    return _about_typical(problem, shots)


def _about_typical(problem: SeparateProblem, shots: Shots) -> Estimate:
    """All shots at once. Any that does not converge, is surprising or is far from typical is solved exactly."""
    model, scale_prior = problem.single, problem.prior.scale
    ratio, weight = shots.ratio.astype(np.float32), shots.weight.astype(np.float32)
    precision = np.full(len(shots), problem.typical.precision)
    x, converged = solve_block(
        model, ratio, weight, start=problem.typical.mode.x, preconditioner=problem.preconditioner, precision=precision
    )
    scale = np.tile(problem.typical.scale, (len(shots), 1))
    if problem.prior.scales_with_k:
        scale = scale_prior.given_data(x[:, : model.rank] @ problem.directions, problem.strengths, precision)
        precision = (scale_prior.middle / (scale @ scale_prior.grid)) ** 2
        x, converged = solve_block(
            model, ratio, weight, start=x, preconditioner=problem.preconditioner, precision=precision
        )
    state = model.state(x)
    residual = (ratio - state.ratio) * weight
    spread, remoteness = problem.laplace.spread(state, weight, precision)
    # The margin leaves the decision on a borderline shot to the exact solve.
    evidence = problem.surprise.strongest(state, residual * weight)
    remoteness[~(converged & (evidence < UNUSUAL_EVIDENCE - 1))] = np.inf

    def audit(row: int) -> bool:
        jacobian = problem.model.jacobian(x[row].astype(float)) * weight[row, :, None]
        root = covariance_root(jacobian.T @ jacobian + np.diag(problem.model.precision(precision[row])))
        both = spread[[row]], problem.outputs.spread(root[:, : model.rank] @ problem.output_basis)
        # A shot's own variance is a difference, so it shows an error up to ten times as much.
        owns = (replace(each, variance=problem.own_variance(each.variance)) for each in both)
        return agree(*both) and agree(*owns)

    alone = remoteness > audited_limit(remoteness, audit)
    # That difference is worst where it has changed most, which need not be in the most remote shot.
    own = problem.own_variance(spread.variance)
    changed = np.max((own / problem.own_variance(problem.laplace.variance) - 1) ** 2, axis=1) * ~alone
    doubtful = np.argsort(-changed)[: np.sum(changed > SAFE_REMOTENESS)]
    alone[list(takewhile(lambda row: not audit(row), doubtful.tolist()))] = True
    chi2 = reduced_chi2(residual, weight, problem.laplace.fitted)
    estimate = Estimate(model.modulation(x), spread, own, scale, chi2, converged, np.zeros_like(alone), alone)
    for row in np.flatnonzero(alone).tolist():
        estimate.put(row, problem.laplace_estimate(problem.solve_exactly(shots[[row]], x[row]), shots[[row]]))
    return estimate
