"""The Metropolis-adjusted Langevin algorithm, on all chains at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thzinv_cli.progress import working_on

REPORTED_STEPS = 1000

TARGET_ACCEPTANCE = 0.574

Target = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Points (C, N) to their log-densities (C,) and gradients (C, N)."""


@dataclass(frozen=True)
class Schedule:
    """`warmup` steps that are thrown away, then `draws` kept per chain, one every `thin` steps."""

    chains: int
    warmup: int
    draws: int
    thin: int


@dataclass(frozen=True)
class Chains:
    """`draws` is (chains, draws, N). `acceptance` is the fraction after warm-up."""

    draws: np.ndarray
    acceptance: float
    step_size: float


def sample(
    target: Target, centre: np.ndarray, root: np.ndarray, schedule: Schedule, rng: np.random.Generator
) -> Chains:
    """Sample `target`, preconditioned by the covariance rootᵀ·root. Chains start overdispersed about `centre`.

    The step size adapts during warm-up only, so that the kept draws come from one fixed Markov kernel.
    """

    def evaluate(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, gradient = target(centre + white @ root)
        gradient = gradient @ root.T
        # Where the tails are steeper than Gaussian the full drift overshoots and a chain sticks, so it is capped.
        excess = np.linalg.norm(gradient, axis=1, keepdims=True) / (2 * np.sqrt(len(centre)) + 1)
        return density, gradient / np.maximum(excess, 1)

    position = 1.3 * rng.standard_normal((schedule.chains, len(centre)))
    density, gradient = evaluate(position)
    log_step, settled, accepted = np.log(1.0 / len(centre) ** (1 / 6)), [], 0
    draws = np.empty((schedule.chains, schedule.draws, len(centre)))
    for iteration in range(-schedule.warmup, schedule.draws * schedule.thin):
        if not iteration % REPORTED_STEPS:
            working_on(f"sampling a shot: step {iteration} of {schedule.draws * schedule.thin}")
        step = np.exp(log_step)
        noise = rng.standard_normal(position.shape)
        proposal = position + step * noise + step**2 / 2 * gradient
        with np.errstate(all="ignore"):
            new_density, new_gradient = evaluate(proposal)
            chance = acceptance_chance(new_density - density, noise, noise + step / 2 * (gradient + new_gradient))
        move = rng.random(schedule.chains) < chance
        position[move], density[move], gradient[move] = proposal[move], new_density[move], new_gradient[move]
        if iteration < 0:
            log_step += (chance.mean() - TARGET_ACCEPTANCE) / (schedule.warmup + iteration + 5) ** 0.5
            settled.append(log_step)
            if iteration == -1:
                log_step = np.mean(settled[len(settled) // 2 :])
        else:
            accepted += int(move.sum())
            draws[:, iteration // schedule.thin] = position
    return Chains(
        centre + draws @ root, accepted / (schedule.chains * schedule.draws * schedule.thin), np.exp(log_step)
    )


def acceptance_chance(gain: np.ndarray, forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """The Metropolis–Hastings correction, from the gain in log-density and the noise of the move and of its reverse."""
    log_ratio = gain + 0.5 * np.sum(forward**2 - backward**2, axis=1)
    return np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0)
