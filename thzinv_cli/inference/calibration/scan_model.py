"""A delay scan as a ptychogram: one waveform, seen at every delay through one channel of the bench.

At the delay d, with F = 1 + g Σ c_Ω exp(iΩd) Ẽ_c(ω − Ω) / Ẽ_c(ω) as in `optics/encoding.py`,

    ratio = |F|² + v · |∂F/∂d|².

Each step has its own jitter and gain. It is the mean of shots whose arrival times have the variance v, which gives
the second term. It also smooths the waveform; the part of that which all steps share is left in the c_Ω.

A constant field cannot be told from a change of the probe's level together with a turn of the coupling's phase. So the
constant tone is whatever makes the field average to zero where the scan is quiet.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Readout
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.encoding import bin_centres, path_slopes, tone_response

# The waveform repeats after this many times the stretch of it that the scan sees.
PERIOD = 1.15


@dataclass(frozen=True)
class Scan:
    """One channel's mean `ratio` (D, B) at each of `delays_ps`, with the noise of a mean of `shots` (D,) records."""

    delays_ps: np.ndarray
    ratio: np.ndarray
    shots: np.ndarray

    def __getitem__(self, steps: np.ndarray) -> "Scan":
        return Scan(self.delays_ps[steps], self.ratio[steps], self.shots[steps])


@dataclass(frozen=True)
class Slots:
    """Where each kind of unknown is in the vector x. `blur` is a step's v less the `common_blur`."""

    bench: np.ndarray
    waveform: np.ndarray
    common_blur: np.ndarray
    jitter: np.ndarray
    gain: np.ndarray
    blur: np.ndarray

    @classmethod
    def of(cls, changes: int, tones: int, steps: int) -> "Slots":
        ends = np.cumsum([changes, 2 * tones, 1, steps, steps, steps])
        return cls(*np.split(np.arange(ends[-1]), ends[:-1]))

    @property
    def size(self) -> int:
        return int(self.blur[-1]) + 1

    @property
    def others(self) -> np.ndarray:
        """All but the waveform."""
        return np.r_[self.bench, self.common_blur[0] : self.size]

    @property
    def shared(self) -> int:
        """How many unknowns all steps share. They come first."""
        return int(self.jitter[0])

    def own(self, step: int) -> np.ndarray:
        return np.array([self.jitter[step], self.gain[step], self.blur[step]])


def tone_spacing(window_ps: np.ndarray, delays_ps: np.ndarray) -> float:
    return float(2 * np.pi / (PERIOD * (np.ptp(window_ps) + np.ptp(delays_ps))))


class ScanModel:
    """The bench is `start`, moved by some amount of each of `changes`. `readout` holds the scanned channel alone."""

    def __init__(
        self,
        readout: Readout,
        scan: Scan,
        start: Bench,
        changes: Changes,
        *,
        tones: int,
        resolution_nm: float,
    ):
        self.track, self.bins = readout.tracks[0], readout.bins[0]
        self.start, self.changes, self.resolution_nm = start, changes, resolution_nm
        self.delays_ps = scan.delays_ps - scan.delays_ps.mean()
        self.centres = bin_centres(self.track.probe, self.bins)
        window = start.dispersion.delay(self.centres)
        self.spacing, self.tones = tone_spacing(window, scan.delays_ps), tones
        self.frequencies = self.spacing * np.arange(-self.tones, self.tones + 1)
        self.slots = Slots.of(len(changes), self.tones, len(scan.delays_ps))
        self.path_changes = start.path_changes(changes, 0)
        signal = np.abs(scan.ratio - np.median(scan.ratio, axis=0))
        quiet, rising = signal <= np.median(signal, axis=0), 1j * self.frequencies[tones + 1 :]
        baseline = np.sum(
            np.exp(np.outer(self.delays_ps, rising)) * (quiet @ np.exp(-np.outer(window, rising))), axis=0
        )
        self._constant = -2 * np.r_[baseline.real, -baseline.imag] / quiet.sum()

    def spectrum(self, waveform: np.ndarray) -> np.ndarray:
        """The c_Ω (..., 2·tones + 1) from the real and the imaginary parts of the positive tones."""
        real, imag = np.split(waveform, 2, axis=-1)
        constant = (waveform @ self._constant)[..., None]
        return np.concatenate([(real - 1j * imag)[..., ::-1], constant, real + 1j * imag], axis=-1)

    def by_waveform(self, by_tone: np.ndarray) -> np.ndarray:
        """Derivatives of the real part of something, from those of the whole by each c_Ω."""
        down, constant, up = (
            by_tone[..., self.tones - 1 :: -1],
            by_tone[..., self.tones, None],
            by_tone[..., self.tones + 1 :],
        )
        return np.concatenate([up.real + down.real, down.imag - up.imag], axis=-1) + constant.real * self._constant

    def predict(self, x: np.ndarray) -> "Prediction":
        bench = self.start.moved(self.changes, x[self.slots.bench])
        response = (
            self.track.coupling
            * tone_response(
                self.track.probe,
                bench.dispersion,
                self.bins,
                spacing=self.spacing,
                tones=self.tones,
                resolution_nm=self.resolution_nm,
                path=bench.path(0),
            )[0]
        )
        return self.predict_on(bench, response, x)

    def predict_on(self, bench: Bench, response: np.ndarray, x: np.ndarray) -> "Prediction":
        """For an x whose bench, and its `response` to each tone, are known already."""
        slots, tones = self.slots, self.spectrum(x[self.slots.waveform])
        arrivals = np.exp(1j * np.outer(self.delays_ps + x[slots.jitter], self.frequencies))
        strength, smoothing = 1 + x[slots.gain, None], 1 - np.outer(x[slots.blur], self.frequencies**2 / 2)
        spectra = tones * arrivals * strength * smoothing
        field, rate = 1 + spectra @ response.T, (1j * self.frequencies * spectra) @ response.T
        variance = (x[slots.common_blur] + x[slots.blur])[:, None]
        return Prediction(self, bench, response, tones, arrivals, strength, smoothing, variance, field, rate)


