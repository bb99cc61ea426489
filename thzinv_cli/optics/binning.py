"""Summing neighbouring pixels. Sums keep the noise independent, which interpolation would not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Bins:
    """Runs of pixels: `starts` (B,) are their first pixels, and only pixels that are `used` (P,) count."""

    starts: np.ndarray
    used: np.ndarray

    @classmethod
    def along(cls, coordinate: np.ndarray, width: float, used: np.ndarray) -> "Bins":
        """Bins of `width` in a coordinate that is monotonic over the used pixels. None is empty."""
        pixels = np.flatnonzero(used)
        cell = np.floor(coordinate[pixels] / width + 0.5)
        return cls(pixels[np.r_[True, np.diff(cell) != 0]], used)

    @classmethod
    def about(cls, count: int, used: np.ndarray) -> "Bins":
        """About `count` bins with equal numbers of pixels. None reaches across a gap wider than itself."""
        pixels = np.flatnonzero(used)
        size = max(round(len(pixels) / count), 1)
        stretches = np.split(pixels, np.flatnonzero(np.diff(pixels) > size + 1) + 1)
        return cls(np.concatenate([stretch[::size] for stretch in stretches]), used)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def of_pixel(self) -> np.ndarray:
        """The bin of each pixel; meaningful for the used ones."""
        return np.maximum(np.searchsorted(self.starts, np.arange(len(self.used)), side="right") - 1, 0)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """(..., P) to (..., B)."""
        return np.add.reduceat(np.where(self.used, values, 0), self.starts, axis=-1)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.sum(values * weights) / self.sum(weights)
