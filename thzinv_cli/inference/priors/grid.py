"""The coarse time grid on which a run's waveforms are learned."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.priors.envelopes import Envelopes, band_centres
from thzinv_cli.inference.pulse import Pulse

# A pulse is learned for so many steps beyond its reach, which any small jitter brings into view. It then falls to zero
# over as many, so that it can be moved without ringing.
EDGE_STEPS = 8
# Its first and last samples fade over so many more, or a field that goes on would ripple throughout.
FADING_SAMPLES = 16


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
        margin = 2 * EDGE_STEPS + int(np.ceil(reach_ps / step))
        steps = np.arange(len(time_ps) + 2 * margin)
        padded = time_ps[0] + step * (steps - margin)
        whole = padded[EDGE_STEPS:-EDGE_STEPS]
        coarse = np.linspace(whole[0], whole[-1], min(int(4 * top_thz * np.ptp(whole)) + 2, len(whole)))
        edge = np.sin(np.pi / 2 * np.minimum(np.minimum(steps, steps[::-1]) / EDGE_STEPS, 1)) ** 2
        refine = edge[:, None] * _interpolation(coarse, padded)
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


def _interpolation(coarse: np.ndarray, time_ps: np.ndarray) -> np.ndarray:
    """(T, C): band-limited, from samples at the `coarse` times."""
    place, beyond = (time_ps[:, None] - coarse) / (coarse[1] - coarse[0]), np.arange(1, FADING_SAMPLES)
    matrix, fading = np.sinc(place), np.cos(np.pi / 2 * beyond / FADING_SAMPLES) ** 2
    matrix[:, 0] += np.sinc(place[:, :1] + beyond) @ fading
    matrix[:, -1] += np.sinc(place[:, -1:] - beyond) @ fading
    return matrix