@dataclass(frozen=True)
class Prediction:
    """The model at one x. `field` is F and `rate` is ∂F/∂d, (D, B); the other arrays are the factors of F."""

    model: ScanModel
    bench: Bench
    response: np.ndarray
    tones: np.ndarray
    arrivals: np.ndarray
    strength: np.ndarray
    smoothing: np.ndarray
    variance: np.ndarray
    field: np.ndarray
    rate: np.ndarray

    @property
    def ratio(self) -> np.ndarray:
        return np.abs(self.field) ** 2 + self.variance * np.abs(self.rate) ** 2

    @property
    def spectra(self) -> np.ndarray:
        """(D, 2·tones + 1): each step's c_Ω."""
        return self.tones * self.arrivals * self.strength * self.smoothing

    def bench_slopes(self) -> np.ndarray:
        """∂ratio/∂(the bench's unknowns), (D, B, K), without the small second term."""
        model = self.model
        slopes = path_slopes(self.response, self.spectra, model.centres, model.spacing, model.path_changes)
        slopes *= 2 * self.field.conj().astype(np.complex64)[..., None]
        return slopes.real

    def bench_slopes_against(self, weights: np.ndarray) -> np.ndarray:
        """(K,): `bench_slopes` summed over the bins, each for its own spectrum in `weights` (B, 2·tones + 1)."""
        model = self.model
        flat = np.ones((1, len(model.frequencies)))
        slopes = path_slopes(self.response * weights, flat, model.centres, model.spacing, model.path_changes)
        return slopes[0].real.sum(axis=0)

    def pull_on_waveform(self, force: np.ndarray) -> np.ndarray:
        """Jᵀ · force for `force` (D, B), where J = ∂ratio/∂(the waveform)."""
        rates = 1j * self.model.frequencies
        by_spectrum = (force * self.field.conj()) @ self.response
        by_spectrum += (force * self.variance * self.rate.conj()) @ self.response * rates
        return self.model.by_waveform(2 * np.sum(by_spectrum * self.arrivals * self.strength * self.smoothing, axis=0))

    def step_slopes(self, step: int) -> np.ndarray:
        """∂ratio/∂(the waveform, the common blur, and this step's jitter, gain and blur): (B, 2·tones + 4)."""
        frequencies, rate = self.model.frequencies, self.rate[step, :, None]
        by_spectrum = self.response * (
            2 * self.field[step, :, None].conj() + rate.conj() * (2j * self.variance[step] * frequencies)
        )
        moved, strength, smoothing = self.tones * self.arrivals[step], self.strength[step], self.smoothing[step]
        own = moved * [1j * frequencies * strength * smoothing, smoothing, -strength * frequencies**2 / 2]
        by_own = (by_spectrum @ own.T).real + np.abs(rate) ** 2 * [0, 0, 1]
        by_tone = by_spectrum * (self.arrivals[step] * strength * smoothing)
        return np.hstack([self.model.by_waveform(by_tone), np.abs(rate) ** 2, by_own])
