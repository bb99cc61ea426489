"""Which frequencies the raw records show, judged against the references. It needs no prior."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from thzinv_cli.inference.instrument import Readout, Shots, lit_window
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.fourier import cosine_edge, taper
from thzinv_cli.optics.nulls import null_frequencies
from thzinv_cli.optics.probe import running_mean
from thzinv_cli.optics.tracks import Fluctuations, Track

USUAL_STEP_PS = 0.04
MOST_TIMES = 1100
FINEST_BINS = 1024
GARBLED = 3.0
# A spline bridges up to so many bins. Over more, it would magnify the noise.
WIDEST_BRIDGE = 4.5


@dataclass(frozen=True)
class RawSpectrum:
    """Power spectra (F,) of the raw signal of one channel: of a typical `shot`, of the sample's `mean`, and of `noise`.

    `shot_band_thz` is the last frequency at which single shots exceed the noise, and `run_band_thz` the last at which
    they or their mean do. Either is zero if there is none.
    """

    frequency_thz: np.ndarray
    shot: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    shot_band_thz: float
    run_band_thz: float


def fine_readout(fluctuations: Fluctuations, dispersion: GroupDelay) -> Readout:
    """Bins that hide no frequency, for use before a time step is chosen."""
    bins = [Bins.about(FINEST_BINS, track.probe.lit) for track in fluctuations.tracks]
    return Readout.build(fluctuations, bins, dispersion)


def raw_spectrum(readout: Readout, shots: Shots, dispersion: GroupDelay, channel: int) -> RawSpectrum:
    probe = readout.tracks[channel].probe
    first, last = dispersion.delay(probe.omega[probe.bright])[[0, -1]]
    # A bin of one pixel lies right on an end, and rounding must not decide whether it counts.
    inside = np.abs(2 * readout.delay_ps - first - last) < (1 - 1e-6) * abs(last - first)
    columns = np.flatnonzero((readout.channel == channel) & inside)
    columns = columns[np.argsort(readout.delay_ps[columns])]
    pixels = readout.bins[channel].mean(np.arange(len(probe.counts)), np.ones(len(probe.counts)))
    pixels = pixels[columns - np.argmax(readout.channel == channel)]
    frequency, transform = _fourier(readout.delay_ps[columns], np.abs(pixels - pixels[0]), dispersion.alpha)

    spectra = (shots.ratio[:, columns] - 1) @ transform
    # A garbled shot has power at every frequency, and would pass for a signal that reaches them all.
    floor = np.median(np.abs(spectra) ** 2, axis=1)
    sound = floor <= GARBLED * np.median(floor)
    spectra, shots = spectra[sound], shots[sound]
    noise = (
        np.mean(np.where(shots.weight > 0, shots.weight, np.inf)[:, columns] ** -2.0, axis=0) @ np.abs(transform) ** 2
    )
    noise += np.sum(np.abs(readout.modes[columns].T @ transform) ** 2, axis=0)
    shot, mean = np.mean(np.abs(spectra) ** 2, axis=0), np.abs(spectra.mean(axis=0)) ** 2
    in_shots = _over_the_floor(shot / noise) > 1 + max(1, 7 / len(shots) ** 0.6)
    in_mean = _over_the_floor(mean / noise / (1 / len(shots) + 1 / readout.references)) > 9
    bands = (float(frequency[seen].max(initial=0)) for seen in (in_shots, in_shots | in_mean))
    return RawSpectrum(frequency, shot, mean, noise, *bands)


def _fourier(delay_ps: np.ndarray, pixels: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies (F,), and the transform (n, F) of bins at the rising `delay_ps` (n,) and `pixels` (n,).

    A gap in a pulse would have power at every frequency. So a narrow one is bridged, and a wide one is tapered over
    1/√α. That errs towards too wide a band, where a longer taper could hide the pulse.
    """
    size = np.median(np.diff(pixels))
    even = np.arange(0, pixels[-1] + size / 2, size)
    delay = np.interp(even, pixels, delay_ps)
    frequency = np.arange(0, 0.5 / np.quantile(np.diff(delay), 0.9), 0.25 / np.ptp(delay))
    weights = taper(delay, np.ones(len(delay), bool)) * np.gradient(delay)
    for gap in np.flatnonzero(np.diff(pixels) > WIDEST_BRIDGE * size):
        weights *= cosine_edge(np.maximum(delay_ps[gap] - delay, delay - delay_ps[gap + 1]) * abs(alpha) ** 0.5)
    transform = np.exp(2j * np.pi * np.outer(delay, frequency)) * weights[:, None]
    if np.array_equal(even, pixels):
        return frequency, transform
    return frequency, CubicSpline(pixels, np.eye(len(pixels)))(even).T @ transform


def _over_the_floor(power: np.ndarray) -> np.ndarray:
    """A `power` (F,) in units of the noise, smoothed. What even its quietest quarter has is noise too, and no pulse."""
    floor = min(part.mean() for part in np.array_split(power, min(4, len(power))))
    return running_mean(power, 4) / max(floor, 1)


@dataclass(frozen=True)
class Nulls:
    """`predicted_thz` (N,), and in `observed_thz` the dip found near each: NaN where the signal does not pass it."""

    predicted_thz: np.ndarray
    observed_thz: np.ndarray

    @property
    def count(self) -> int:
        return int(np.isfinite(self.observed_thz).sum())


def find_nulls(spectrum: RawSpectrum, alpha: float, coupling: complex) -> Nulls:
    """A null is observed if single shots exceed the noise at least a quarter of the way on to the next one."""
    nulls = null_frequencies(alpha, 400, coupling)
    gaps = np.diff(nulls)
    count = int(np.sum(nulls[:-1] + gaps / 4 < spectrum.shot_band_thz))
    observed = np.full(max(count + 1, 3), np.nan)
    fine = np.linspace(-0.3, 0.3, 121)
    log_power = np.log(spectrum.shot)
    for index in range(count):
        near = nulls[index] + fine * gaps[index]
        power = np.interp(near, spectrum.frequency_thz, log_power)
        # Taking out the spectrum's own slope keeps the dip from sliding downhill.
        observed[index] = near[np.argmin(power - np.polyval(np.polyfit(fine, power, 1), fine))]
    return Nulls(nulls[: len(observed)], observed)


def choose_step(tracks: tuple[Track, ...], dispersion: GroupDelay, band_thz: float) -> float:
    """40 fs; less for short windows and for fast signals, and up to twice that for long windows with slow ones."""
    first, last = lit_window([track.probe for track in tracks], dispersion)
    window = last - first
    step = min(np.clip(window / 500, USUAL_STEP_PS, 2 * USUAL_STEP_PS), window / 64, 0.22 / max(band_thz, 1e-9))
    return float(f"{max(step, 1.2 * window / MOST_TIMES):.2g}")
