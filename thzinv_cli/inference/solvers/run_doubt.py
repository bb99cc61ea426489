"""What the doubt about the run's waveform, drift and bench does to each shot.

A shot takes over the run's waveform with its errors, scaled and delayed, less what its own solution mends.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.model import field_jacobian
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel
from thzinv_cli.inference.priors.pool import Pool
from thzinv_cli.inference.pulse import delayed

SCALE_CELL = 0.25


@dataclass(frozen=True)
class Inherited:
    """The `spread` that S shots inherit, and the part of it that differs between shots.

    That is the variance `own` (S, T) of the modulation, and `placing` (S, 2) of the scale and the delay.
    """

    spread: Spread
    own: np.ndarray
    placing: np.ndarray


class RunDoubt:
    """Errors are rows (K, T + 2): of the modulation, the scale and the delay. `weight` (B,) is a typical shot's."""

    def __init__(self, pool: Pool, model: PooledModel, weight: np.ndarray, outputs: Outputs):
        self.pool, self.model, self.weight, self.outputs = pool, model, weight, outputs
        self.spacing_ps = pool.shared.pulse.step_ps / 2
        self._cells: dict[tuple[int, int], list[np.ndarray]] = {}

    def errors(self, model: PooledModel, x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of one shot at `x` (N,): those that come with the pulse, per unit of its scale, and with the level."""
        shared, state = self.pool.shared, model.state(x[None])
        jacobian = model.jacobian(x) * weight[:, None]
        gain = np.linalg.solve(jacobian.T @ jacobian + np.eye(model.size), jacobian.T * weight)[: model.rank]
        slopes = np.hstack([model.field_slopes(x).T, np.eye(model.rank, PLACING) * model.jitter[0]])
        moved = shared.pulse.moved(shared.pulse_errors, model.placing(x[None])[0, DELAY])
        mended = moved @ (gain @ field_jacobian(state, model.encoding)).T @ slopes
        return np.pad(moved, ((0, 0), (0, PLACING))) - mended, -shared.level_errors @ (gain * state.power).T @ slopes

    def of_one(self, model: PooledModel, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        by_pulse, by_level = self.errors(model, x, weight)
        return model.placing(x[None])[0, SCALE] * by_pulse + by_level

    @cached_property
    def of_mean(self) -> np.ndarray:
        """The errors that the run's shots have in common."""
        points = self.model.placed(self.pool.spread_of_placings())
        return sum((self.of_one(self.model, x, self.weight) for x in points), np.zeros(1)) / len(points)

    def of_aligned_mean(self) -> np.ndarray:
        """(K, T): the same for the modulation once each shot's delay is taken out."""
        pulse, errors, placings = self.model.pulse, self.pool.shared.pulse_errors, self.pool.spread_of_placings()
        total = pulse.moved(errors, 0) * placings[:, SCALE].sum()
        for (scale, delay), x in zip(placings, self.model.placed(placings), strict=True):
            mended = self.of_one(self.model, x, self.weight)[:, :-PLACING] - scale * pulse.moved(errors, delay)
            total += delayed(mended, np.asarray(-delay / pulse.step_ps))
        return total / len(placings)

    def exactly(self, model: PooledModel, x: np.ndarray, weight: np.ndarray) -> Inherited:
        return self._combined(self._grams(self.of_one(model, x, weight)[None]), np.ones((1, 1)))

    def interpolated(self, placing: np.ndarray) -> Inherited:
        """For usual shots with this `placing` (S, 2): linear in the scale and the delay, within cells of both."""
        place, step = placing[:, DELAY] / self.spacing_ps, np.rint((placing[:, SCALE] - 1) / SCALE_CELL)
        amounts = np.column_stack([np.ones(len(place)), place % 1, placing[:, SCALE] - 1 - SCALE_CELL * step])
        cells, which = np.unique(np.column_stack([step, np.floor(place)]).astype(int), axis=0, return_inverse=True)
        members = [np.flatnonzero(which.ravel() == index) for index in range(len(cells))]
        found = [
            self._combined(self._cell(*cell), amounts[rows]) for cell, rows in zip(cells.tolist(), members, strict=True)
        ]
        order = np.argsort(np.concatenate(members))
        columns = zip(*((*each.spread.parts, each.own, each.placing) for each in found), strict=True)
        *parts, own, by_placing = (np.concatenate(each)[order] for each in columns)
        return Inherited(Spread(*parts), own, by_placing)

    def _cell(self, step: int, cell: int) -> list[np.ndarray]:
        if (step, cell) not in self._cells:
            scale = 1 + SCALE_CELL * step
            points = self.model.placed(np.array([[scale, cell], [scale, cell + 1]]) * [1, self.spacing_ps])
            (pulse, level), (next_pulse, next_level) = (self.errors(self.model, x, self.weight) for x in points)
            first, last = scale * pulse + level, scale * next_pulse + next_level
            self._cells[step, cell] = self._grams(np.array([first, last - first, (pulse + next_pulse) / 2]))
        return self._cells[step, cell]

    def _grams(self, terms: np.ndarray) -> list[np.ndarray]:
        """The quadratic forms (n², ·) of `Inherited` in the amounts of `terms` (n, K, T + 2), the first being 1."""
        time, own = terms[..., :-PLACING], terms.copy()
        own[0] -= self.of_mean
        real, imag = np.split(time @ self.outputs.transform.T, 2, axis=-1)
        pairs = ((time, time), (real, real), (imag, imag), (real, imag), (own, own))
        return [np.einsum("ikt,jkt->ijt", left, right).reshape(len(terms) ** 2, -1) for left, right in pairs]

    @staticmethod
    def _combined(grams: list[np.ndarray], amounts: np.ndarray) -> Inherited:
        products = (amounts[:, :, None] * amounts[:, None]).reshape(len(amounts), -1)
        *parts, own = (products @ gram for gram in grams)
        return Inherited(Spread(*parts), own[:, :-PLACING], own[:, -PLACING:])
