"""A probe that jitters more during the shots than it did in the references."""

import numpy as np

from thzinv_cli.inference.instrument import Readout, Shots
from thzinv_cli.inference.probe.following import measure_weights, unmixing

# A variance counts from so many standard errors above the references'.
BEYOND_CHANCE = 4.0


def excess_jitter(readout: Readout, probes: Shots) -> np.ndarray:
    """(M,): the variance of each mode's weight from one of the `probes` to the next, beyond the references' 1."""
    steps = np.diff(measure_weights(readout, probes), axis=0)
    if not len(steps):
        return np.zeros(steps.shape[1])
    usual = 1 + np.sum(unmixing(readout.modes / np.sqrt(readout.reference_variance)[:, None]) ** 2, axis=1)
    variance, error = np.mean(steps**2, axis=0) / 2, np.sqrt(3 / len(steps) + 2 / readout.references)
    return (variance - usual) * (variance > usual * (1 + BEYOND_CHANCE * error))


def unrest(excess: np.ndarray | float) -> float:
    """The factor by which most modes jitter more, given their `excess` (M,)."""
    return float(np.sqrt(1 + np.median(excess))) if np.any(excess) else 1.0
