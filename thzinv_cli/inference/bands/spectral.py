"""Credible bands of a spectrum's amplitude and phase."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.inference.bands.spread import Band, Spread, normal_quantile

KNOWN_PHASE_RAD, FEWEST_KNOWN = 0.5, 3
# A logarithm that single precision can still tell from zero.
SMALLEST_LOG = 3e-7


def spectral_bands(spectrum: np.ndarray, spread: Spread, level: float) -> tuple[Band, Band]:
    """Amplitude and phase of a complex Gaussian. Where zero is credible, the amplitude's band starts at zero and the
    phase's is ±π wide: unknown.
    """
    z = normal_quantile(level)
    unit = np.sqrt(total := spread.real + spread.imag)
    amplitude, phase = np.abs(spectrum), np.arctan2(spectrum.imag, spectrum.real)
    cos, sin = np.cos(phase), np.sin(phase)
    real, imag, cross = (part / total for part in spread.parts[1:])
    # In units of the total spread, and on axes along and across the estimate.
    size = amplitude / unit
    along = np.clip(real * cos**2 + imag * sin**2 + 2 * cross * sin * cos, 1e-6, 1)
    across, mixed = 1 - along, (imag - real) * sin * cos + cross * (cos**2 - sin**2)

    upper = np.maximum(_modulus_limit(size, along, across, mixed, z), size)

    # Fieller's interval: the directions whose line through zero passes within z standard deviations of the estimate.
    base, flat = size**2 - z**2 * along, z**2 * (along * across - mixed**2)
    known = np.flatnonzero((base > 0) & (along * size**2 > flat))
    size, along, across, mixed, base, flat = (each.take(known) for each in (size, along, across, mixed, base, flat))
    reach = z * np.sqrt(np.maximum(across * size**2 - flat, 0))
    lower, turns = np.zeros(upper.shape, upper.dtype), []
    lower.put(known, np.minimum(_modulus_limit(size, along, across, mixed, -z), size))
    for side in (-1, 1):
        turns.append(np.full(upper.shape, side * np.pi, upper.dtype))
        turns[-1].put(known, np.arctan((side * reach - z**2 * mixed) / base))
    return (amplitude, lower * unit, upper * unit), (phase, phase + turns[0], phase + turns[1])


def known_band(frequency_thz: np.ndarray, phase_lower: np.ndarray, phase_upper: np.ndarray) -> np.ndarray:
    """Where (..., F) the phase is known to half a radian, in stretches of three frequencies or more."""
    known = (phase_upper - phase_lower < 2 * KNOWN_PHASE_RAD) & (frequency_thz > 0)
    margin = [(0, 0)] * (known.ndim - 1) + [(FEWEST_KNOWN - 1,) * 2]
    stretches = sliding_window_view(np.pad(known, margin), FEWEST_KNOWN, axis=-1).all(axis=-1)
    return np.asarray(sliding_window_view(stretches, FEWEST_KNOWN, axis=-1).any(axis=-1))


def _modulus_limit(size: np.ndarray, along: np.ndarray, across: np.ndarray, mixed: np.ndarray, z: float) -> np.ndarray:
    """The modulus's quantile at the signed z, from the modified signed root r* = r + log(q/r)/r of Barndorff-Nielsen.

    On the covariance's principal axes, the squared modulus's saddlepoint s is one Newton step from its Gaussian value.
    """
    gap, side = np.sqrt((along - across) ** 2 + 4 * mixed**2), 1 if z > 0 else -1
    wide, narrow = (1 + gap) / 2, np.abs(1 - gap) / 2
    first = size**2 * np.clip(0.5 + 0.5 * (along - across) / (gap + 1e-6), 0, 1)
    second, twice, others = size**2 - first, 2 * wide, narrow / wide
    reach = abs(z) * twice / np.sqrt(4 * (first * wide + second * narrow) + 2 * (wide**2 + narrow**2))
    # The unknown is p = 1 / (1 − 2s·wide), which is positive for every admissible s; its logarithm is stepped.
    # NumPy's log and exp are ten times quicker than its arcsinh and expm1, and are exact enough where they count.
    start = np.log(reach + np.sqrt(1 + reach**2)) + SMALLEST_LOG
    log_p = side * start
    for last in (False, True):
        p = np.exp(log_p)
        pulled = 1 - 1 / p
        s, q = pulled / twice, 1 / (1 - pulled * others)
        by_wide, by_narrow, first_p, second_q = wide * p, narrow * q, first * p**2, second * q**2
        curvature = 2 * (by_wide**2 + by_narrow**2) + 4 * (by_wide * first_p + by_narrow * second_q)
        deviance = 4 * s**2 * (wide * first_p + narrow * second_q)
        deviance += np.maximum(p + q - 2 - np.log(p * q), 0)
        root = side * np.sqrt(deviance)
        along_s = root / s
        miss = (z - root + np.log(along_s / np.sqrt(curvature)) / root) * along_s
        if not last:
            moved = log_p + np.clip(2 * miss * by_wide / curvature, -1, 1)
            log_p = side * np.maximum(side * moved, 0.2 * start + SMALLEST_LOG)
    return np.sqrt(np.maximum(by_wide + first_p + by_narrow + second_q + miss, 0))
