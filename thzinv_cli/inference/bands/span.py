"""The reported functionals of modulations that are combinations of a few waveforms."""

import numpy as np

from thzinv_cli.inference.bands.spread import Derived, Outputs, Spread
from thzinv_cli.inference.model import single


class Span:
    """`waveforms` is (R, T). The last is zero, and its amount is always 1."""

    def __init__(self, outputs: Outputs, waveforms: np.ndarray):
        self.outputs, self._values = outputs, single(np.ascontiguousarray(outputs.of(waveforms.T).T))
        # The bench's doubt acts on what a modulation has beyond the centre.
        beyond = np.vstack([waveforms[:-1] + outputs.doubt.centre, waveforms[-1]])
        shapes, rest = outputs.doubt.split(beyond)
        timing = outputs.slope(rest)[:, None] * outputs.timing_ps
        timing = np.concatenate([timing, timing @ outputs.transform.T], axis=-1)
        self._shapes, self._timing = single(shapes), single(timing.reshape(len(waveforms), -1))

    def of(self, amounts: np.ndarray, first: int = 0) -> np.ndarray:
        """(..., T + 2F) for `amounts` (..., n) of the n waveforms from the `first` on."""
        *shape, count = amounts.shape
        values = amounts.reshape(np.prod(shape), count) @ self._values[first : first + count]
        return values.reshape(*shape, self._values.shape[1])

    def modulation(self, amounts: np.ndarray) -> np.ndarray:
        return amounts @ self._values[:, : self.outputs.splits[0]]

    def derived(self, amounts: np.ndarray) -> Derived:
        real, imag = np.split(amounts @ self._values[:, self.outputs.splits[0] :], 2, axis=1)
        timing = (amounts @ self._timing).reshape(len(amounts), len(self.outputs.timing_ps), self._values.shape[1])
        bench: Spread = self.outputs.spread(timing) + self.outputs.of_shapes(amounts @ self._shapes)
        return Derived(real + 1j * imag, bench)
