"""What the THz pulse meets on its way: a sample, and the detection crystal.

These are written with NumPy's sign of the phase, in which a delay is exp(−iωτ) and a lossy index is n − iκ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from thzinv_cli.simulate.waveforms import Waveform

LIGHT_MM_PER_PS = 0.299792458
TIME_PS = 0.01 * np.arange(-8192, 8192)
FREQUENCY_THZ = np.maximum(np.fft.rfftfreq(len(TIME_PS), 0.01), 1e-6)
Filter = Callable[[np.ndarray], np.ndarray]


def filtered(waveform: Waveform, gain: Filter) -> Waveform:
    return _sampled(np.fft.irfft(np.fft.rfft(waveform(TIME_PS)) * gain(FREQUENCY_THZ)))


def _sampled(values: np.ndarray) -> Waveform:
    spline = CubicSpline(TIME_PS, values)
    return lambda t: spline(np.clip(t, TIME_PS[0], TIME_PS[-1]))


def layer(frequency_thz: np.ndarray, index: np.ndarray, thickness_mm: float, behind: float = 1.0) -> np.ndarray:
    """By its characteristic matrix, with all echoes: over the transmission with air in its place."""
    across = 2 * np.pi * frequency_thz * thickness_mm / LIGHT_MM_PER_PS
    forth = np.exp(-1j * across * index)
    cos, i_sin = (1 + forth**2) / 2, (1 - forth**2) / 2
    return (1 + behind) * forth / ((1 + behind) * cos + (index + behind / index) * i_sin) * np.exp(1j * across)


@dataclass(frozen=True)
class Slab:
    """A dielectric whose loss tangent grows by `loss` per THz, with one Lorentz line."""

    thickness_mm: float = 0.5
    permittivity: float = 2.4
    loss: float = 0.02
    line_thz: float = 1.4
    line_width_thz: float = 0.4
    line_strength: float = 0.02

    def index(self, f: np.ndarray) -> np.ndarray:
        line = self.line_strength * self.line_thz**2 / (self.line_thz**2 - f**2 + 1j * self.line_width_thz * f)
        # A relaxation far above the band gives that loss without breaking causality.
        relaxing = 10 * self.loss * self.permittivity * (1 / (1 + 0.1j * f) - 1)
        return np.sqrt(self.permittivity + line + relaxing)

    def __call__(self, f: np.ndarray) -> np.ndarray:
        return layer(f, self.index(f), self.thickness_mm)


@dataclass(frozen=True)
class Film:
    """A Drude film on a thick substrate."""

    sheet_s: float = 4e-3
    scattering_ps: float = 0.06
    substrate_index: float = 1.95
    thickness_mm: float = 2e-5

    def conductivity(self, f: np.ndarray) -> np.ndarray:
        """The sheet conductivity in S."""
        return self.sheet_s / (1 + 2j * np.pi * f * self.scattering_ps)

    def __call__(self, f: np.ndarray) -> np.ndarray:
        bulk = self.conductivity(f) / (1e-3 * self.thickness_mm)
        index = np.sqrt(1 - 1j * bulk / (8.8541878e-12 * 2e12 * np.pi * f))
        return layer(f, index, self.thickness_mm, self.substrate_index)


@dataclass(frozen=True)
class Plasma:
    density_per_m3: float = 3e20
    collisions_per_ps: float = 1.5
    thickness_mm: float = 5.0

    def __call__(self, f: np.ndarray) -> np.ndarray:
        plasma_thz = 8.97866e-12 * np.sqrt(self.density_per_m3)
        index = np.sqrt(1 - plasma_thz**2 / (f * (f - 0.5j * self.collisions_per_ps / np.pi)))
        return np.exp(-2j * np.pi * f * (index - 1) * self.thickness_mm / LIGHT_MM_PER_PS)


SAMPLES: dict[str, Slab | Film | Plasma] = {"slab": Slab(), "film": Film(), "plasma": Plasma()}


@dataclass(frozen=True)
class SlicedCrystal:
    """A crystal between near-crossed polarisers, with a static retardance of `bias_deg`.

    Its phonon lies at `transverse_thz` and `longitudinal_thz`. `r41_pm_per_v` is the electrons' part.
    """

    thickness_mm: float
    permittivity: float
    transverse_thz: float
    longitudinal_thz: float
    damping_thz: float
    r41_pm_per_v: float
    faust_henry: float
    probe_index: float
    group_index: float
    probe_nm: float = 780.0
    bias_deg: float = 10.0
    slices: int = 200

    def modulation(self, field_kv_per_cm: Waveform) -> Waveform:
        """The pulse and the probe cross it slice by slice. Time is the probe's, at the entrance."""
        f, step_mm = FREQUENCY_THZ, self.thickness_mm / self.slices
        phonon = self.transverse_thz**2 - f**2 + 1j * self.damping_thz * f
        index = np.sqrt(self.permittivity * (1 + (self.longitudinal_thz**2 - self.transverse_thz**2) / phonon))
        r41 = 1e-12 * self.r41_pm_per_v * (1 + self.faust_henry * self.transverse_thz**2 / phonon)
        half_step = np.exp(-1j * np.pi * f * index * step_mm / LIGHT_MM_PER_PS)
        volts_per_m, retardance = 1e5 * np.fft.rfft(field_kv_per_cm(TIME_PS)) * 2 / (1 + index), np.zeros(len(TIME_PS))
        for number in range(self.slices):
            volts_per_m = volts_per_m * half_step
            birefringence = self.probe_index**3 * np.fft.irfft(r41 * volts_per_m)
            met = TIME_PS + (number + 0.5) * step_mm * self.group_index / LIGHT_MM_PER_PS
            retardance += 2e6 * np.pi * step_mm / self.probe_nm * np.interp(met, TIME_PS, birefringence)
            volts_per_m = volts_per_m * half_step
        bias = np.radians(self.bias_deg)
        return _sampled(np.sin((bias + retardance) / 2) / np.sin(bias / 2) - 1)
