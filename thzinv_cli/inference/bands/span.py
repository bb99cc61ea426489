"""The reported functionals of modulations that are combinations of a few waveforms."""

import numpy as np

from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.model import single
from thzinv_cli.kernel.call import Packed, call
from thzinv_cli.kernel.matrix import Matrix


class Span:
    """`waveforms` is (R, T). The last is zero, and its amount is always 1. Every shot has the spread `remainder`."""

    def __init__(self, outputs: Outputs, waveforms: np.ndarray, remainder: Spread):
        self.outputs, self._values = outputs, single(np.ascontiguousarray(outputs.of(waveforms.T).T))
        # The bench's doubt acts on what a modulation has beyond the centre.
        beyond = np.vstack([waveforms[:-1] + outputs.doubt.centre, waveforms[-1]])
        shapes, rest = outputs.doubt.split(beyond)
        timing = outputs.slope(rest)[:, None] * outputs.timing_ps
        timing = np.concatenate([timing, timing @ outputs.transform.T], axis=-1).reshape(len(waveforms), -1)
        forms = np.hstack(outputs.forms)
        forms[-1] += np.concatenate(remainder.parts)
        self._sizes = outputs.splits[0], len(outputs.frequency_thz)
        self._packed = Packed(*self._sizes, *map(Matrix, (self._values, timing, shapes, forms)))

    def spread(self, amounts: np.ndarray, first: int = 0) -> Spread:
        """Of independent errors that are `amounts` (S, K, n) of the n waveforms from the `first` on."""
        shots, errors, count = amounts.shape
        values = amounts.reshape(shots * errors, count) @ self._values[first : first + count]
        return self.outputs.spread(values.reshape(shots, errors, self._values.shape[1]))

    def reported(
        self, amounts: np.ndarray, errors: np.ndarray, not_own: np.ndarray, given: Spread, *inherited: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Spread, np.ndarray]:
        """The modulation (S, T) of `amounts` (S, R), its spectrum (S, F), their whole spread, and its own variance.

        To the spread that is `given` come the remainder, the bench's doubt, two `errors` (S, 2, R) in the amounts, and
        what is `inherited`: the parts of a spread, and then of its variance the part that is the shot's own. Nor are
        the combinations `not_own` (S, 2, 2) of the two errors its own.
        """
        times, n = self._sizes
        arguments = self._packed, amounts, errors, not_own, *given.parts, *inherited
        widths = times, 2 * n, times, times, n, n, n
        modulation, spectrum, own, *total = call("reported", len(amounts), arguments, *widths)
        return modulation, spectrum.view(np.complex64), Spread(*total), own
