"""Finding the modes of shots that share a waveform: the delay to start from, and Gauss–Newton with own Hessians."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.model import Model, State, single
from thzinv_cli.inference.optimise import BLOCK_TOLERANCE
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel
from thzinv_cli.kernel.call import Packed, call
from thzinv_cli.kernel.matrix import Matrix

# The log odds against a shot whose scale or delay lies outside the run's jitter.
STRAY = 10.0
# A run has one sign if its scales' mean is over this share of their mean size: no more than a quarter is reversed.
ONE_SIGN = 0.5
# Noise matches the pulse by up to so many standard deviations.
SEEN = 4.0
# A coarse match may lose the first share of its size. Its filter, whose norm is 1 or more, is zero below the second.
COARSE_LOSS, COARSE_FLOOR = 0.05, 1e-3
ITERATIONS, HALVINGS = 25, 6
# Jacobians are held for so many numbers at a time, or for this share of the encoding's if that is more.
JACOBIAN_SIZE, ENCODING_SHARE = 600_000, 0.25


@dataclass(frozen=True)
class Modes:
    """Each shot's mode `x` (S, N), and whether it `converged`."""

    x: np.ndarray
    converged: np.ndarray


class DelaySearch:
    """The likelihood has a peak for each cycle of the waveform, so a fit must start on the right one.

    Every half step of delay is tried, with the shot's own part, the probe and the scale integrated out.
    """

    def __init__(self, model: PooledModel, weight: np.ndarray):
        pulse, self.jitter = model.pulse, model.jitter[0]
        self.mean_scale = model.mean_scale
        self.delays_ps = pulse.step_ps / 2 * np.arange(-pulse.times, pulse.times + 1)
        placing = np.column_stack([np.ones_like(self.delays_ps), self.delays_ps])
        others, strengths, _ = svd(model.jacobian(model.typical)[:, PLACING:] * weight[:, None])
        left = 1 / (1 + strengths**2)
        self._whitening = Packed(model.level, weight, Matrix(others), Matrix((others * (1 - left)).T))
        fields = np.tensordot(single(model.modulation(model.placed(placing))), single(model.encoding), (1, 2))
        # The power less 1, which keeps its digits where the pulse is faint.
        signal = 2 * fields[:, 0] + np.einsum("scb,scb->sb", fields, fields)
        signal = single(signal * (model.level * weight))
        templates = signal - signal @ single(others) @ single(others * (1 - np.sqrt(left))).T
        self.energy = np.sum(templates**2, axis=1, dtype=float)
        self._norms = np.sqrt(self.energy + 1)
        self._filters = signal.T / single(self._norms)
        # Beyond `near`, the prior has fallen to that of a stray.
        near = np.abs(self.delays_ps) < np.sqrt(4 * STRAY) * self.jitter[DELAY] + 2 * pulse.step_ps
        far = _far_places(templates)
        self._near, self._far = np.flatnonzero(near), far[~near[far]]

    def __call__(self, ratio: np.ndarray, *, strays: bool = True) -> np.ndarray:
        """The placing (S, 2) to start from. Without `strays`, only delays within the run's jitter are tried."""
        return _searched(ratio, self._everywhere if strays else self._within)[0]

    def quickly(self, ratio: np.ndarray) -> np.ndarray:
        """The same, but far delays are tried coarsely, and in full only where one matches best."""
        placing, near, far = _searched(ratio, self._coarse)
        # A stray must gain 2·STRAY in log-likelihood, which is half a squared match.
        if (doubtful := far > np.maximum(near, np.sqrt(2 * STRAY))).any():
            placing[doubtful] = self(ratio[doubtful])
        return placing

    @cached_property
    def _everywhere(self) -> Packed:
        return self._packed(np.arange(len(self.delays_ps)), self._far[:0], strays=True)

    @cached_property
    def _within(self) -> Packed:
        return self._packed(self._near, self._far[:0], strays=False)

    @cached_property
    def _coarse(self) -> Packed:
        return self._packed(self._near, self._far, strays=True)

    def _packed(self, tried: np.ndarray, further: np.ndarray, *, strays: bool) -> Packed:
        """For kernel/delay_search.c. The scale is within the run's jitter, or reversed, or odd: 1 ± 1, but positive.

        Half a cycle of delay looks much like the other sign. So however widely the scales spread, a reversed shot is
        as rare as a stray unless the run has both signs.
        """
        delays, energy = self.delays_ps[tried], self.energy[tried]
        near = -0.5 * (delays / self.jitter[DELAY]) ** 2
        log_prior = np.maximum(near, -2 * STRAY) if strays else np.where(near > -2 * STRAY, near, -np.inf)
        coarse, spacing = self._filters[:, further], self.delays_ps[1] - self.delays_ps[0]
        filters = Matrix(np.hstack([self._filters[:, tried], coarse * (np.abs(coarse) > COARSE_FLOOR)]))
        spread = self.mean_scale, self.jitter[SCALE] ** -2
        kinds = (
            _scales(energy, *spread, 0, signed=False),
            _scales(energy, *spread, -STRAY * (self.mean_scale > ONE_SIGN), signed=True),
            _scales(energy, 1, 1, -STRAY, signed=False),
        )
        return Packed(self._whitening, filters, delays, log_prior, self._norms[tried], spacing, *kinds)


