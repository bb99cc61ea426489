"""The mean probe of one channel: its spectrum on the detector, and the complex field that follows from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.fourier import angular_frequency, inverse_matrix

LIT_LEVEL = 0.01
TRUSTED_LEVEL = 0.1


def running_mean(values: np.ndarray, half_width: int) -> np.ndarray:
    kernel = np.hanning(2 * half_width + 3)[1:-1]
    return np.convolve(np.pad(values, half_width, mode="edge"), kernel / kernel.sum(), mode="valid")


def running_median(values: np.ndarray) -> np.ndarray:
    """Of seven."""
    return np.median(sliding_window_view(np.pad(values, 3, mode="reflect"), 7), axis=1)


def span(mask: np.ndarray) -> np.ndarray:
    """True from the first True of `mask` to its last."""
    return np.logical_or.accumulate(mask) & np.logical_or.accumulate(mask[::-1])[::-1]


@dataclass(frozen=True)
class Probe:
    """`wavelength_nm`, mean `counts` above the dark, and which pixels are `sound`: each (P,), in the input's order."""

    wavelength_nm: np.ndarray
    counts: np.ndarray
    sound: np.ndarray

    @cached_property
    def omega(self) -> np.ndarray:
        # The last digits depend on the units that the axis was stored in, and a Monte Carlo chain can magnify them.
        return angular_frequency(self.wavelength_nm.round(8))

    @cached_property
    def density(self) -> np.ndarray:
        """Intensity per unit ω, peak 1, bridged over faulty pixels. The pixel's width brings in the λ² Jacobian."""
        pixels = np.arange(len(self.counts))
        counts = np.interp(pixels, pixels[self.sound], self.counts[self.sound])
        density = np.maximum(running_mean(counts, len(counts) // 500), 0) / np.abs(np.gradient(self.omega))
        return density / density.max()

    @cached_property
    def lit(self) -> np.ndarray:
        """The pixels that take part in the inversion."""
        return self.sound & span(self.density > LIT_LEVEL) & (self.density > LIT_LEVEL / 4)

    @cached_property
    def bright(self) -> np.ndarray:
        """The span of pixels between the outermost at a tenth of the peak intensity."""
        return span(self.density > TRUSTED_LEVEL) & span(self.sound)

    @property
    def centroid(self) -> float:
        """The mean angular frequency of the counts."""
        return float(np.average(self.omega[self.lit], weights=np.maximum(self.counts[self.lit], 0)))

    def weight(self, omega: np.ndarray) -> np.ndarray:
        """How much any angular frequency counts in an average over the probe: √I where it is lit, and 0 elsewhere."""
        order = np.argsort(self.omega)
        return np.interp(omega, self.omega[order], np.sqrt(self.density * self.lit)[order], left=0, right=0)

    def amplitude(self, omega: np.ndarray) -> np.ndarray:
        """√I at any angular frequency. Past the lit pixels or the detector's edge, it goes on decaying as it did."""
        inside = span(self.lit)
        order = np.argsort(self.omega[inside])
        known, values = self.omega[inside][order], np.sqrt(self.density[inside][order])
        result = np.interp(omega, known, values)
        width, edge = np.ptp(known), max(len(known) // 20, 2)
        for end, inner in ((0, edge), (-1, -1 - edge)):
            beyond = np.maximum((omega - known[end]) * np.sign(known[end] - known[inner]), 0)
            rate = np.log(max(values[inner] / values[end], 1)) / abs(known[end] - known[inner])
            result *= np.exp(-rate * beyond - (beyond / (0.25 * width)) ** 2)
        return result

    def spectral_field(self, omega: np.ndarray, dispersion: GroupDelay) -> np.ndarray:
        return self.amplitude(omega) * np.exp(1j * dispersion.phase(omega))

    def synthesis(self, time_ps: np.ndarray, dispersion: GroupDelay) -> tuple[np.ndarray, np.ndarray]:
        """A grid ω (Q,) and the (T, Q) matrix that takes relative amplitudes on it to E_c(t), without its carrier."""
        low, high = self.omega[self.lit].min(), self.omega[self.lit].max()
        margin = 0.2 * (high - low)
        omega = np.arange(low - margin, high + margin, 2 * np.pi / (2.5 * np.ptp(time_ps)))
        return omega, inverse_matrix(omega - dispersion.carrier, time_ps) * self.spectral_field(omega, dispersion)

    def temporal_field(self, time_ps: np.ndarray, dispersion: GroupDelay) -> np.ndarray:
        """E_c(t) without its carrier, scaled to a peak amplitude of 1."""
        field = self.synthesis(time_ps, dispersion)[1].sum(axis=1)
        return field / np.abs(field).max()
