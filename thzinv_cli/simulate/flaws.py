"""What is wrong with a real bench. No config says any of it; the defaults are a perfect bench."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

RIPPLE_WAVES = 5
# Line-shape wings are this many times as wide as the core.
WING_WIDTH = 5


@dataclass(frozen=True)
class ArmFlaws:
    """One channel's polarisation optics and sensor.

    The coupling is off by `stray_phase_deg` and the fraction `gain_error`, and changes by `phase_slope_deg` and
    `gain_slope` over one rms width of the spectrum. The sensor has `fringes` of that depth every `fringe_period_nm`,
    moved by `fringe_phase_rad`, and `pixel_gain` rms between pixels. Its true wavelengths are `axis_error_nm` above
    those recorded.
    """

    stray_phase_deg: float = 0.0
    phase_slope_deg: float = 0.0
    gain_error: float = 0.0
    gain_slope: float = 0.0
    fringes: float = 0.0
    fringe_period_nm: float = 5.0
    pixel_gain: float = 0.0
    axis_error_nm: float = 0.0
    fringe_phase_rad: float = 0.0

    def coupling(self, widths: np.ndarray) -> np.ndarray:
        """The true coupling over the nominal one, at `widths` from the centre of the spectrum."""
        colour = 3 * np.tanh(widths / 3)
        phase = np.radians(self.stray_phase_deg + self.phase_slope_deg * colour)
        return (1 + self.gain_error) * (1 + self.gain_slope * colour) * np.exp(1j * phase)

    def sensitivity(self, wavelength_nm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """An etalon in the sensor, whose fringes deepen towards the red as silicon turns transparent."""
        middle = wavelength_nm.mean()
        turns = middle**2 / self.fringe_period_nm / wavelength_nm + rng.random()
        depth = self.fringes * (1 + 0.6 * (wavelength_nm - middle) / np.ptp(wavelength_nm))
        pixels = 1 + self.pixel_gain * rng.standard_normal(len(wavelength_nm))
        return (
            pixels * (1 - depth**2 / 4) / (1 + depth**2 / 4 - depth * np.cos(2 * np.pi * turns + self.fringe_phase_rad))
        )


@dataclass(frozen=True)
class ProbeFlaws:
    """The light that all channels share, and the spectrometer's optics.

    The spectral phase has `ripple_rad` rms of fixed ripple, with periods around `ripple_period` rad/ps. The spectrum
    was broadened by `self_phase_rad` of self-phase modulation. The line shape has the fraction `wings` in its wings,
    and the beam's pointing moves each record by `pointing_px` rms. `seed` fixes the ripple and the sensors.
    """

    ripple_rad: float = 0.0
    ripple_period: float = 30.0
    self_phase_rad: float = 0.0
    wings: float = 0.0
    pointing_px: float = 0.0
    seed: int = 0

    def ripple(self, detuning: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng([self.seed, 1])
        periods = self.ripple_period * 2 ** rng.uniform(-0.7, 0.7, RIPPLE_WAVES)
        waves = np.cos(2 * np.pi * (detuning[:, None] / periods + rng.random(RIPPLE_WAVES)))
        return self.ripple_rad * np.sqrt(2 / RIPPLE_WAVES) * waves.sum(axis=1)

    def broadened(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Detuning in rms widths, and there the intensity and phase of a Gaussian after self-phase modulation."""
        time = fft.fftfreq(4096) * 300
        spectrum = fft.fftshift(fft.ifft(np.exp(-(time**2) / 2 + 1j * self.self_phase_rad * np.exp(-(time**2)))))
        detuning, intensity = fft.fftshift(fft.fftfreq(4096)), np.abs(spectrum) ** 2
        widths = detuning / np.sqrt(np.average(detuning**2, weights=intensity))
        near = intensity > 1e-9 * intensity.max()
        return widths[near], intensity[near] / intensity.max(), np.unwrap(np.angle(spectrum[near]))
