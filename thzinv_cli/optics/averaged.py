"""A probe that is known only by its mean spectrum. The noise then comes from the roughness of the shots' ratios."""

from math import comb

import numpy as np

from thzinv_cli.optics.detector import MEDIAN_SQUARE, Noise, Screened, fit_noise
from thzinv_cli.optics.references import FEWEST_LIT_PIXELS, Assumed, References, UnusableReferences, mean_spectrum

# Differences of this order leave nothing of a signal that spans several pixels.
ORDER = 4
STRETCHES = 16
# Noise that neighbours share shows in sums over this share of the lit pixels.
SUMMED_SHARE = 1 / 200
# A noise that is given holds at the probe's peak. Where the probe is dark, this share of it is left.
DARK_SHARE = 0.1
MOST_RECORDS = 1000


def averaged_references(
    wavelength_nm: np.ndarray,
    records: np.ndarray,
    darks: np.ndarray | None,
    shots: np.ndarray,
    *,
    noise: float | None,
    jitter: float,
) -> References:
    """From one or a few mean spectra `records` (N, P), and a sample of `shots` (S, P).

    `noise` is that of a shot's ratio in the brightest pixel, if it is known. `jitter` is that of the probe's energy.
    """
    probe, dark, source = mean_spectrum(wavelength_nm, records, darks)
    if probe.lit.sum() < FEWEST_LIT_PIXELS:
        raise UnusableReferences(f"the probe lights only {probe.lit.sum()} pixels")
    counts, peak = probe.counts[probe.lit], probe.counts[probe.lit].max()
    with np.errstate(invalid="ignore"):
        ratio = (shots - dark)[:, probe.lit] / counts
    if not (usable := np.isfinite(ratio).mean(axis=1) > 0.9).any():
        raise UnusableReferences("no shot has finite values to take the noise from")
    ratio = np.where(np.isfinite(ratio), ratio, 1)[usable]
    if noise is None:
        both = _noise_of(ratio, counts)
    else:
        both = Noise((DARK_SHARE * noise * peak) ** 2, noise**2 * peak * (1 - DARK_SHARE**2))
    worth = _worth(ratio)
    own = Noise(both.read_variance * worth / (worth + 1), both.gain * worth / (worth + 1), both.correlation)
    screened = Screened(probe.counts[None], np.zeros((1, len(dark)), bool), np.zeros(1, np.uint8))
    return References(probe, dark, source, own, screened, Assumed(worth, jitter))


def _roughness(ratio: np.ndarray) -> np.ndarray:
    """Squares (S, P − ORDER) whose median is the variance of white noise."""
    return np.diff(ratio, ORDER, axis=-1) ** 2 / comb(2 * ORDER, ORDER) / MEDIAN_SQUARE


def _noise_of(ratio: np.ndarray, counts: np.ndarray) -> Noise:
    middle = counts[ORDER // 2 : -(ORDER // 2)]
    squares = _roughness(ratio) * middle**2
    if not np.median(squares) > 0:
        raise UnusableReferences("the shots show no noise against them; give it as probe.noise")
    stretches = np.array_split(np.argsort(middle), min(STRETCHES, len(middle) // 8))
    levels, variances = np.array([(middle[each].mean(), np.median(squares[:, each])) for each in stretches]).T
    size = max(round(SUMMED_SHARE * len(counts)), 2)
    summed = ratio[:, : len(counts) // size * size].reshape(len(ratio), -1, size).sum(axis=2)
    correlation = np.median(_roughness(summed)) / (size * np.median(_roughness(ratio)))
    return fit_noise(levels, variances, correlation=max(float(correlation), 1))


def _worth(ratio: np.ndarray) -> int:
    """How many shots' worth of records the probe's spectrum is. Its own noise is the same in every shot's ratio."""
    count, each = len(ratio), np.median(_roughness(ratio))
    if count < 3 or not each > 0:
        return 1
    common = (np.median(_roughness(ratio.mean(axis=0))) / each - 1 / count) / (1 - 1 / count)
    # What is under the noise of the shots' own mean cannot be excluded.
    return int(np.clip(1 / max(common, 1 / count) - 1, 1, MOST_RECORDS))
