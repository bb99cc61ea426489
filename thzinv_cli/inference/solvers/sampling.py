"""Sampling one shot's full posterior: field, probe weights and k."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.model import Model
from thzinv_cli.inference.priors.field_prior import FieldPrior
from thzinv_cli.inference.solvers import mala
from thzinv_cli.inference.solvers.laplace import covariance_root
from thzinv_cli.inference.solvers.problem import Problem, Solution

MIXED_RHAT, MIXED_ESS = 1.01, 400
DIAGNOSED_TIMES = 60


@dataclass(frozen=True)
class Draws:
    """(chains, draws, ...) of `modulation`, `k` and probe `weights`, with the worst R-hat and bulk ESS among them."""

    modulation: np.ndarray
    k: np.ndarray
    weights: np.ndarray
    acceptance: float
    rhat: float
    ess: float

    @property
    def mixed(self) -> bool:
        return self.rhat < MIXED_RHAT and self.ess > MIXED_ESS


class Posterior:
    """The density of x = (z, w) with k summed out on its grid.

    In (E, k) the posterior is a thin curved ridge. In u it is nearly Gaussian, and k given u can be drawn exactly.
    """

    def __init__(self, model: Model, prior: FieldPrior, ratio: np.ndarray, weight: np.ndarray):
        self.model, self.ratio, self.weight, self.grid = model, ratio, weight, prior.scale.grid
        self.scales_with_k = prior.scales_with_k
        self.precisions = (prior.scale.middle / self.grid) ** 2 if prior.scales_with_k else np.ones_like(self.grid)
        self.log_weights = prior.scale.log_density(self.grid) + model.rank / 2 * np.log(self.precisions)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misfit, slope = self.model.misfit(x, self.ratio, self.weight)
        if not self.scales_with_k:
            return -misfit - 0.5 * np.sum(x**2, axis=1), -slope - x
        log_prior, probability = self.scale_given(x)
        density = log_prior - misfit - 0.5 * np.sum(x[:, self.model.rank :] ** 2, axis=1)
        return density, -slope - self.model.precision(probability @ self.precisions) * x

    def scale_given(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log p(z) and p(k | z) on the grid."""
        log = self.log_weights - 0.5 * np.sum(x[..., : self.model.rank] ** 2, axis=-1, keepdims=True) * self.precisions
        top = log.max(axis=-1, keepdims=True)
        terms = np.exp(np.maximum(log - top, -60))
        total = terms.sum(axis=-1, keepdims=True)
        return (top + np.log(total))[..., 0], terms / total


def sample_shot(
    problem: Problem,
    solution: Solution,
    ratio: np.ndarray,
    schedule: mala.Schedule,
    rng: np.random.Generator,
) -> Draws:
    from arviz_stats.base import array_stats

    model, posterior = solution.model, Posterior(solution.model, problem.prior, ratio, solution.weight)
    chains = mala.sample(posterior, solution.mode.x, covariance_root(solution.mode.hessian), schedule, rng)
    shape, grid = chains.draws.shape[:2], posterior.grid
    cell = np.argmax(np.cumsum(posterior.scale_given(chains.draws)[1], axis=-1) >= rng.random((*shape, 1)), axis=-1)
    k = grid[cell] + (grid[1] - grid[0]) * (rng.random(shape) - 0.5)
    modulation, weights = (
        model.modulation(chains.draws),
        chains.draws[..., model.rank : model.rank + problem.model.modes.shape[1]],
    )

    # Neighbouring times are all but the same variable, so a spread of them stands for all.
    trusted = np.flatnonzero(problem.instrument.trusted)
    watched = np.dstack([modulation[..., trusted[:: max(len(trusted) // DIAGNOSED_TIMES, 1)]], k, weights])
    with np.errstate(all="ignore"):
        rhat = array_stats.rhat(watched, chain_axis=0, draw_axis=1)
        ess = array_stats.ess(watched, chain_axis=0, draw_axis=1, method="bulk")

    # The errors that the Laplace bands add to the posterior's: the bench, the run's own, and what the basis leaves out.
    errors = problem.outputs.calibration_errors(modulation.mean(axis=(0, 1)))
    errors = np.vstack([errors, problem.shared_errors(solution)])
    modulation += rng.standard_normal((*shape, len(errors))) @ errors
    modulation += np.sqrt(problem.remainder) * rng.standard_normal(modulation.shape)
    return Draws(
        modulation,
        k,
        weights,
        chains.acceptance,
        float(np.nan_to_num(rhat, nan=99, posinf=99).max()),
        float(np.nan_to_num(ess).min()),
    )
