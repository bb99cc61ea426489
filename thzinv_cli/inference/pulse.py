"""The waveform that a run's shots share, and how it is moved in time."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

# A delay is the nearest of so many places in a time step, and a Taylor series of this order for the rest.
PLACES, ORDER = 4, 3


@dataclass(frozen=True)
class Pulse:
    """`values` (T + 2·margin,) extend the result's time grid by `margin` steps at each end, and are zero beyond."""

    values: np.ndarray
    step_ps: float
    margin: int

    @property
    def times(self) -> int:
        return len(self.values) - 2 * self.margin

    def at(self, delays_ps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """m(t − τ) and its derivative by τ, each (S, T), for `delays_ps` τ (S,)."""
        spacing, reach = self.step_ps / PLACES, PLACES * (len(self.values) - self.margin)
        place = np.clip(np.nan_to_num(delays_ps) / spacing, -reach, reach)
        nearest = np.rint(place)
        rest = ((place - nearest) * spacing)[:, None]
        terms = self._series[:, PLACES * (len(self.values) + self.margin) - nearest.astype(int)]
        value, slope = terms[-1], np.zeros_like(terms[-1])
        for term in terms[-2::-1]:
            value, slope = value * rest + term, slope * rest + value
        return value, slope

    def moved(self, rows: np.ndarray, delay_ps: float) -> np.ndarray:
        """Other waveforms (..., T + 2·margin) on this grid, delayed and cut to the result's: (..., T)."""
        return delayed(rows, np.asarray(delay_ps / self.step_ps))[..., self.margin : self.margin + self.times]

    @cached_property
    def _series(self) -> np.ndarray:
        """(ORDER + 1, places, T): the Taylor coefficients in τ of the window that begins at each place."""
        padded = np.pad(self.values, len(self.values))
        by_delay = -2j * np.pi * np.fft.rfftfreq(len(padded), self.step_ps)
        spectra = [np.fft.rfft(padded) * by_delay**order / factorial(order) for order in range(ORDER + 1)]
        fine = PLACES * np.fft.irfft(spectra, PLACES * len(padded))
        return np.lib.stride_tricks.sliding_window_view(fine, PLACES * (self.times - 1) + 1, axis=1)[..., ::PLACES]


def delayed(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Band-limited `rows` (..., T), zero outside, moved later by `steps` (...) samples."""
    length = rows.shape[-1]
    steps = np.clip(steps, -length, length)
    size = 64 * int(np.ceil((length + np.abs(steps).max(initial=0) + 8) / 64))
    ramp = np.exp(-2j * np.pi * steps[..., None] * np.fft.rfftfreq(size))
    return np.fft.irfft(np.fft.rfft(rows, size) * ramp, size)[..., :length]
