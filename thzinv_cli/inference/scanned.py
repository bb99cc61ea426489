"""The pulse that a delay scan saw, over all the times that its steps reach. Its constant is not measured."""

from dataclasses import dataclass

import numpy as np

# Copies are so many times closer than the samples.
FINER = 3


@dataclass(frozen=True)
class ScanPulse:
    """From the first of `span_ps` to the second, it is the sum of `tones` (2, n): a cosine and a sine for each of
    `frequencies` (n,), in rad/ps.

    The k slowest have the likelihood exp(`pull`·x − x·`information`·x / 2), where x (2k,) has their cosines first.
    """

    span_ps: np.ndarray
    frequencies: np.ndarray
    tones: np.ndarray
    information: np.ndarray
    pull: np.ndarray

    @property
    def slow_frequencies(self) -> np.ndarray:
        return self.frequencies[: len(self.pull) // 2]

    @property
    def rms(self) -> float:
        return float(np.linalg.norm(self.tones) / np.sqrt(2))

    def at(self, time_ps: np.ndarray) -> np.ndarray:
        return waves(time_ps, self.frequencies) @ self.tones.ravel()

    def copies(self, time_ps: np.ndarray) -> np.ndarray:
        """(n, T): at the evenly spaced `time_ps`, for all delays at which the scan has seen their middle.

        Beyond its span the pulse stays level.
        """
        step, count = (time_ps[1] - time_ps[0]) / FINER, FINER * (len(time_ps) - 1) + 1
        whole = np.pad(self.at(np.arange(self.span_ps[0], self.span_ps[1], step)), count // 2, mode="edge")
        return np.lib.stride_tricks.sliding_window_view(whole, count)[:, ::FINER]


def waves(time_ps: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(T, 2n): the cosines, then the sines."""
    phase = np.outer(time_ps, frequencies)
    return np.hstack([np.cos(phase), np.sin(phase)])
