"""What a run's usual shot looks like, so that the others can be listed."""

from dataclasses import dataclass

import numpy as np

FEWEST_SHOTS = 16
UNUSUAL_DEVIATION = 6.0


@dataclass(frozen=True)
class Typical:
    """The `median` waveform (T,) and the `scatter` (T,) about it, which is infinite where nothing can be judged.

    `strength` is the median and the scatter of the waveforms' norms. Timing jitter does not blur that.
    """

    median: np.ndarray
    scatter: np.ndarray
    strength: np.ndarray

    @classmethod
    def of(cls, modulation: np.ndarray, trusted: np.ndarray) -> "Typical":
        median, scatter = _median_and_scatter(modulation)
        # At an extremum the jitter shows only in second order, with long tails, so its neighbours' scatter counts.
        scatter = np.max([np.roll(scatter, by) for by in range(-3, 4)], axis=0)
        scatter = np.where(trusted, scatter, np.inf)
        return cls(median, scatter, np.array(_median_and_scatter(_norm(modulation, scatter))))

    def unusual(self, modulation: np.ndarray) -> np.ndarray:
        shape = np.any(np.abs(modulation - self.median) > UNUSUAL_DEVIATION * self.scatter, axis=1)
        return shape | (
            np.abs(_norm(modulation, self.scatter) - self.strength[0]) > UNUSUAL_DEVIATION * self.strength[1]
        )


def outliers(values: np.ndarray) -> np.ndarray:
    """The rows of `values` (S, N) that stand far from the others in any column."""
    median, scatter = _median_and_scatter(values)
    return np.any(np.abs(values - median) > UNUSUAL_DEVIATION * scatter, axis=1)


def _norm(modulation: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(modulation) @ np.isfinite(scatter))


def _median_and_scatter(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    median = np.median(values, axis=0)
    scatter = np.quantile(np.abs(values - median), 0.8, axis=0) / 1.28 * (1 + 5 / len(values))
    return median, np.where((scatter > 0) & (len(values) >= FEWEST_SHOTS), scatter, np.inf)
