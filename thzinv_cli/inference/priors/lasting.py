"""A field that sets in with the pulse and stays, such as a birefringence that it induces.

Neither envelopes nor tails hold one. Without room of its own it would be given to a drifting probe.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from thzinv_cli.inference.priors.evidence import Part
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.tails import Outline
from thzinv_cli.optics.probe import span

# It is usually this share of the waveform's range, about what the records can hide, with this spread in e-folds.
USUAL_LASTING, LASTING_SPREAD = 0.015, 1.0
# It rises within so many periods of the highest band.
RISE = 0.5


@dataclass(frozen=True)
class Lasting:
    """Its `shape` (C,), which rises from 0 to 1, and the `part` of its height."""

    shape: np.ndarray
    part: Part

    @classmethod
    def of(cls, waveform: np.ndarray, grid: Grid, time_ps: np.ndarray, trusted: np.ndarray) -> "Lasting":
        """After a `waveform` (T,) that is roughly known."""
        top, lit = grid.centres_thz[-1], span(trusted)
        arrival = Outline.of(waveform[lit], time_ps[lit], top).arrival_ps or 0.0
        part = Part((USUAL_LASTING * np.ptp(waveform[lit])) ** 2 * np.eye(1), LASTING_SPREAD)
        return cls(ndtr((grid.time_ps - arrival) * top / RISE), part)
