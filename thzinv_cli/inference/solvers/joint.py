"""The paper's solver: BFGS over the field, k and the probe weights together.

The data see only k·E, so in these coordinates the prior alone places k, at the upper edge of its range.
"""

import numpy as np
from scipy.optimize import minimize

from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.instrument import Shots
from thzinv_cli.inference.model import Model
from thzinv_cli.inference.priors.field_prior import SUPER_GAUSSIAN_ORDER, ScalePrior
from thzinv_cli.inference.solvers.laplace import covariance_root, fitted_parameters
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Estimate, Problem, reduced_chi2
from thzinv_cli.inference.solvers.separate import SeparateProblem


def joint_objective(
    point: np.ndarray, model: Model, scale: ScalePrior, ratio: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray]:
    """The negative log-posterior and its gradient at (whitened E, probe weights, k over its prior's middle)."""
    unknown, k = point[:-1], point[-1] * scale.middle
    stretch = model.precision(point[-1])
    value, slope = model.misfit((stretch * unknown)[None], ratio, weight)
    by_k = slope[0, : model.rank] @ unknown[: model.rank] - scale.middle * scale.slope(k)
    return float(value[0] + 0.5 * unknown @ unknown - scale.log_density(k)), np.r_[stretch * slope[0] + unknown, by_k]


def solve(problem: Problem, shots: Shots) -> Estimate:
    if isinstance(problem, PooledProblem):
        return Estimate.stack([_pooled(problem, shot) for shot in shots.each()])
    assert isinstance(problem, SeparateProblem)
    return Estimate.stack([_one(problem, *pair) for pair in zip(shots.ratio, shots.weight, strict=True)])


def _pooled(problem: PooledProblem, shot: Shots) -> Estimate:
    """The run's waveform has a measured size, so k drops out. An odd shot still needs its prior widened."""
    model, start = problem.start_of(shot)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = model.misfit(x[None], shot.ratio, shot.weight / problem.pool.variation.noise)
        return float(value[0] + 0.5 * x @ x), slope[0] + x

    result = minimize(objective, start, method="BFGS", jac=True, options={"gtol": 1e-3})
    return problem.laplace_estimate(problem.solve_exactly(shot, result.x), shot)


def _one(problem: SeparateProblem, ratio: np.ndarray, weight: np.ndarray) -> Estimate:
    model, scale = problem.model, problem.prior.scale
    start = np.r_[np.zeros(model.size), 1]
    result = minimize(joint_objective, start, (model, scale, ratio, weight), "BFGS", jac=True, options={"gtol": 1e-3})
    unknown, k = result.x[:-1], result.x[-1] * scale.middle
    stretch = model.precision(result.x[-1])
    x = stretch * unknown
    # How x = (z, w) moves with the joint coordinates.
    chain = np.column_stack([np.diag(stretch), np.where(np.arange(model.size) < model.rank, unknown, 0)])
    jacobian = (model.jacobian(x) * weight[:, None]) @ chain
    half, order = (scale.high - scale.low) / 2, SUPER_GAUSSIAN_ORDER
    # On the flat top the curvature vanishes, and the prior's variance stands in for it.
    curvature = max(order * (order - 1) * ((k - scale.middle) / half) ** (order - 2), 3) * (scale.middle / half) ** 2
    precision = np.r_[np.ones(model.size), curvature]
    root = covariance_root(jacobian.T @ jacobian + np.diag(precision))
    spread = problem.outputs.spread(root @ chain[: model.rank].T @ problem.outputs.of(model.basis).T)
    k_std = max(scale.middle * np.linalg.norm(root[:, -1]), scale.grid[1] - scale.grid[0])
    belief = np.exp(-np.minimum(0.5 * ((scale.grid - k) / k_std) ** 2, 60))
    residual = (ratio - model.state(x[None]).ratio) * weight
    return Estimate(
        model.modulation(x[None]),
        Spread(*(part[None] for part in spread.parts)),
        problem.own_variance(spread.variance[None]),
        belief[None] / belief.sum(),
        reduced_chi2(residual, weight[None], fitted_parameters(root, precision)),
        np.array([np.sum((root @ result.jac) ** 2) < 0.01]),
        np.zeros(1, bool),
        np.ones(1, bool),
    )
