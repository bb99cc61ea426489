"""The channels as the references show them."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.optics.detector import Noise
from thzinv_cli.optics.probe import Probe


@dataclass(frozen=True)
class Track:
    """One channel as the references show it. `modes` (M, P) are changes in counts, per standard deviation."""

    probe: Probe
    dark: np.ndarray
    noise: Noise
    modes: np.ndarray
    coupling: complex


@dataclass(frozen=True)
class Fluctuations:
    """All channels, which share one weight per mode.

    The first `kept` modes are the principal components within the variance cut, and `explained` (kept,) their shares.
    The others are the low-rank part of the noise covariance: what the cut left out.
    """

    tracks: tuple[Track, ...]
    kept: int
    explained: np.ndarray
    references: int
