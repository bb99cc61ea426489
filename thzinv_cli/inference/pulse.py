"""The waveform that a run's shots share, and how it is moved in time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from math import factorial

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.model import single

# A delay is the nearest of so many places in a time step, and a Taylor series of this order for the rest.
PLACES, ORDER = 4, 3
# However noisy the shots, shapes of the delayed pulse are kept down to this share of the first.
FAINTEST_SHAPE = 1e-4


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
        return _from_series(self.series(np.inf), self.step_ps, delays_ps)

    def placed(self, placing: np.ndarray) -> np.ndarray:
        """(S, T): at each scale and delay of `placing` (S, 2)."""
        return placing[:, :1] * self.at(placing[:, 1])[0]

    def series(self, reach_ps: float) -> np.ndarray:
        """(ORDER + 1, places, T): the Taylor coefficients in τ, at places from +`reach_ps` to −`reach_ps`."""
        middle = PLACES * (len(self.values) + self.margin)
        reach = int(min(np.ceil(reach_ps * PLACES / self.step_ps), PLACES * (len(self.values) - self.margin)))
        return self._series[:, middle - reach : middle + reach + 1]

    def moved(self, rows: np.ndarray, delay_ps: float) -> np.ndarray:
        """Other waveforms (..., T + 2·margin) on this grid, delayed and cut to the result's: (..., T)."""
        return self.mover(rows)(delay_ps)

    def mover(self, rows: np.ndarray) -> Callable[[float], np.ndarray]:
        """`moved` as a function of the delay, for `rows` that are moved many times."""
        spectra = lru_cache(1)(partial(np.fft.rfft, rows))

        def moved(delay_ps: float) -> np.ndarray:
            size, ramps = _ramps(rows.shape[-1], np.asarray(delay_ps / self.step_ps))
            whole = np.fft.irfft(spectra(size) * ramps.astype(spectra(size).dtype), size)
            return whole[..., self.margin : self.margin + self.times]

        return moved

    def mixed(self, rows: np.ndarray, scales: np.ndarray, delays_ps: np.ndarray) -> np.ndarray:
        """The mean of `rows` that are scaled and `moved` in each of these ways."""
        size, ramps = _ramps(rows.shape[-1], delays_ps / self.step_ps)
        whole = np.fft.irfft(np.fft.rfft(rows, size) * (scales @ ramps) / len(scales), size)
        return whole[..., self.margin : self.margin + self.times]

    @cached_property
    def _series(self) -> np.ndarray:
        """(ORDER + 1, places, T): the Taylor coefficients in τ of the window that begins at each place."""
        padded = np.pad(self.values, len(self.values))
        by_delay = -2j * np.pi * np.fft.rfftfreq(len(padded), self.step_ps)
        spectra = [np.fft.rfft(padded) * by_delay**order / factorial(order) for order in range(ORDER + 1)]
        fine = PLACES * np.fft.irfft(spectra, PLACES * len(padded))
        return np.lib.stride_tricks.sliding_window_view(fine, PLACES * (self.times - 1) + 1, axis=1)[..., ::PLACES]


@dataclass(frozen=True)
class PulseShapes:
    """A pulse at small delays, as amounts of orthonormal `shapes` (K, T). `series` is theirs, as in `Pulse.series`."""

    shapes: np.ndarray
    series: np.ndarray
    step_ps: float

    @classmethod
    def of(cls, pulse: Pulse, reach_ps: float, missed: float) -> "PulseShapes":
        """For delays up to `reach_ps`. At each, about `missed` of the pulse's norm may be left out."""
        series = pulse.series(max(reach_ps, pulse.step_ps))
        sampled = series[0, :: PLACES // 2 if series.shape[1] > 4 * PLACES + 1 else 1]
        _, sizes, shapes = svd(sampled)
        shapes = shapes[: max(np.sum(sizes > min(missed, FAINTEST_SHAPE * sizes[0])), 1)]
        return cls(shapes, single(np.ascontiguousarray(series) @ shapes.T), pulse.step_ps)

    @property
    def reach_ps(self) -> float:
        return self.series.shape[1] // 2 * self.step_ps / PLACES

    def at(self, delays_ps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amounts and their derivative by the delay, each (S, K)."""
        return _from_series(self.series, self.step_ps, delays_ps)


def _from_series(series: np.ndarray, step_ps: float, delays_ps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spacing, reach = step_ps / PLACES, series.shape[1] // 2
    place = np.fmin(np.fmax(delays_ps / spacing, -reach), reach)
    nearest = np.rint(place)
    rest = ((place - nearest) * spacing)[:, None]
    terms = series[:, reach - nearest.astype(int)]
    value, slope = terms[-1] * rest + terms[-2], terms[-1]
    for term in terms[-3::-1]:
        value, slope = value * rest + term, slope * rest + value
    return value, slope


def delayed(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Band-limited `rows` (..., T), zero outside, moved later by `steps` (...) samples."""
    size, ramps = _ramps(rows.shape[-1], steps)
    spectra = np.fft.rfft(rows, size)
    return np.fft.irfft(spectra * ramps.astype(spectra.dtype), size)[..., : rows.shape[-1]]


def delayed_sum(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(T,): the sum of `rows` (n, T) that are `delayed`."""
    size, ramps = _ramps(rows.shape[-1], steps)
    return np.fft.irfft(np.sum(np.fft.rfft(rows, size) * ramps, axis=0), size)[: rows.shape[-1]]


def _ramps(length: int, steps: np.ndarray) -> tuple[int, np.ndarray]:
    """A padded size at which nothing wraps around, and the factors of each delay on a spectrum of that size."""
    steps = np.clip(steps, -length, length)
    size = 64 * int(np.ceil((length + np.abs(steps).max(initial=0) + 8) / 64))
    return size, np.exp(-2j * np.pi * steps[..., None] * np.fft.rfftfreq(size))
