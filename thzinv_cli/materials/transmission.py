"""The complex transmission T(f) = S(f) / R(f) of two windowed traces, with its correlated errors.

To first order an error of the traces changes ln T by δS/S − δR/R, so what they share largely cancels. A delay gives a
positive phase.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.bands.spectral import known_band, spectral_bands
from thzinv_cli.inference.bands.spread import Band, Spread, normal_quantile
from thzinv_cli.materials.traces import Trace, Window, common_window
from thzinv_cli.optics.fourier import transform_matrix

# What lies beyond the window is judged by what its last stretches changed: these are the shares that are left of it.
SHORTER = ((1.0, 0.55), (1.0, 0.75), (0.65, 1.0))
# Frequencies lie so many times closer than the window resolves.
OVERSAMPLING = 4
# The trusted band is where the phase is known at this credible level, whichever level the bands have.
TRUSTED_LEVEL = 0.95
# Across an untrusted gap the phase is followed only if it has moved by less than this.
BRIDGED_RAD = 1.5
# A modelled sample may ring for so many times the length of the reference before it wraps around.
PADDING = 8


@dataclass(frozen=True)
class Transmission:
    """`log` (F,) is ln T with its phase unwrapped, and each row of `errors` (K, F) an independent error of it.

    It was seen through `window`, which lay `lag_ps` later for the sample. `cuts` (3, F) are how it changes under the
    `SHORTER` windows, and `cut_noise` (3, F) the variance that the traces' errors alone give to those.
    `power` (F,) is |R·S|, and `reference_doubt` (F,) the relative error of R alone.
    `spectrometer` tells what a model would give through the same windows.
    """

    frequency_thz: np.ndarray
    log: np.ndarray
    errors: np.ndarray
    cuts: np.ndarray
    cut_noise: np.ndarray
    window: Window
    lag_ps: float
    power: np.ndarray
    reference_doubt: np.ndarray
    trusted: np.ndarray
    spectrometer: "Spectrometer"

    @property
    def resolution_thz(self) -> float:
        """What rings for longer than the window lasts after the pulse is not resolved."""
        return 1 / self.window.after_ps

    def with_cut(self, expected: np.ndarray | float = 0.0) -> np.ndarray:
        """`errors`, with those of the window's cut. `expected` (3, F) is the part of `cuts` that a model explains.

        What noise does to the `cuts` is in `errors` already.
        """
        cuts = self.cuts - expected
        cuts = cuts * np.sqrt(np.maximum(1 - self.cut_noise / (np.abs(cuts) ** 2 + 1e-300), 0) / (2 * len(SHORTER)))
        return np.vstack([self.errors, cuts, 1j * cuts])

    def bands(self, level: float, unseen: np.ndarray | float = 0.0) -> tuple[Band, Band]:
        """Of the amplitude and the phase. `unseen` (F,) is the relative size of an echo beyond the window."""
        # A ratio has long tails where its denominator is uncertain. This is Fieller's factor on the variance.
        tails = 1 / np.maximum(1 - (normal_quantile(level) * self.reference_doubt) ** 2 / 2, 0.01)
        errors, amplitude = self.with_cut(), np.exp(self.log.real)
        pairs = ((errors.real, errors.real), (errors.imag, errors.imag), (errors.real, errors.imag))
        along, across, mixed = (tails * np.sum(left * right, axis=0) for left, right in pairs)
        echo = np.square(unseen) / 2 + 1e-18
        sizes, turns = spectral_bands(np.ones(len(along)), Spread(along, along + echo, across + echo, mixed), level)
        phase = self.log.imag
        return (amplitude, amplitude * sizes[1], amplitude * sizes[2]), (phase, phase + turns[1], phase + turns[2])

    def delay(self, level: float) -> Band:
        """In ps: the slope of the phase through zero, where the two pulses are strong."""
        weight = self.power * self.trusted * self.frequency_thz
        weight = weight / (2 * np.pi * (weight @ self.frequency_thz) or np.nan)
        return gaussian_band(self.log.imag @ weight, self.with_cut().imag @ weight, level)

    def intercept(self) -> float:
        """The phase that the lower half of the trusted band extrapolates to at zero frequency."""
        lower = np.flatnonzero(self.trusted)[: max(self.trusted.sum() // 2, 3)]
        if not len(lower):
            return 0.0
        return float(np.polyfit(self.frequency_thz[lower], self.log.imag[lower], 1, w=self.power[lower] ** 0.5)[1])

    def without_cut(self, log_of: Callable[[np.ndarray], np.ndarray]) -> "Transmission":
        """Less what the windows would do to a sample whose ln T is this function of the frequency."""
        ratios = self.spectrometer.ratios(log_of, self.window, self.lag_ps)
        bias = np.log(ratios[0] * np.exp(-log_of(self.frequency_thz)))
        return replace(self, log=self.log - bias, cuts=self.cuts - (ratios[1:] / ratios[0] - 1))

    def turned(self, turns: float) -> "Transmission":
        return replace(self, log=self.log + 2j * np.pi * turns)


def gaussian_band(value: np.ndarray, errors: np.ndarray, level: float) -> Band:
    """For real independent `errors` along the first axis."""
    reach = normal_quantile(level) * np.linalg.norm(errors, axis=0)
    return value, value - reach, value + reach


def frequencies(reference: Trace, sample: Trace) -> np.ndarray:
    spacing = 1 / (OVERSAMPLING * np.ptp(reference.span_ps))
    return np.arange(spacing, 0.25 / max(reference.step_ps, sample.step_ps), spacing)


class Spectrometer:
    """Compares any number of samples on one time grid with the `reference`."""

    def __init__(self, reference: Trace, sample_time_ps: np.ndarray, frequency_thz: np.ndarray):
        self.reference, self.frequency_thz = reference, frequency_thz
        self._transforms = [
            np.ascontiguousarray(transform_matrix(time, frequency_thz).T)
            for time in (reference.time_ps, sample_time_ps)
        ]

    def __call__(self, sample: Trace, chance: np.ndarray, *, timing_std_ps: float = 0.0) -> Transmission:
        """`chance` (J, T) are ways in which the source's pulse may have differed during the sample's shots."""
        reference, frequency = self.reference, self.frequency_thz
        window, lag = common_window(reference, sample)
        windows = _with_shorter(window)
        before, (shared, own, source) = self._spectra(0, reference, windows, chance)
        after, (shared_after, own_after) = self._spectra(1, sample, [each.later(lag) for each in windows])
        ratios, timing = after / before, 2j * np.pi * frequency * timing_std_ps
        by_window = np.concatenate([shared_after - shared, -own, own_after], axis=1)
        errors = np.vstack([by_window[0], source[0], timing])
        cuts, cut_noise = ratios[1:] / ratios[0] - 1, np.sum(np.abs(by_window[1:] - by_window[0]) ** 2, axis=1)
        doubt, power = np.linalg.norm(np.vstack([shared[0], own[0]]), axis=0), np.abs(before[0] * after[0])
        ramp = 2j * np.pi * frequency * lag
        level = np.log(ratios[0] * np.exp(-ramp))
        found = Transmission(frequency, level, errors, cuts, cut_noise, window, lag, power, doubt, frequency > 0, self)
        known = known_band(frequency, *found.bands(TRUSTED_LEVEL)[1][1:])
        phase, trusted = _unwrapped(level.imag, known & (frequency * (window.before_ps + window.after_ps) > 1), power)
        found = replace(found, log=level.real + 1j * phase + ramp, trusted=trusted)
        return found.turned(-np.rint(found.intercept() / (2 * np.pi)))

    def seen(self, window: Window, delays_ps: np.ndarray) -> np.ndarray:
        """The spectra (M, F) of the reference's pulse through a `window`, were it later by `delays_ps` (M,)."""
        time = self.reference.time_ps
        weights = window.at(time + delays_ps[:, None]) * window.at(time).astype(bool)
        return (weights * self.reference.values @ self._transforms[0].view(float)).view(complex) + 1e-100

    def ratios(self, log_of: Callable[[np.ndarray], np.ndarray], window: Window, lag_ps: float) -> np.ndarray:
        """(4, F): the T that this and the `SHORTER` windows would show of a sample with this ln T."""
        reference, size = self.reference, PADDING * len(self.reference.values)
        frequency = np.maximum(np.fft.rfftfreq(size, reference.step_ps), 1e-9)
        gain = np.exp(log_of(frequency) - 2j * np.pi * frequency * lag_ps).conj()
        passed = np.fft.irfft(np.fft.rfft(reference.values, size) * gain)[: len(reference.values)]
        weights = np.array([each.at(reference.time_ps) for each in _with_shorter(window)])
        after, before = (weights * values @ self._transforms[0] + 1e-100 for values in (passed, reference.values))
        return after / before * np.exp(2j * np.pi * self.frequency_thz * lag_ps)

    def _spectra(
        self, side: int, trace: Trace, windows: list[Window], *further: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The trace's spectrum (W, F) under each window, and its errors (W, K, F) as shares of that."""
        weights, transform = np.array([each.at(trace.time_ps) for each in windows]), self._transforms[side].view(float)
        spectra = (weights * trace.values @ transform).view(complex) + 1e-100
        errors = (trace.shared, trace.own, *further)
        return spectra, [(rows * weights[:, None] @ transform).view(complex) / spectra[:, None] for rows in errors]


def _with_shorter(window: Window) -> list[Window]:
    return [window, *(window.shortened(*shares) for shares in SHORTER)]


def _unwrapped(phase: np.ndarray, known: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `phase`, followed through the `known` frequencies that connect with the strongest, and which those are."""
    if not (places := np.flatnonzero(known)).size:
        return np.unwrap(phase), known
    followed = np.unwrap(phase[places])
    stretch = np.r_[0, np.cumsum((np.diff(places) > 1) & (np.abs(np.diff(followed)) > BRIDGED_RAD))]
    kept = stretch == stretch[power[places].argmax()]
    guide = np.interp(np.arange(len(phase)), places[kept], followed[kept])
    return guide + np.angle(np.exp(1j * (phase - guide))), np.isin(np.arange(len(phase)), places[kept])
