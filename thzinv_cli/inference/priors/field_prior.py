"""The prior on the modulation u = k·E, and on k."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

SUPER_GAUSSIAN_ORDER = 8


@dataclass(frozen=True)
class ScalePrior:
    """p(k) ∝ exp(−|(k − middle) / half-width|⁸): flat between `low` and `high`, with soft edges."""

    low: float = 0.1
    high: float = 0.2

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def log_density(self, k: np.ndarray) -> np.ndarray:
        return -((2 * (k - self.middle) / (self.high - self.low)) ** SUPER_GAUSSIAN_ORDER)

    def slope(self, k: np.ndarray) -> np.ndarray:
        half = (self.high - self.low) / 2
        return -SUPER_GAUSSIAN_ORDER / half * ((k - self.middle) / half) ** (SUPER_GAUSSIAN_ORDER - 1)

    @cached_property
    def grid(self) -> np.ndarray:
        """The values over which k is integrated."""
        margin = 0.4 * (self.high - self.low)
        return np.linspace(max(self.low - margin, self.low / 2), self.high + margin, 160)

    def posterior(self, log_likelihood: np.ndarray) -> np.ndarray:
        """Probabilities (..., G) on the grid."""
        log = log_likelihood + self.log_density(self.grid)
        density = np.exp(np.maximum(log - log.max(axis=-1, keepdims=True), -60))
        return density / density.sum(axis=-1, keepdims=True)

    def given_data(self, x: np.ndarray, strengths: np.ndarray, precision: np.ndarray | float) -> np.ndarray:
        """p(k | shot), (S, G), with the field integrated out under the linearised model.

        `x` (S, R) is the mode under the prior `precision`, along directions where the data's is `strengths` (R,).
        """
        trial = (self.middle / self.grid) ** 2
        information = (x * (strengths + np.asarray(precision)[..., None])) ** 2
        fit = information @ (1 / (strengths[:, None] + trial) - 1 / (strengths[:, None] + 1))
        return self.posterior(0.5 * (fit - np.log1p(strengths[:, None] / trial).sum(axis=0)))


@dataclass(frozen=True)
class FieldPrior:
    """u = basis · z, (T, R), with z standard normal when k is at the middle of its range.

    If `scales_with_k`, u's prior grows with k and the data weigh in on k. Otherwise u's size was learned, and k only
    converts u to E. `remainder` (T,) is the variance that truncating the basis left out. `drift` (B, D) holds further
    probe modes, for a probe that changed between the references and the shots. `variation` (T, V) is a root of the
    covariance with which the run's shots vary, if that is known.
    """

    basis: np.ndarray
    remainder: np.ndarray
    drift: np.ndarray
    scale: ScalePrior
    scales_with_k: bool
    variation: np.ndarray | None = None


def squared_exponential(time_ps: np.ndarray, length_ps: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((time_ps[:, None] - time_ps) ** 2 / length_ps**2, 120))


def truncated_basis(covariance: np.ndarray, *, smallest: float) -> tuple[np.ndarray, np.ndarray]:
    """A (T, R) square root of `covariance` without eigenvalues under `smallest`, and the variance (T,) left out."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values >= min(smallest, values[-8:][0], 0.01 * values[-1])
    basis = (vectors[:, keep] * np.sqrt(np.maximum(values[keep], 0)))[:, ::-1]
    return np.ascontiguousarray(basis), np.maximum(np.diag(covariance) - np.sum(basis**2, axis=1), 0)
