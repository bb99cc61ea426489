"""The detector: its noise, and the faults of single records."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.optics.probe import Probe

BLANK_BELOW = 0.2
SPIKE_SIGMAS = 6.5
MOST_MASKED_PIXELS = 8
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
    counts[:, ~probe.lit] = mean[~probe.lit]
    status = np.zeros(len(counts), np.uint8)
    masked = np.zeros(counts.shape, bool)

    for row in np.flatnonzero(~np.isfinite(counts).all(axis=1)):
        clipped = np.isposinf(counts[row])
        if not (np.isfinite(counts[row]) | clipped).all():
            status[row] = Status.NON_FINITE
        elif clipped.sum() > 2:
            status[row] = Status.SATURATED
        else:
            masked[row] = clipped
        counts[row, ~np.isfinite(counts[row])] = mean[~np.isfinite(counts[row])]
    with np.errstate(over="ignore", invalid="ignore"):
        status[(status == 0) & ~(np.abs(counts).max(axis=1) < 1e6 * mean.max())] = Status.NON_FINITE
        status[(status == 0) & (counts @ probe.lit.astype(mean.dtype) < BLANK_BELOW * mean[probe.lit].sum())] = (
            Status.BLANK
        )
    status[(status == 0) & _flat_topped(records, probe, noise)] = Status.SATURATED
    counts[status != 0] = mean
    _mask_spikes(counts, masked, probe, noise)
    status[masked.sum(axis=1) > MOST_MASKED_PIXELS * max(1, len(mean) // 512)] = Status.BAD_FIT
    return Screened(counts, masked, status)


def _flat_topped(records: np.ndarray, probe: Probe, noise: Noise) -> np.ndarray:
    """Clipping at a level nobody declared: more pixels tie for the maximum than noise allows."""
    bright = records[:, probe.bright & probe.sound]
    ties = np.count_nonzero(bright == bright.max(axis=1, keepdims=True), axis=1)
    return ties >= (5 if noise.variance(probe.counts.max()) > 100 else 12)


def _mask_spikes(counts: np.ndarray, masked: np.ndarray, probe: Probe, noise: Noise) -> None:
    """A spike, up or down, stands far out of both the noise and the signal's roughness beside it. Works in place."""
    lit = np.flatnonzero(probe.lit)
    mean = np.maximum(probe.counts[lit], 1e-4 * probe.counts.max()).astype(counts.dtype)
    sigma = (np.sqrt(noise.variance(mean)) / mean).astype(counts.dtype)
    ratio = counts[:, lit] / mean
    jumps = np.abs(np.diff(ratio, axis=1)) > 0.85 * SPIKE_SIGMAS * np.hypot(sigma[1:], sigma[:-1])
    for row in np.flatnonzero(jumps.any(axis=1) | masked.any(axis=1)):
        level = np.median(sliding_window_view(np.pad(ratio[row], 3, mode="reflect"), 7), axis=1)
        excess = np.abs(ratio[row] - level)
        spikes = masked[row, lit]
        for pixel in np.flatnonzero(excess > SPIKE_SIGMAS * sigma):
            steps = np.abs(np.diff(ratio[row, max(pixel - 7, 0) : pixel + 8]))
            # A real peak, however narrow, has flanks; a spike has only its own two edges.
            spikes[pixel] |= excess[pixel] > 5 * np.quantile(steps, 0.65) and np.sum(steps > 0.3 * excess[pixel]) <= 4
        masked[row, lit] = spikes
        counts[row, lit[spikes]] = (level * mean)[spikes]
