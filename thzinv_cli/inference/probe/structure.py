"""The structure of a change of the probe's spectrum, scale by scale, and how well the references measured it."""

import numpy as np
from scipy.fft import dct, idct

from thzinv_cli.inference.instrument import Readout
from thzinv_cli.optics.probe import running_mean

# The slowest so many cosines across a spectrum are its outline. A sensor's fringes and pixels are finer.
OUTLINE = 12
# Errors with less than this share of the variance of the mean reference's noise are dropped.
NEGLIGIBLE = 0.2


def octaves_of(curves: np.ndarray) -> list[np.ndarray]:
    """Parts (..., N) that add up to `curves`: their outline, then ever finer octaves. The last takes the rest."""
    terms, index = dct(curves, norm="ortho"), np.arange(curves.shape[-1])
    octave = np.searchsorted(OUTLINE * 2 ** np.arange(int(np.log2(max(len(index) / OUTLINE, 1)))), index, "right")
    return [idct(terms * (octave == each), norm="ortho") for each in np.unique(octave)]


def mode_errors(readout: Readout, variance: np.ndarray) -> np.ndarray:
    """(B, K): independent errors of a change of the probe, whose amounts of the modes have this `variance` (M,).

    At the scales where a mode has structure, it also has the noise of the references that it was measured in. A drift
    by one jitter in one mode thus carries as much noise there as the mean reference.
    """
    blocks = []
    for channel in np.unique(readout.channel):
        own = readout.channel == channel
        noise = np.sqrt(readout.reference_variance[own])
        power = np.array([running_mean(each**2, 5) for each in dct(readout.modes[own].T / noise, norm="ortho")])
        doubt = variance @ (power / (1 + readout.references * power))
        kept = np.diag(np.sqrt(doubt))[doubt > NEGLIGIBLE / readout.references]
        blocks.append(np.zeros((len(own), len(kept))))
        blocks[-1][own] = (idct(kept, norm="ortho") * noise).T
    return np.hstack(blocks)
