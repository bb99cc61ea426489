"""The virtual bench: each shot's probe is chirped, modulated in time, transformed, blurred and counted.

Nothing here comes from `optics` or `inference`, so that a mistake in the solver's model cannot cancel itself.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft, sparse
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

from thzinv_cli.simulate.flaws import WING_WIDTH, ArmFlaws, ProbeFlaws
from thzinv_cli.simulate.wander import JITTERS, Stretch

TWO_PI_C = 2 * np.pi * 299_792.458
# Sellmeier terms (B, C in µm²) of Schott N-SF11.
SELLMEIER = ((1.73759695, 0.013188707), (0.313747346, 0.0623068142), (1.89878101, 155.23629))
BIAS, READ_NOISE, FULL_SCALE = 400.0, 7.0, 65535


@dataclass(frozen=True)
class Arm:
    """One channel. Its wavelength axis is moved by `offset_nm`."""

    gain: float = 1.0
    phase_deg: float = 0.0
    throughput: float = 1.0
    offset_nm: float = 0.0
    flaws: ArmFlaws = ArmFlaws()


@dataclass(frozen=True)
class Setup:
    """`alpha` is in ps⁻². `lobes` is the depth of the spectrum's lobes; `fluctuation` scales the probe's jitter.

    `shift_nm` moves the probe's spectrum to the red, and leaves the time of each colour as it was.
    """

    alpha: float = 14.52
    centre_nm: float = 780.0
    bandwidth_nm: float = 34.0
    lobes: float = 0.0
    pixels: int = 1024
    span_nm: float = 106.0
    photoelectrons: float = 20_000.0
    resolution_nm: float = 0.2
    fluctuation: float = 1.0
    arms: tuple[Arm, ...] = (Arm(),)
    flaws: ProbeFlaws = ProbeFlaws()
    shift_nm: float = 0.0


class Bench:
    """Times are in the frame where the centre wavelength arrives at zero."""

    def __init__(self, setup: Setup):
        self.setup = setup
        self.centre = TWO_PI_C / setup.centre_nm
        self.width = self.centre * setup.bandwidth_nm / setup.centre_nm / 2.3548
        reach = min(max(6 * self.width, 0.7 * self.centre * setup.span_nm / setup.centre_nm), 0.68 * self.centre)
        size = fft.next_fast_len(int(max(1024, 2.6 * reach**2 / (np.pi * abs(setup.alpha)))))
        self.detuning = np.linspace(-reach, reach, size, endpoint=False)
        self.time_ps = 2 * np.pi * fft.fftfreq(size, self.detuning[1] - self.detuning[0])
        delay = self.group_delay_ps(TWO_PI_C / (self.centre + self.detuning))
        self.broadened = setup.flaws.broadened() if setup.flaws.self_phase_rad else None
        mean = self._intensity(np.zeros((1, JITTERS)), 0)[0]
        phase = cumulative_trapezoid(delay, self.detuning, initial=0) + self._rough_phase(mean)
        self.chirp = np.exp(1j * phase).astype(np.complex64)
        self.wavelength_nm = [self._axis(arm) for arm in setup.arms]
        self.spectrometers = [self._spectrometer(self._axis(arm) + arm.flaws.axis_error_nm) for arm in setup.arms]
        sensors = np.random.default_rng([setup.flaws.seed, 2])
        self.sensitivities = [arm.throughput * arm.flaws.sensitivity(self._axis(arm), sensors) for arm in setup.arms]
        self.scale = setup.photoelectrons / (self.spectrometers[0] @ mean).max()
        lit = delay[mean > 0.1 * mean.max()]
        self.window_ps = (float(lit.min()), float(lit.max()))

    def group_delay_ps(self, wavelength_nm: np.ndarray) -> np.ndarray:
        """That of SF11 glass to all orders, scaled to the chirp rate; a negative rate mirrors it."""

        def group_index(omega: np.ndarray) -> np.ndarray:
            def wavenumber(at: np.ndarray) -> np.ndarray:
                square = (TWO_PI_C / at / 1000) ** 2
                return at * np.sqrt(1 + sum(b * square / (square - c) for b, c in SELLMEIER))

            return wavenumber(omega + 0.5) - wavenumber(omega - 0.5)

        before, at, after = group_index(self.centre + np.array([-1.0, 0, 1]))
        return (group_index(TWO_PI_C / wavelength_nm) - at) / (after - before) / self.setup.alpha

    def coupling(self, arm: Arm, detuning: np.ndarray) -> np.ndarray:
        """The true g of an arm."""
        return arm.gain * np.exp(1j * np.radians(arm.phase_deg)) * arm.flaws.coupling(detuning / self.width)

    def light(
        self,
        modulation: np.ndarray,
        rng: np.random.Generator,
        *,
        drift: float | np.ndarray = 0.0,
        slow: Stretch | None = None,
    ) -> list[np.ndarray]:
        """Each arm's expected photoelectrons (S, P) for `modulation` (S, N) on `time_ps`.

        `drift` is a relative change of the probe's intensity: one number, or one for each of `detuning`. `slow` is
        where it has wandered to.
        """
        draws = rng.standard_normal((len(modulation), JITTERS)) + (slow.jitters if slow else 0)
        intensity = (
            (1 + drift)
            * (1 + (slow.change if slow else 0))
            * self._intensity(self.setup.fluctuation * draws, self.setup.shift_nm)
        )
        probe = np.sqrt(intensity, dtype=np.float32) * self.chirp
        written = fft.ifft(fft.fft(probe) * modulation.astype(np.float32))
        pointing = self.setup.flaws.pointing_px
        moved = pointing * rng.standard_normal((len(modulation), 1)) if pointing else 0
        arms = []
        for arm, spectrometer, sensitivity in zip(self.setup.arms, self.spectrometers, self.sensitivities, strict=True):
            spectrum = np.abs(probe + self.coupling(arm, self.detuning).astype(np.complex64) * written) ** 2
            image = (spectrometer @ spectrum.T).T
            arms.append(self.scale * sensitivity * np.maximum(image + moved * np.gradient(image, axis=1), 0))
        return arms

    def record(
        self,
        modulation: np.ndarray,
        rng: np.random.Generator,
        *,
        drift: float | np.ndarray = 0.0,
        slow: Stretch | None = None,
    ) -> list[np.ndarray]:
        return [self.count(light, rng) for light in self.light(modulation, rng, drift=drift, slow=slow)]

    @staticmethod
    def count(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """An EMCCD: Poisson electrons through a gain register, which doubles their variance, then read noise."""
        signal = rng.standard_gamma(rng.poisson(light)) + BIAS + READ_NOISE * rng.standard_normal(light.shape)
        return np.clip(np.rint(signal), 0, FULL_SCALE).astype(np.uint16)

    def _rough_phase(self, intensity: np.ndarray) -> np.ndarray:
        """The flaws' phase without its smooth part, so that the bench keeps the group delay that it is said to have."""
        phase = self.setup.flaws.ripple(self.detuning)
        if self.broadened:
            phase += np.interp(self.detuning / self.width, self.broadened[0], self.broadened[2])
        ends = TWO_PI_C / self._axis(self.setup.arms[0])[[-1, 0]] - self.centre
        seen = (intensity > 0.01 * intensity.max()) & (self.detuning > ends[0]) & (self.detuning < ends[1])
        smooth = Polynomial.fit(self.detuning[seen], phase[seen], 4, w=intensity[seen] ** 0.25)
        return phase - smooth(np.clip(self.detuning, *self.detuning[seen][[0, -1]]))

    def _axis(self, arm: Arm) -> np.ndarray:
        place = np.linspace(-0.5, 0.5, self.setup.pixels)
        return self.setup.centre_nm + arm.offset_nm + self.setup.span_nm * (place - 0.02 * place**2)

    def _spectrometer(self, axis: np.ndarray) -> sparse.csr_array:
        core, wings = self._blur(axis, self.setup.resolution_nm), self.setup.flaws.wings
        return (1 - wings) * core + wings * self._blur(axis, WING_WIDTH * self.setup.resolution_nm) if wings else core

    def _blur(self, axis: np.ndarray, resolution_nm: float) -> sparse.csr_array:
        """From the intensity on the ω grid to pixels: a Gaussian line shape, integrated between each pixel's edges.

        The intensity is first refined by band-limited interpolation, so the matrix is built on a finer grid.
        """
        edges = np.r_[1.5 * axis[0] - 0.5 * axis[1], (axis[1:] + axis[:-1]) / 2, 1.5 * axis[-1] - 0.5 * axis[-2]]
        size, refine = len(self.detuning), 8
        place = np.arange(3 * refine, (size - 4) * refine) / refine
        wavelength = TWO_PI_C / (self.centre + np.interp(place, np.arange(size), self.detuning))
        sigma = max(resolution_nm / 2.3548, np.abs(np.diff(wavelength))[wavelength[1:] < edges[-1]].max())
        reach = int(5 * sigma / np.diff(axis).min()) + 2
        pixel = np.searchsorted(edges, wavelength)[:, None] + np.arange(-reach, reach)
        fine, column = np.nonzero((pixel >= 0) & (pixel < len(axis)))
        pixel = pixel[fine, column]
        share = ndtr((edges[pixel + 1] - wavelength[fine]) / sigma) - ndtr((edges[pixel] - wavelength[fine]) / sigma)
        blur = sparse.csr_array((share, (pixel, fine)), shape=(len(axis), len(place)))
        taps, fraction = np.arange(-3, 5), place % 1
        lagrange = np.array([np.prod([(fraction - m) / (j - m) for m in taps if m != j], axis=0) for j in taps])
        where = np.tile(np.arange(len(place)), len(taps)), (place.astype(int) + taps[:, None]).ravel()
        return sparse.csr_array(blur @ sparse.csr_array((lagrange.ravel(), where), shape=(len(place), size)))

    def _intensity(self, draws: np.ndarray, shift_nm: float) -> np.ndarray:
        """Probe spectra whose energy, centre, width and two ripples vary with the standard normal `draws` (S, 7)."""
        energy, centre, width, *ripples = draws.T[:, :, None].astype(np.float32)
        detuning = self.detuning + self.centre * shift_nm / self.setup.centre_nm
        x = ((detuning / self.width).astype(np.float32) - 0.01 * centre) / (1 + 0.005 * width)
        shape = np.interp(x, *self.broadened[:2], left=0, right=0) if self.broadened else np.exp(-0.5 * x**2)
        shape = shape * (1 + 0.1 * np.tanh(x)) * (1 + self.setup.lobes * np.cos(6.5 * x + 0.6))
        ripple = sum(a * np.cos(n * x) + b * np.sin(n * x) for n, a, b in ((3.1, *ripples[:2]), (7.3, *ripples[2:])))
        return shape * np.exp(0.02 * energy + 0.002 * ripple)
