"""From THz-blocked records to a mean probe, a noise model and a clean ensemble."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.optics.detector import Noise, Screened, fit_noise, screen
from thzinv_cli.optics.probe import Probe, running_mean, running_median

FEWEST_REFERENCES = 8
FEWEST_LIT_PIXELS = 24
# In noise, a pixel is the median of seven in one record of seven.
MOSTLY_ITSELF = 0.7


class UnusableReferences(ValueError):
    """The references do not show a probe. The message says why."""


@dataclass(frozen=True)
class Assumed:
    """In place of single records: the mean is worth so many `records`, and the probe's energy may `jitter` so much."""

    records: int
    jitter: float


@dataclass(frozen=True)
class References:
    """One channel's references. `dark` is (P,); `dark_source` is "measured", "unlit pixels" or "assumed zero"."""

    probe: Probe
    dark: np.ndarray
    dark_source: str
    noise: Noise
    screened: Screened
    assumed: Assumed | None = None


def mean_spectrum(
    wavelength_nm: np.ndarray, records: np.ndarray, darks: np.ndarray | None
) -> tuple[Probe, np.ndarray, str]:
    """The typical probe of `records` (N, P), the dark (P,) and its source. Hot and dead pixels are not sound."""
    typical = typical_record(records.astype(float))
    clipped = np.isposinf(typical)
    if np.any(clipped[2:] & clipped[1:-1] & clipped[:-2]):
        raise UnusableReferences("most of the records are saturated")
    sound = np.isfinite(typical)
    if darks is None:
        level = _unlit_level(typical[sound])
        dark, source = np.full(len(typical), level or 0.0), "assumed zero" if level is None else "unlit pixels"
    else:
        dark, source = typical_record(darks.astype(float)), "measured"
        sound &= np.isfinite(dark)
        dark = np.where(sound, dark, 0)
    counts = np.where(sound, typical, 0) - dark
    if sound.sum() < FEWEST_LIT_PIXELS or not counts[sound].max() > 0:
        raise UnusableReferences("they hold no light above the dark level")

    top = sound & (typical == typical[sound].max())
    if np.any(top[2:] & top[1:-1] & top[:-2]) and np.mean(records[:, top] == typical[top]) > 0.5 and not top.all():
        raise UnusableReferences("most of the records are saturated")
    sound &= ~_stands_out(counts, 0.25 * running_median(counts) + 0.03 * np.quantile(counts[sound], 0.99))
    return Probe(wavelength_nm, counts, sound), dark, source


def measure_references(wavelength_nm: np.ndarray, records: np.ndarray, darks: np.ndarray | None) -> References:
    """Characterise a channel from `records` (N, P) and optional `darks` (N', P), unmoved by a minority of faults."""
    records = records.astype(float)
    mean, dark, source = mean_spectrum(wavelength_nm, records, darks)
    counts, sound = mean.counts, mean.sound.copy()
    rough = _pixel_variance(records - dark, counts)
    if not np.median(rough[sound]) > 0:
        raise UnusableReferences("the records are all alike, so the noise cannot be measured")
    if len(records) >= 30:
        sound &= (rough < 4 * running_median(rough)) & ((rough > 0) | (running_median(rough) == 0))
    noise = fit_noise(counts[sound], rough[sound])
    if sound.sum() < FEWEST_LIT_PIXELS or running_mean(counts * sound, 4).max() < 2 * np.sqrt(
        noise.variance(counts.max())
    ):
        raise UnusableReferences("they hold no light above the noise")
    probe = Probe(wavelength_nm, counts, sound)
    if probe.lit.sum() < FEWEST_LIT_PIXELS:
        raise UnusableReferences(f"the probe lights only {probe.lit.sum()} pixels")

    screened = screen(records, dark, probe, noise)
    good = screened.status == 0
    if good.sum() < FEWEST_REFERENCES:
        raise UnusableReferences(f"only {good.sum()} of {len(good)} records are usable; {FEWEST_REFERENCES} are needed")
    return References(probe, dark, source, noise, screened)


def typical_record(records: np.ndarray) -> np.ndarray:
    """Each pixel's median over the records that have a value there."""
    ordered = np.sort(records, axis=0)
    present = np.count_nonzero(~np.isnan(records), axis=0)
    pixels = np.arange(records.shape[1])
    with np.errstate(invalid="ignore"):
        return (ordered[(present - 1) // 2, pixels] + ordered[present // 2, pixels]) / 2


def _stands_out(counts: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Hot and dead pixels: far from the pixels around them."""
    return np.abs(counts - running_median(counts)) > np.abs(tolerance)


def _pixel_variance(records: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A first, robust estimate of detector variance: what is left after each record's local level is removed."""
    deviation = np.where(np.isfinite(records), records, counts) - counts
    local = np.median(sliding_window_view(np.pad(deviation, ((0, 0), (3, 3)), mode="reflect"), 7, axis=1), axis=2)
    rest = np.abs(deviation - local)
    stuck = np.ptp(deviation, axis=0) == 0
    size = np.quantile(rest, 0.7, axis=0)
    # In averaged records the probe's changes are steeper than the noise, so a local median is mostly the pixel itself.
    # The neighbours' mean then serves, though it spreads a noisy pixel's variance to them.
    if np.any(running_median(np.mean(rest == 0, axis=0))[~stuck] > MOSTLY_ITSELF):
        bend = np.abs(np.diff(np.pad(deviation, ((0, 0), (1, 1)), mode="reflect"), 2, axis=1)) / np.sqrt(6)
        size = np.quantile(bend, 0.7, axis=0)
    return np.where(stuck, 0, (size / 1.04) ** 2)


def _unlit_level(typical: np.ndarray) -> float | None:
    """The level of a flat floor at either end of the detector, if the probe leaves one."""
    size, height = max(len(typical) // 50, 2), np.ptp(running_median(typical))
    ends = [(np.median(side[:size]), np.median(side[size : 2 * size])) for side in (typical, typical[::-1])]
    floors = [outer for outer, inner in ends if abs(inner - outer) < 0.003 * height]
    lowest = np.quantile(typical, 0.01)
    return float(min(floors)) if floors and min(floors) < lowest + 0.01 * height else None
