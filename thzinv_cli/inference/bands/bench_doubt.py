"""What the calibration's errors do to a reconstruction.

An error of the bench changes the ratios in proportion to the waveform, and the solver passes that on like any other
signal. So each error maps a waveform linearly to the error of its reconstruction. The maps are kept only for the few
shapes that a run's waveforms are made of.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import Instrument

MOST_SHAPES = 12
# Shapes weaker than this share of the first are left to `Outputs.timing`.
WEAKEST_SHAPE = 0.07
# The share of the variance that may be lost in merging the errors into fewer.
LOST_VARIANCE = 0.005


@dataclass(frozen=True)
class BenchDoubt:
    """Orthonormal `shapes` (M, T), and `responses` (K, M, T): how each independent error spoils each shape.

    They act on what a waveform has beyond the `centre` (T,), whose own doubt the run's posterior holds. `offset` (T,)
    is one more error, the same for any waveform. Only priors of revision 2 have it, for a drift that may be a field.
    """

    shapes: np.ndarray
    responses: np.ndarray
    offset: np.ndarray
    centre: np.ndarray | float = 0.0

    @classmethod
    def none(cls, times: int) -> "BenchDoubt":
        return cls(np.empty((0, times)), np.empty((0, 0, times)), np.zeros(times))

    @classmethod
    def of(cls, instrument: Instrument, waveforms: np.ndarray, fields: np.ndarray, gain: np.ndarray) -> "BenchDoubt":
        """For a sample's `waveforms` (S, T), near a state with `fields`, where the solver's ∂u/∂ratio is `gain`."""
        if not len(instrument.bench.errors):
            return cls.none(waveforms.shape[1])
        _, sizes, shapes = svd(waveforms)
        count = min(np.sum(sizes >= WEAKEST_SHAPE * sizes[0]), MOST_SHAPES)
        slopes = instrument.bench_slopes(instrument.bench.errors, shapes[:count], fields)
        responses = (gain @ slopes).transpose(2, 0, 1)
        felt = (responses * sizes[:count, None] * instrument.trusted).reshape(len(responses), -1)
        variances, directions = np.linalg.eigh(felt @ felt.T)
        kept = directions[:, np.cumsum(variances) >= LOST_VARIANCE * variances.sum()]
        return cls(shapes[:count], np.tensordot(kept.T[::-1], responses, 1), np.zeros(waveforms.shape[1]))

    def split(self, modulation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Waveforms (..., T) as amounts of the shapes (..., M), and the rest."""
        shapes, modulation = self.shapes.astype(modulation.dtype), (modulation - self.centre).astype(modulation.dtype)
        amounts = modulation @ shapes.T
        return amounts, modulation - amounts @ shapes
