"""The detector: its noise, and the faults of single records."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.kernel.call import call
from thzinv_cli.kernel.matrix import Matrix
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.probe import Probe

BLANK_BELOW = 0.2
# So many times the brightest pixel of the probe is no count, but a fill value.
ABSURD = 1e6
SPIKE_SIGMAS = 6.5
MOST_MASKED_PIXELS = 8
# A record is screened in full unless it is within this share of every limit, whatever the rounding.
SURE = 0.999
# The median of a squared standard normal variable.
MEDIAN_SQUARE = 0.455


class Status(IntEnum):
    """What became of a shot. The numbers are part of the file format."""

    OK = 0
    SATURATED = 1
    BLANK = 2
    NON_FINITE = 3
    UNCONVERGED = 4
    BAD_FIT = 5
    NOT_MIXED = 6
    PROBE_JUMPED = 7


@dataclass(frozen=True)
class Noise:
    """A pixel's variance is `read_variance + gain · counts`.

    `correlation` multiplies the variance of a sum of neighbouring pixels; it is 1 where they are independent.
    """

    read_variance: float
    gain: float
    correlation: float = 1.0

    def variance(self, counts: np.ndarray) -> np.ndarray:
        return self.read_variance + self.gain * np.maximum(counts, 0)


def fit_noise(counts: np.ndarray, variance: np.ndarray, *, correlation: float = 1.0) -> Noise:
    """Fit the noise model to measured per-pixel variances (P,), whose errors are proportional to themselves."""
    design = np.stack([np.ones_like(counts), np.maximum(counts, 0)], axis=1)
    least = (1e-5 * counts.max()) ** 2
    expected = np.full_like(variance, variance.mean() + least)
    for _ in range(6):
        read, gain = np.linalg.lstsq(design / expected[:, None], variance / expected)[0]
        if gain < 0:
            read, gain = np.average(variance, weights=expected**-2), 0.0
        read = max(read, least, 1e-4 * gain * counts.max())
        expected = design @ [read, gain]
    return Noise(float(read), float(gain), correlation)


@dataclass(frozen=True)
class Screened:
    """Records made safe to compute with: `counts` (S, P) above the dark, `masked` (S, P) pixels, `status` (S,).

    Masked pixels hold their neighbours' level, and records with a fault hold the mean probe.
    """

    counts: np.ndarray
    masked: np.ndarray
    status: np.ndarray


def screen(records: np.ndarray, dark: np.ndarray, probe: Probe, noise: Noise) -> Screened:
    """Find saturated, blank and non-finite records, and mask spikes. Saturated pixels arrive as +inf."""
    counts = records - dark.astype(records.dtype)
    mean = probe.counts.astype(records.dtype)
    for unlit in _stretches(~probe.lit):
        counts[:, unlit] = mean[unlit]
    status = np.zeros(len(counts), np.uint8)
    masked = np.zeros(counts.shape, bool)

    with np.errstate(over="ignore", invalid="ignore"):
        # No count can be larger than the norm, which is quicker to find.
        for row in np.flatnonzero(~(np.vecdot(counts, counts) < (ABSURD * mean.max()) ** 2)):
            status[row], masked[row] = _unreadable(counts[row], mean)
        light = counts @ probe.lit.astype(mean.dtype)
    status[(status == 0) & (light < BLANK_BELOW * mean[probe.lit].sum())] = Status.BLANK
    status[(status == 0) & _flat_topped(records, probe, noise)] = Status.SATURATED
    counts[status != 0] = mean
    for row in _mask_spikes(counts, masked, probe, noise):
        if masked[row].sum() > MOST_MASKED_PIXELS * max(1, len(mean) // 512):
            status[row] = Status.BAD_FIT
    return Screened(counts, masked, status)


class Binning:
    """Screens records, and sums them over `bins`. Most have no sign of a fault, and pass with a single look."""

    def __init__(self, bins: Bins, dark: np.ndarray, probe: Probe, noise: Noise):
        self._bins, self._detector = bins, (dark, probe, noise)
        self._summing = Matrix((bins.of_pixel[:, None] == np.arange(len(bins))) & bins.used[:, None])
        mean, _, limit = _lit_levels(probe, noise)
        self._by_pixel = np.array([dark, probe.bright & probe.sound, *np.zeros((2, len(dark)))], np.float32)
        self._by_pixel[2:, probe.lit] = 1 / mean, np.r_[0, 1 / limit]
        self._limits = ABSURD * mean.max(), BLANK_BELOW * mean.sum(), _too_many_ties(probe, noise)

    def __call__(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The sums (S, B) and the status (S,) of `records` (S, P), and the row and the bin of each masked pixel."""
        with np.errstate(over="ignore"):
            sums, found = call("survey", len(records), [records, *self._by_pixel, self._summing], len(self._bins), 4)
        (square, light, ties, step), (absurd, blank, tied) = found.T.astype(float), self._limits
        sound = (square < SURE * absurd**2) & (SURE * light > blank) & (ties < tied) & (step < SURE)
        status, doubtful = np.zeros(len(records), np.uint8), np.flatnonzero(~sound)
        if not len(doubtful):
            return sums, status, (doubtful, doubtful)
        screened = screen(records[doubtful], *self._detector)
        sums[doubtful], status[doubtful] = self._summing.after(screened.counts), screened.status
        rows, pixels = np.divmod(np.flatnonzero(screened.masked), records.shape[1])
        return sums, status, (doubtful[rows], self._bins.of_pixel[pixels])


