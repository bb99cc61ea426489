"""The coarse time grid on which a run's waveforms are learned."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.priors.envelopes import Envelopes, band_centres
from thzinv_cli.inference.pulse import Pulse

# A pulse falls to zero over so many steps beyond its reach, so that it can be moved without ringing.
EDGE_STEPS = 8


def top_band(band_thz: float, step_ps: float) -> float:
    """The centre of the highest band: a little beyond what the raw records show, and within what the step resolves."""
    return float(np.clip(1.3 * band_thz, 0.06 / step_ps, 0.26 / step_ps))


@dataclass(frozen=True)
class Grid:
    """`refine` (T + 2·margin, C) takes samples at `time_ps` (C,) to a pulse. The bands are at `centres_thz`."""

    time_ps: np.ndarray
    refine: np.ndarray
    margin: int
    step_ps: float
    centres_thz: np.ndarray

    @classmethod
    def over(cls, time_ps: np.ndarray, top_thz: float, *, reach_ps: float = 0.0) -> "Grid":
        """For the result's `time_ps` (T,), and pulses that are moved by up to `reach_ps`."""
        step = float(time_ps[1] - time_ps[0])
        margin = EDGE_STEPS + int(np.ceil(reach_ps / step))
        steps = np.arange(len(time_ps) + 2 * margin)
        padded = time_ps[0] + step * (steps - margin)
        coarse = np.linspace(padded[0], padded[-1], min(int(4 * top_thz * np.ptp(padded)) + 2, len(padded)))
        edge = np.sin(np.pi / 2 * np.minimum(np.minimum(steps, steps[::-1]) / EDGE_STEPS, 1)) ** 2
        refine = edge[:, None] * np.sinc((padded[:, None] - coarse) / (coarse[1] - coarse[0]))
        return cls(coarse, refine, margin, step, band_centres(top_thz, np.ptp(time_ps)))

    @property
    def inside(self) -> np.ndarray:
        """(T, C): to the result's own times."""
        return self.refine[self.margin : -self.margin]

    def pulse(self, samples: np.ndarray) -> Pulse:
        return Pulse(self.refine @ samples, self.step_ps, self.margin)

    def samples(self, waveform: np.ndarray) -> np.ndarray:
        """The samples (C,) nearest to a `waveform` (T,), and small outside its times."""
        inside = self.inside
        return np.linalg.solve(inside.T @ inside + 0.01 * np.eye(len(self.time_ps)), inside.T @ waveform)

    def octaves(self, waveform: np.ndarray) -> np.ndarray:
        """(T, 2K): a `waveform` (T,) up to each of the bands, each followed by its copy in quadrature."""
        size = 4 * len(waveform)
        octave = np.log2(np.maximum(np.fft.rfftfreq(size, self.step_ps), 1e-9))
        bands = [np.interp(octave, np.log2(self.centres_thz), one) for one in np.tri(len(self.centres_thz))]
        spectra = [np.fft.rfft(waveform, size) * band * turn for band in bands for turn in (1, 1j)]
        return np.fft.irfft(spectra, size)[:, : len(waveform)].T

    def envelopes(self, level: float) -> Envelopes:
        return Envelopes.over(self.time_ps, self.centres_thz, level=level)
