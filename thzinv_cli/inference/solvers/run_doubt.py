"""What the doubt about the run's waveform, drift and bench does to each shot.

A shot takes over the run's waveform with its errors, scaled and delayed, less what its own solution mends. It
mends none of the bench's, because its own data have them too. One more error is each shot's own: the false delay
that the beam's pointing gives it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.model import State, field_jacobian, single
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel
from thzinv_cli.inference.priors.pool import Pool
from thzinv_cli.inference.pulse import delayed

# A cell spans this much of the scale, and this share of the shortest period in the delay. Across that a parabola
# follows a wave to 1.6 %.
SCALE_CELL, DELAY_CELL = 0.25, 0.2
# Near no delay a shot's own doubt is a small difference of such waves, so the cells are narrower. These delays, in
# full cells, are their edges, which lie so many cells from no delay.
INNER_DELAYS, INNER_CELLS = (0, 0.15, 0.5, 1.1), (0, 0.5, 1.5, 2.5)
# A mean over the shots is taken over one placing for each cell of delay that they span, within these limits.
FEWEST_PLACINGS, MOST_PLACINGS = 8, 32


@dataclass(frozen=True)
class Inherited:
    """The `spread` that S shots inherit, and the part of it that differs between shots.

    That is the variance `own` (S, T) of the modulation, and `placing` (S, 2) of the scale and the delay.
    """

    spread: Spread
    own: np.ndarray
    placing: np.ndarray


@dataclass(frozen=True)
class _Errors:
    """Of one shot, by each of the run's K errors: the pulse's, `moved` (K, T + 2 + 2F) to the shot's delay, and the
    shot's response in its `rank` unknowns: (K, rank) `to_pulse`, per unit of its scale, and `to_level`.

    `slopes` (rank, T + 2 + 2F) take those unknowns to the modulation, the scale, the delay and the spectrum. The
    `pointing` (T + 2 + 2F,) is the last of the K + 1 rows.
    """

    moved: np.ndarray
    to_pulse: np.ndarray
    to_level: np.ndarray
    slopes: np.ndarray
    pointing: np.ndarray

    def rows(self, scale: float) -> np.ndarray:
        """For a shot of this `scale`."""
        rows = -(scale * self.to_pulse + self.to_level) @ self.slopes
        rows += scale * self.moved
        return np.vstack([rows, self.pointing])

    def by_scale(self, scale: float, times: int) -> np.ndarray:
        """Their slope. A stronger pulse has larger errors, but its delay gives way to an error that much less."""
        rows, scale = np.vstack([self.moved - self.to_pulse @ self.slopes, self.pointing]), scale or SCALE_CELL
        rows[-1] /= scale
        rows[:, times + DELAY] = np.r_[self.to_level @ self.slopes[:, times + DELAY] / scale, 0]
        return rows


class RunDoubt:
    """Errors are rows (K, T + 2): of the modulation, the scale and the delay. `weight` (B,) is a typical shot's.

    They only make bands, so single precision serves.
    """

    def __init__(self, pool: Pool, model: PooledModel, weight: np.ndarray, outputs: Outputs):
        self.pool, self.model, self.weight = pool, model, weight
        self.spacing_ps = DELAY_CELL / pool.top_thz
        self._pulse_errors, self._seen = single(pool.shared.pulse_errors), slice(pool.shared.benches, None)
        self._visible = single(np.arange(len(self._pulse_errors))[:, None] >= self._seen.start)
        self._moved = model.pulse.mover(self._pulse_errors)
        self._level_errors = single(pool.shared.level_errors * self._visible)
        self._encoding, self._transform = single(model.encoding), single(outputs.transform.T)
        cells = np.ptp(pool.placing[:, DELAY]) / self.spacing_ps
        self._placings = pool.spread_of_placings(int(np.clip(cells, FEWEST_PLACINGS, MOST_PLACINGS)))
        self._cells: dict[tuple[int, int], np.ndarray] = {}
        self._splits = np.cumsum([model.pulse.times, *[len(outputs.frequency_thz)] * 3, model.pulse.times])
        self._last_edge: tuple[tuple[int, int], tuple[np.ndarray, np.ndarray]] | None = None

    def of_one(self, model: PooledModel, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """(K + 1, T + 2 + 2F): with their spectra, and the pointing last."""
        return self._errors(model, x, weight).rows(float(model.placing(x[None])[0, SCALE]))

    @property
    def of_mean(self) -> np.ndarray:
        """The errors that the run's shots have in common."""
        return self._of_means[0]

    @property
    def of_aligned_mean(self) -> np.ndarray:
        """(K, T): the same for the modulation once each shot's delay is taken out."""
        return self._of_means[1]

    @cached_property
    def of_pulse(self) -> np.ndarray:
        """(K, T): what a shot's errors gain with each unit of its scale."""
        times = self.model.pulse.times
        return self._errors(self.model, self.model.typical, self.weight).by_scale(1, times)[:-1, :times]

    @cached_property
    def of_placed_pulse(self) -> np.ndarray:
        """(K, T): the errors of the mean of the scaled and delayed pulses, before the shots mend any."""
        return self.model.pulse.mixed(self.pool.shared.pulse_errors, *self._placings.T)

    def exactly(self, model: PooledModel, x: np.ndarray, weight: np.ndarray) -> Inherited:
        return self._inherited(self._grams([self.of_one(model, x, weight)]))

    def interpolated(self, placing: np.ndarray) -> Inherited:
        """For usual shots with this `placing` (S, 2): within cells, linear in the scale and quadratic in the delay."""
        place = _warped(placing[:, DELAY] / self.spacing_ps, INNER_DELAYS, INNER_CELLS) + 0.5
        step = np.rint((placing[:, SCALE] - 1) / SCALE_CELL)
        late, strong = 2 * (place % 1) - 1, placing[:, SCALE] - 1 - SCALE_CELL * step
        amounts = np.column_stack([np.ones(len(place)), late, late**2, strong, strong * late])
        left, right = np.triu_indices(amounts.shape[1])
        products, cells = single(amounts[:, left] * amounts[:, right]), step + 1j * np.floor(place)
        cells, member, counts = np.unique(cells, return_inverse=True, return_counts=True)
        grams = [self._cell(int(cell.real), int(cell.imag)) for cell in cells.tolist()]
        # Most shots share one cell, and a product with all of them is quicker than picking those out.
        found = products @ grams[counts.argmax()]
        for index in np.delete(np.arange(len(cells)), counts.argmax()):
            found[member == index] = products[member == index] @ grams[index]
        return self._inherited(found)

    def _response(self, model: PooledModel, x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
        """How a shot's unknowns follow the field (rank, T) and the level (rank, B), and the `slopes` of `_Errors`."""
        state = model.state(x[None])
        jacobian = model.jacobian(x, state) * weight[:, None]
        covariance = np.linalg.solve(jacobian.T @ jacobian + np.eye(model.size), np.eye(model.size, model.rank))
        gain = single(covariance.T) @ single(jacobian.T * weight)
        by_field = field_jacobian(State(single(state.fields), single(state.probe)), self._encoding)
        slopes = np.hstack([model.field_slopes(x).T, np.eye(model.rank, PLACING) * model.jitter[0]])
        return single(gain @ by_field), single(gain * state.power), single(slopes)

    def _errors(self, model: PooledModel, x: np.ndarray, weight: np.ndarray) -> _Errors:
        to_field, to_level, slopes = self._response(model, x, weight)
        moved = self._moved(model.placing(x[None])[0, DELAY])
        responses = self._visible * (moved @ to_field.T), self._level_errors @ to_level.T
        slopes = self._with_spectra(*np.split(slopes, [-PLACING], 1))
        pointing = slopes[DELAY] * np.float32(self.pool.pointing_ps / model.jitter[0, DELAY])
        return _Errors(self._with_spectra(moved, 0), *responses, slopes, pointing)

    @cached_property
    def _of_means(self) -> tuple[np.ndarray, np.ndarray]:
        """What a shot mends is of low rank, so its few rows are moved in time in place of the K errors."""
        pulse, placings = self.model.pulse, self._placings
        plain = np.zeros((len(self._pulse_errors), pulse.times + PLACING), np.float32)
        aligned = np.zeros_like(plain[:, :-PLACING])
        for (scale, delay), x in zip(placings.tolist(), self.model.placed(placings), strict=True):
            to_field, to_level, slopes = self._response(self.model, x, self.weight)
            back = np.asarray(-delay / pulse.step_ps)
            to_pulse = delayed(np.pad(to_field, ((0, 0), (pulse.margin, pulse.margin))), back)
            by_pulse = scale * self._visible * (self._pulse_errors @ to_pulse.T)
            amounts = (by_pulse + self._level_errors @ to_level.T) / len(placings)
            plain -= amounts @ slopes
            aligned -= amounts @ delayed(slopes[:, :-PLACING], back)
        unmoved = self._moved(0) * placings[:, SCALE].mean()
        return plain + np.pad(self.of_placed_pulse, ((0, 0), (0, PLACING))), aligned + unmoved

    def _cell(self, step: int, cell: int) -> np.ndarray:
        if (step, cell) not in self._cells:
            first, last, middle = self._edge(step, cell), self._edge(step, cell + 1), self._at(step, cell + 0.5)
            late, strong_late = ((after - before) / 2 for before, after in zip(first, last, strict=True))
            bent = first[0] + late - middle[0]
            self._cells[step, cell] = self._grams([middle[0], late, bent, middle[1], strong_late])
        return self._cells[step, cell]

    def _edge(self, step: int, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Cells mostly come in order, so the last edge is kept."""
        if self._last_edge is None or self._last_edge[0] != (step, place):
            self._last_edge = (step, place), self._at(step, place)
        return self._last_edge[1]

    def _at(self, step: int, place: float) -> tuple[np.ndarray, np.ndarray]:
        """The errors with their spectra, and their slope by the scale. The first cell is centred on no delay."""
        scale, delay = 1 + SCALE_CELL * step, _warped(np.array(place - 0.5), INNER_CELLS, INNER_DELAYS)
        x = self.model.placed(np.array([[scale, delay * self.spacing_ps]]))[0]
        errors = self._errors(self.model, x, self.weight)
        return errors.rows(scale), errors.by_scale(scale, self.model.pulse.times)

    def _with_spectra(self, modulation: np.ndarray, placing: np.ndarray | float) -> np.ndarray:
        """(n, T) and (n, 2) to (n, T + 2 + 2F)."""
        times = modulation.shape[1]
        rows = np.empty((len(modulation), times + PLACING + self._transform.shape[1]), np.float32)
        rows[:, :times], rows[:, times : times + PLACING] = modulation, placing
        np.matmul(modulation, self._transform, out=rows[:, times + PLACING :])
        return rows

    def _grams(self, terms: Iterable[np.ndarray]) -> np.ndarray:
        """`Inherited` as a quadratic form in the amounts of `terms`, the first being 1: a row for each pair of them."""
        width, frequencies = self.of_mean.shape[1], self._transform.shape[1] // 2
        own, real, imag = zip(*(np.split(each, [width, width + frequencies], axis=1) for each in terms), strict=True)
        time, seen = [each[:, :-PLACING] for each in own], self._seen
        # What the bench does to a difference between shots is `BenchDoubt`'s.
        apart = own[0][seen].copy()
        apart[:-1] -= self.of_mean[seen]
        own = (apart, *(each[seen] for each in own[1:]))
        kinds, grams = ((time, time), (real, real), (imag, imag), (real, imag), (own, own)), []
        for i, j in combinations_with_replacement(range(len(time)), 2):
            grams.append(np.concatenate([_both_ways(left, right, i, j) for left, right in kinds]))
        return np.array(grams)

    def _inherited(self, found: np.ndarray) -> Inherited:
        *parts, own, placing = np.split(found, self._splits, axis=1)
        return Inherited(Spread(*parts), own, placing)


def _warped(values: np.ndarray, knots: Sequence[float], targets: Sequence[float]) -> np.ndarray:
    """The odd function that takes `knots` to `targets`, is linear between them, and has a slope of 1 beyond."""
    sizes = np.abs(values)
    return np.sign(values) * (np.interp(sizes, knots, targets) + np.maximum(sizes - knots[-1], 0))


def _both_ways(left: Sequence[np.ndarray], right: Sequence[np.ndarray], i: int, j: int) -> np.ndarray:
    product = np.einsum("kt,kt->t", left[i], right[j])
    if i == j:
        return product
    return product + (product if left is right else np.einsum("kt,kt->t", left[j], right[i]))
