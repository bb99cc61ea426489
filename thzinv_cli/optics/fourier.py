"""Units and the Fourier convention, stated once.

Times are in ps, frequencies f in THz, angular frequencies ω in rad/ps and wavelengths in nm. A spectrum is

    Ẽ(ω) = ∫ E(t) exp(+iωt) dt,

so a spectral phase φ(ω) delays the colour ω by dφ/dω.
"""

import numpy as np
from numpy.typing import ArrayLike

LIGHT_SPEED_NM_PER_PS = 299_792.458


def angular_frequency(wavelength_nm: ArrayLike) -> np.ndarray:
    return 2 * np.pi * LIGHT_SPEED_NM_PER_PS / np.asarray(wavelength_nm, dtype=float)


def transform_matrix(time_ps: np.ndarray, frequency_thz: np.ndarray) -> np.ndarray:
    """The (F, T) matrix that takes samples on the uniform grid `time_ps` to their spectrum."""
    return np.exp(2j * np.pi * np.outer(frequency_thz, time_ps)) * (time_ps[1] - time_ps[0])


def inverse_matrix(omega: np.ndarray, time_ps: np.ndarray) -> np.ndarray:
    """The (T, Q) matrix that takes a spectrum on the uniform grid `omega` to the field at `time_ps`."""
    return np.exp(-1j * np.outer(time_ps, omega)) * (omega[1] - omega[0]) / (2 * np.pi)


def taper(time_ps: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A window that is 1 over the span of `inside` (T, bool), but for a cosine edge of 10 % at either end."""
    first, last = time_ps[inside][[0, -1]]
    return cosine_edge(np.minimum(time_ps - first, last - time_ps) / (0.1 * (last - first)))


def cosine_edge(depth: np.ndarray) -> np.ndarray:
    """It rises from 0 to 1 as the `depth` does."""
    return np.sin(np.pi / 2 * np.clip(depth, 0, 1)) ** 2
