"""The run's timing and amplitude jitter, with the measurement's own noise taken out."""

import numpy as np

from thzinv_cli.inference.pooled_fit import SEEN

# Jitter is not reported if the data decide less than this share of a shot's value; the rest would be the prior's.
LEAST_MEASURED = 0.05
# A scale under this share of a pulse's may be noise that matched at some delay.
SMALL_SCALE = 0.5


def has_a_delay(scale: np.ndarray, std: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Which shots show the pulse, in a run with these `sampled` scales. A chopper leaves some without it."""
    return np.abs(scale) > np.minimum(SEEN * std, SMALL_SCALE * (sampled @ sampled) / np.abs(sampled).sum())


class Jitter:
    """Of a quantity whose `prior` standard deviation pulled each shot's estimate towards the run's.

    An estimate with the posterior variance v keeps the share g = 1 − v / prior² of the truth, and has noise g·v.
    A `false` jitter of this rms is in the values and in their errors too, but no shot can tell it from the true one.
    """

    def __init__(self, prior: float, false: float = 0.0):
        self.prior, self.false, self.count, self._sums = prior, false, 0, np.zeros(4)

    def add(self, values: np.ndarray, std: np.ndarray) -> None:
        values, variance = values.astype(float), np.maximum(std.astype(float) ** 2 - self.false**2, 0)
        kept = np.maximum(1 - variance / self.prior**2, 0)
        self.count += len(values)
        self._sums += [values.sum(), values @ values, kept @ kept, kept @ variance]

    def rms(self) -> tuple[float, float]:
        """The jitter and its standard error; NaN if the shots cannot show it."""
        total, squares, kept, noise = self._sums
        if self.count < 2 or kept < self.count * LEAST_MEASURED**2:
            return np.nan, np.nan
        scatter = (squares - total**2 / self.count) * self.count / (self.count - 1)
        variance = max(scatter - noise, 0) / kept
        error = np.hypot((variance + noise / kept) * np.sqrt(2 / (self.count - 1)), self.false**2)
        true = np.sqrt(max(float(variance) - self.false**2, 0))
        return float(true), float(np.sqrt(true**2 + error) - true)
