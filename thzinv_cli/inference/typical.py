"""What a run's usual shot looks like, so that the others can be listed."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

FEWEST_SHOTS = 16
UNUSUAL_DEVIATION = 6.0


@dataclass(frozen=True)
class Typical:
    """The `median` waveform (T,) and the `scatter` (T,) about it, which is infinite where nothing can be judged."""

    median: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, modulation: np.ndarray, trusted: np.ndarray) -> "Typical":
        median = np.median(modulation, axis=0)
        scatter = maximum_filter1d(np.quantile(np.abs(modulation - median), 0.8, axis=0) / 1.28, 7)
        judged = trusted & (len(modulation) >= FEWEST_SHOTS) & (scatter > 0)
        return cls(median, np.where(judged, scatter * (1 + 5 / len(modulation)), np.inf))

    def unusual(self, modulation: np.ndarray) -> np.ndarray:
        return np.any(np.abs(modulation - self.median) > UNUSUAL_DEVIATION * self.scatter, axis=1)