def _unreadable(counts: np.ndarray, mean: np.ndarray) -> tuple[Status, np.ndarray]:
    """The status of one record, and the few clipped pixels that can be masked. What is not finite becomes `mean`."""
    clipped, lost = np.isposinf(counts), ~np.isfinite(counts)
    counts[lost] = mean[lost]
    if (lost & ~clipped).any():
        return Status.NON_FINITE, np.zeros_like(clipped)
    if clipped.sum() > 2:
        return Status.SATURATED, np.zeros_like(clipped)
    return Status.OK if np.abs(counts).max() < ABSURD * mean.max() else Status.NON_FINITE, clipped


def _stretches(chosen: np.ndarray) -> list[slice]:
    return [slice(*ends) for ends in np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)]


def _pixels(records: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """records[:, chosen], but quicker; perhaps a view."""
    parts = [records[:, each] for each in _stretches(chosen)]
    return parts[0] if len(parts) == 1 else np.hstack([records[:, :0], *parts])


def _flat_topped(records: np.ndarray, probe: Probe, noise: Noise) -> np.ndarray:
    """Clipping at a level nobody declared: more pixels tie for the maximum than noise allows."""
    bright = _pixels(records, probe.bright & probe.sound)
    rows = np.flatnonzero(bright == bright.max(axis=1, keepdims=True)) // bright.shape[1]
    ties = np.bincount(rows, minlength=len(records))
    return ties >= _too_many_ties(probe, noise)


def _too_many_ties(probe: Probe, noise: Noise) -> int:
    return 5 if noise.variance(probe.counts.max()) > 100 else 12


def _lit_levels(probe: Probe, noise: Noise) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the lit pixels: the mean, the noise in a ratio to it, and the steps between those that a spike would make."""
    mean = np.maximum(probe.counts[probe.lit], 1e-4 * probe.counts.max())
    sigma = np.sqrt(noise.variance(mean)) / mean
    return mean, sigma, 0.85 * SPIKE_SIGMAS * np.hypot(sigma[1:], sigma[:-1])


def _mask_spikes(counts: np.ndarray, masked: np.ndarray, probe: Probe, noise: Noise) -> np.ndarray:
    """A spike, up or down, stands far out of both the noise and the signal's roughness beside it.

    Works in place, and returns the rows that may have any.
    """
    lit = np.flatnonzero(probe.lit)
    mean, sigma, limit = (each.astype(counts.dtype) for each in _lit_levels(probe, noise))
    ratio = _pixels(counts, probe.lit) / mean
    changes = np.diff(ratio, axis=1)
    jumps = np.abs(changes, out=changes) > limit
    suspects = np.flatnonzero(jumps.any(axis=1) | masked.any(axis=1))
    if not len(suspects):
        return suspects
    ratio, spikes = ratio[suspects], _pixels(masked[suspects], probe.lit).copy()
    level = _median_of_seven(ratio)
    excess = np.abs(ratio - level)
    rows, pixels = np.divmod(np.flatnonzero(excess > SPIKE_SIGMAS * sigma), len(lit))
    spikes[rows, pixels] |= _stands_alone(changes[suspects], rows, pixels, excess[rows, pixels])
    rows, pixels = np.divmod(np.flatnonzero(spikes), len(lit))
    masked[suspects[rows], lit[pixels]] = True
    counts[suspects[rows], lit[pixels]] = level[rows, pixels] * mean[pixels]
    return suspects


def _median_of_seven(values: np.ndarray) -> np.ndarray:
    """The running median along the rows of `values` (S, P). Four passes of a bubble sort bring it to the middle."""
    padded = np.pad(values, ((0, 0), (3, 3)), mode="reflect")
    lanes = [padded[:, shift : shift + values.shape[1]] for shift in range(7)]
    for last in (6, 5, 4, 3):
        for at in range(last):
            lanes[at], lanes[at + 1] = np.minimum(lanes[at], lanes[at + 1]), np.maximum(lanes[at], lanes[at + 1])
    return lanes[3]


def _stands_alone(steps: np.ndarray, rows: np.ndarray, pixels: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Of candidates at `rows` and `pixels`, given the sizes of the `steps` (S, P − 1) between neighbours.

    A real peak, however narrow, has flanks; a spike has only its own two edges.
    """
    around = sliding_window_view(np.pad(steps, ((0, 0), (7, 7)), constant_values=np.nan), 14, axis=1)[rows, pixels]
    whole, roughness = ~np.isnan(around).any(axis=1), np.empty(len(rows))
    for chosen, quantile in ((whole, np.quantile), (~whole, np.nanquantile)):
        if chosen.any():
            roughness[chosen] = quantile(around[chosen], 0.65, axis=1)
    return (excess > 5 * roughness) & (np.sum(around > 0.3 * excess[:, None], axis=1) <= 4)