def _scales(energy: np.ndarray, mean: float, precision: float, log_odds: float, *, signed: bool) -> Packed:
    """The `Scales` of kernel/delay_search.c, for templates of this `energy`.

    Unless it is `signed`, a scale is negative only as far as noise makes that of an empty shot.
    """
    least = -np.inf if signed else -mean * precision - SEEN * np.sqrt(energy.max())
    inverse = 1 / (energy + precision)
    constant = log_odds - 0.5 * (np.log1p(energy / precision) + mean**2 * precision * energy * inverse)
    return Packed(mean * precision, least, inverse, constant)


def _searched(ratio: np.ndarray, packed: Packed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The placing (S, 2), and the best match (S,) of the delays that were tried and of the further ones."""
    placing, matches = call("delay_search", len(ratio), [ratio, packed], PLACING, 2)
    return placing.astype(float), matches[:, 0], matches[:, 1]


def _far_places(templates: np.ndarray) -> np.ndarray:
    """Some of the `templates` (n, B), so close that a pulse between two loses at most `COARSE_LOSS` of its match."""
    # Moved by d places, a template keeps the share 1 − roughness·d²/2.
    roughness = float(np.sum(np.diff(templates, axis=0) ** 2)) / (float(np.sum(templates**2)) + 1e-300)
    return np.arange(
        0, len(templates), int(np.clip(np.sqrt(8 * COARSE_LOSS / (roughness + 1e-300)), 1, len(templates)))
    )


def solve_each(
    model: PooledModel, ratio: np.ndarray, weight: np.ndarray, start: np.ndarray, tolerance: float = BLOCK_TOLERANCE
) -> Modes:
    """Gauss–Newton from `start` (S, N), on one of the `chunks` of shots at a time."""
    found = [
        _descend(model[rows], ratio[rows], weight[rows], start[rows], tolerance) for rows in chunks(model, len(ratio))
    ]
    return Modes(*(np.concatenate(each) for each in zip(*found, strict=True)))


def chunks(model: PooledModel, count: int) -> list[slice]:
    """Each reads the whole encoding, which in a long window is the larger cost. So they grow with it."""
    held = max(JACOBIAN_SIZE, int(ENCODING_SHARE * model.encoding.size))
    size = max(held // (model.size * len(model.modes)), 4)
    return [slice(first, first + size) for first in range(0, count, size)]


def _descend(
    model: PooledModel, ratio: np.ndarray, weight: np.ndarray, start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, ...]:
    x = start.astype(float)
    decrement, rows = np.full(len(x), np.inf), np.arange(len(x))
    state = model.state(x)
    for _ in range(ITERATIONS):
        hessians, jacobians = model[rows].hessians(x[rows], state, weight[rows])
        residual = (state.ratio - ratio[rows]) * weight[rows]
        gradient = (jacobians @ residual[..., None])[..., 0] + x[rows]
        step = -np.linalg.solve(hessians, gradient[..., None])[..., 0]
        decrement[rows] = -np.sum(step * gradient, axis=1)
        going = decrement[rows] > tolerance
        value, rows = _objective(residual, x[rows])[going], rows[going]
        if not len(rows):
            break
        x[rows], state = _line_search(model[rows], ratio[rows], weight[rows], x[rows], step[going], value)
    # In a flat valley of the delay, steps are short long before the mode. Nearly within the tolerance proves nothing.
    return x, decrement <= tolerance


def _line_search(
    model: Model, ratio: np.ndarray, weight: np.ndarray, x: np.ndarray, step: np.ndarray, value: np.ndarray
) -> tuple[np.ndarray, State]:
    """Halve each shot's step until it gets under its `value`."""
    for _ in range(HALVINGS):
        trial = x + step
        state = model.state(trial)
        worse = ~(_objective((state.ratio - ratio) * weight, trial) < value)
        if not worse.any():
            break
        step = np.where(worse[:, None], step / 2, step)
    return trial, state


def _objective(residual: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.sum(residual**2, axis=1) + np.sum(x**2, axis=1)
