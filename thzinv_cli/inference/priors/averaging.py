"""Averaging over envelopes and sizes by Hamiltonian Monte Carlo.

The best-fitting envelopes are zero wherever the data show nothing, and bands from them are too narrow exactly there.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from thzinv_cli.inference.priors.evidence import Evidence

TARGET_ACCEPTANCE = 0.7
LEAPS, FIRST_STEP = 6, 0.25
# The curvature is measured again so many times during warm-up, and averaged.
REFRESHES = 2
# The draws for a problem with the usual number of unknowns. Larger ones get fewer, down to a quarter.
DRAWS, USUAL_UNKNOWNS = 48, 260


class Potential(Protocol):
    """A negative log-density with its gradient, and an estimate of its Hessian."""

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]: ...

    def curvature(self, parameters: np.ndarray) -> np.ndarray: ...


def draws_for(unknowns: int) -> int:
    return int(DRAWS * np.clip((USUAL_UNKNOWNS / unknowns) ** 2, 0.25, 1))


def doublings_for(unknowns: int) -> int:
    """How often those draws may be doubled: twice up to the usual size, and never from √2 times that."""
    return int(np.clip(2 + np.floor(2 * np.log2(USUAL_UNKNOWNS / unknowns)), 0, 2))


def mean_prior(evidence: Evidence, seed: int) -> np.ndarray:
    """The covariance (N, N) of the unknowns, averaged over the envelopes and sizes that the `evidence` allows."""
    count = draws_for(len(evidence.estimates.noise))
    chain = explore(evidence, evidence.best().parameters, count, np.random.default_rng(seed))
    return sum(map(evidence.prior, chain), np.zeros(1)) / count


def explore(potential: Potential, start: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The first `count` draws (count, P) of a `walk`."""
    return np.array(list(itertools.islice(walk(potential, start, count, rng), count)))


def walk(
    potential: Potential, start: np.ndarray, count: int, rng: np.random.Generator, others: Sequence[np.ndarray] = ()
) -> Iterator[np.ndarray]:
    """Draws (P,) without end, after a warm-up a third as long as `count`. It also jumps to and from `others` modes."""
    warmup, log_step = max(count // 3, 2 * REFRESHES), np.log(FIRST_STEP)
    position, state, curvatures = start, potential(start), []
    for number in itertools.count(-warmup):
        if number + warmup in np.arange(REFRESHES + 1) * (warmup // (REFRESHES + 1)):
            curvatures.append(potential.curvature(position))
            root = np.linalg.inv(np.linalg.cholesky(np.mean(curvatures, axis=0)))
        step = np.exp(log_step) * rng.uniform(0.7, 1.3)
        proposal, new_state, chance = _trajectory(potential, position, state, step * root, rng)
        if position is start and number < 0 and new_state[0] - state[0] < len(start):
            # Leaving the mode in many dimensions is nearly always refused, and warm-up needs no balance.
            position, state = proposal, new_state
            continue
        if rng.random() < chance:
            position, state = proposal, new_state
        if number < 0:
            log_step += (chance - TARGET_ACCEPTANCE) / np.sqrt(number + warmup + 2)
        else:
            for other in others:
                position, state = _jumped(potential, position, state, (start, other), rng)
            yield position


def _jumped(
    potential: Callable[[np.ndarray], tuple[float, np.ndarray]],
    position: np.ndarray,
    state: tuple[float, np.ndarray],
    modes: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, tuple[float, np.ndarray]]:
    """A Metropolis step from the nearer of two `modes` to the same place beside the other, which is its own reverse."""
    apart, threshold = modes[1] - modes[0], np.log(rng.random())
    ahead = (position - (modes[0] + modes[1]) / 2) @ apart
    if abs(ahead) >= apart @ apart:
        return position, state
    proposal = position - np.sign(ahead) * apart
    new_state = potential(proposal)
    return (proposal, new_state) if threshold < state[0] - new_state[0] else (position, state)


def _trajectory(
    potential: Callable[[np.ndarray], tuple[float, np.ndarray]],
    position: np.ndarray,
    state: tuple[float, np.ndarray],
    stride: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, tuple[float, np.ndarray], float]:
    """Leapfrog steps of the size and shape `stride`: where they end, the state there, and the chance to accept it."""
    momentum = rng.standard_normal(len(position))
    energy = state[0] + 0.5 * momentum @ momentum
    for _ in range(LEAPS):
        momentum = momentum - 0.5 * stride @ state[1]
        position = position + momentum @ stride
        state = potential(position)
        momentum = momentum - 0.5 * stride @ state[1]
    return position, state, float(np.exp(np.minimum(energy - state[0] - 0.5 * momentum @ momentum, 0)))


def log_bayes_factor(under_first: np.ndarray, under_second: np.ndarray) -> float:
    """Of the second model over the first, by Bennett's acceptance ratio.

    The arguments are the log-likelihood ratio, second over first, at equally many draws from each model's posterior.
    """

    def imbalance(log_factor: float) -> float:
        ahead, behind = -np.logaddexp(0, log_factor - under_first), -np.logaddexp(0, under_second - log_factor)
        return float(np.logaddexp.reduce(ahead) - np.logaddexp.reduce(behind))

    both = np.r_[under_first, under_second]
    return float(brentq(imbalance, both.min() - 1, both.max() + 1))


def chance_of_second(prior_chance: float, log_factor: float) -> float:
    return float(expit(log_factor + np.log(prior_chance / (1 - prior_chance))))
