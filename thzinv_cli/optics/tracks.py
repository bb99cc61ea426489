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

    @property
    def falls(self) -> bool:
        return bool(self.probe.wavelength_nm[0] > self.probe.wavelength_nm[-1])

    def turned(self) -> "Track":
        """With the pixels in the opposite order."""
        probe = Probe(*(each[::-1].copy() for each in (self.probe.wavelength_nm, self.probe.counts, self.probe.sound)))
        return Track(probe, self.dark[::-1].copy(), self.noise, self.modes[:, ::-1].copy(), self.coupling)


@dataclass(frozen=True)
class Fluctuations:
    """All channels, which share one weight per mode.

    The first `kept` modes are the principal components within the variance cut, and `explained` (kept,) their shares.
    The others are the low-rank part of the noise covariance: what the cut left out. Modes that were not `measured` are
    assumed, and the mean probe is then only worth so many `references`.
    """

    tracks: tuple[Track, ...]
    kept: int
    explained: np.ndarray
    references: int
    measured: bool = True
