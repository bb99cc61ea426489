"""Credible bands of a spectrum's amplitude and phase."""

from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.inference.bands.spread import Band, Spread, normal_quantile
from thzinv_cli.kernel.call import call

KNOWN_PHASE_RAD, FEWEST_KNOWN = 0.5, 3


def spectral_bands(spectrum: np.ndarray, spread: Spread, level: float) -> tuple[Band, Band]:
    """Amplitude and phase of a complex Gaussian. Where zero is credible, the amplitude's band starts at zero and the
    phase's is ±π wide: unknown. The method is in kernel/spectral.c.
    """
    parts = np.broadcast_arrays(*spread.parts[1:], spectrum)
    shape, dtype = parts[0].shape, np.result_type(spectrum.real, spread.real)
    *variances, values = (part.reshape(prod(shape[:-1]), shape[-1]) for part in parts)
    arguments = normal_quantile(level), *variances, np.ascontiguousarray(values, np.complex64).view(np.float32)
    found = call("spectral_bands", len(values), arguments, *[shape[-1]] * 6)
    amplitude, lower, upper, phase, before, after = (each.reshape(shape).astype(dtype, copy=False) for each in found)
    return (amplitude, lower, upper), (phase, before, after)


def known_band(frequency_thz: np.ndarray, phase_lower: np.ndarray, phase_upper: np.ndarray) -> np.ndarray:
    """Where (..., F) the phase is known to half a radian, in stretches of three frequencies or more."""
    known = (phase_upper - phase_lower < 2 * KNOWN_PHASE_RAD) & (frequency_thz > 0)
    margin = [(0, 0)] * (known.ndim - 1) + [(FEWEST_KNOWN - 1,) * 2]
    stretches = sliding_window_view(np.pad(known, margin), FEWEST_KNOWN, axis=-1).all(axis=-1)
    return np.asarray(sliding_window_view(stretches, FEWEST_KNOWN, axis=-1).any(axis=-1))
