"""A probe that wanders as the records go by."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

JITTERS, NEW_SHAPES = 7, 4


@dataclass(frozen=True)
class Wandering:
    """Each of the probe's ways to jitter also wanders, by `size` times as much, and forgets over `memory` records.

    Its spectrum wanders by `new_shapes` rms in ways that do not jitter at all. The shots follow the references after
    a `pause` of so many records, unless the two are `interleaved`. The shots' probe has `more_jitter` than the
    references', in units of theirs, which adds in quadrature.
    """

    size: float = 0.0
    memory: float = 100.0
    new_shapes: float = 0.0
    pause: int = 0
    interleaved: bool = False
    more_jitter: float = 0.0


@dataclass(frozen=True)
class Stretch:
    """The slow state of some records: `jitters` (S, 7), and the `amounts` (S, 4) of the `shapes` (4, N)."""

    jitters: np.ndarray
    amounts: np.ndarray
    shapes: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Stretch":
        return Stretch(self.jitters[rows], self.amounts[rows], self.shapes)

    @property
    def change(self) -> np.ndarray | float:
        """(S, N): of the intensity, relative."""
        return np.expm1(self.amounts @ self.shapes) if self.amounts.any() else 0.0


def wander(wandering: Wandering, widths: np.ndarray, references: int, shots: int, seed: int) -> tuple[Stretch, Stretch]:
    """Of the references and of the shots. `widths` (N,) is the detuning in rms widths of the spectrum."""
    rng, keep = np.random.default_rng([seed, 3]), np.exp(-1 / wandering.memory)
    count = references + shots + wandering.pause * (not wandering.interleaved)
    kicks = rng.standard_normal((count, JITTERS + NEW_SHAPES))
    kicks[1:] *= np.sqrt(1 - keep**2)
    jitters, amounts = np.split(lfilter([1], [1, -keep], kicks, axis=0), [JITTERS], axis=1)
    shapes = np.cos(rng.uniform(0.5, 10, (NEW_SHAPES, 1)) * widths + rng.uniform(0, 2 * np.pi, (NEW_SHAPES, 1)))
    whole = Stretch(wandering.size * jitters, wandering.new_shapes * np.sqrt(2 / NEW_SHAPES) * amounts, shapes)
    rows = np.r_[np.arange(references), np.arange(count - shots, count)]
    if wandering.interleaved:
        rows = np.argsort(
            np.argsort(np.r_[np.arange(references) / references, np.arange(shots) / shots], kind="stable")
        )
    whole.jitters[rows[references:]] += wandering.more_jitter * rng.standard_normal((shots, JITTERS))
    return whole[rows[:references]], whole[rows[references:]]
