"""The long-probe, small-signal transfer function and its blind frequencies."""

import numpy as np


def transfer_function(frequency_thz: np.ndarray, alpha: float, coupling: complex = 1) -> np.ndarray:
    """H(Ω) = 2|g| cos(Ω²/4α + arg g), for chirp rate α in ps⁻² and coupling g."""
    return 2 * abs(coupling) * np.cos((2 * np.pi * frequency_thz) ** 2 / (4 * alpha) + np.angle(coupling))


def null_frequencies(alpha: float, count: int, coupling: complex = 1) -> np.ndarray:
    """The first `count` positive zeros of the transfer function, in THz."""
    first = (np.pi / 2 - np.sign(alpha) * np.angle(coupling)) % np.pi
    if first < 1e-9:
        first = np.pi
    return np.sqrt(abs(alpha) * (first + np.pi * np.arange(count))) / np.pi
