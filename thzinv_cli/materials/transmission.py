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


@dataclass(frozen=True)
class Transmission:
    """`log` (F,) is ln T with its phase unwrapped, and each row of `errors` (K, F) an independent error of it.

    It was seen through `window`, which lay `lag_ps` later for the sample. `cuts` (3, F) are how it changes under the
    `SHORTER` windows. `power` (F,) is |R·S|, and `reference_doubt` (F,) the relative error of R alone.
    `seen` takes a window, and delays (M,) of the reference's pulse, to its spectra (M, F) through that window.
    """

    frequency_thz: np.ndarray
    log: np.ndarray
    errors: np.ndarray
    cuts: np.ndarray
    window: Window
    lag_ps: float
    power: np.ndarray
    reference_doubt: np.ndarray
    trusted: np.ndarray
    seen: Callable[[Window, np.ndarray], np.ndarray]

    @property
    def resolution_thz(self) -> float:
        """What rings for longer than the window lasts after the pulse is not resolved."""
        return 1 / self.window.after_ps

    def with_cut(self, expected: np.ndarray | float = 0.0) -> np.ndarray:
        """`errors`, with those of the window's cut. `expected` (3, F) is the part of `cuts` that a model explains."""
        cuts = (self.cuts - expected) / np.sqrt(2 * len(SHORTER))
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
        windows = [window, *(window.shortened(*shares) for shares in SHORTER)]
        before, (shared, own, source) = self._spectra(0, reference, windows, chance)
        after, (shared_after, own_after) = self._spectra(1, sample, [each.later(lag) for each in windows])
        ratios, timing = after / before, 2j * np.pi * frequency * timing_std_ps
        errors = np.vstack([shared_after - shared, own, own_after, source, timing])
        doubt, power = np.linalg.norm(np.vstack([shared, own]), axis=0), np.abs(before[0] * after[0])
        ramp = 2j * np.pi * frequency * lag
        level = np.log(ratios[0] * np.exp(-ramp))
        found = Transmission(
            frequency, level, errors, ratios[1:] / ratios[0] - 1, window, lag, power, doubt, frequency > 0, self._seen
        )
        known = known_band(frequency, *found.bands(TRUSTED_LEVEL)[1][1:])
        phase, trusted = _unwrapped(level.imag, known & (frequency * (window.before_ps + window.after_ps) > 1), power)
        found = replace(found, log=level.real + 1j * phase + ramp, trusted=trusted)
        return found.turned(-np.rint(found.intercept() / (2 * np.pi)))

    def _seen(self, window: Window, delays_ps: np.ndarray) -> np.ndarray:
        weights = window.at(self.reference.time_ps + delays_ps[:, None]) * window.at(self.reference.time_ps).astype(
            bool
        )
        return (weights * self.reference.values @ self._transforms[0].view(float)).view(complex) + 1e-100

    def _spectra(
        self, side: int, trace: Trace, windows: list[Window], *further: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The trace's spectrum under each window, and its errors as shares of the first."""
        weights, transform = np.array([each.at(trace.time_ps) for each in windows]), self._transforms[side].view(float)
        spectra = (weights * trace.values @ transform).view(complex) + 1e-100
        errors = (trace.shared, trace.own, *further)
        return spectra, [(rows * weights[0] @ transform).view(complex) / spectra[0] for rows in errors]


def _unwrapped(phase: np.ndarray, known: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `phase`, followed through the `known` frequencies that connect with the strongest, and which those are."""
    if not (places := np.flatnonzero(known)).size:
        return np.unwrap(phase), known
    followed = np.unwrap(phase[places])
    stretch = np.r_[0, np.cumsum((np.diff(places) > 1) & (np.abs(np.diff(followed)) > BRIDGED_RAD))]
    kept = stretch == stretch[power[places].argmax()]
    guide = np.interp(np.arange(len(phase)), places[kept], followed[kept])
    return guide + np.angle(np.exp(1j * (phase - guide))), np.isin(np.arange(len(phase)), places[kept])
