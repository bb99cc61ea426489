"""Finding the modes of shots that share a waveform: the delay to start from, and Gauss–Newton with own Hessians."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.model import Model, State, probe_whitener, single
from thzinv_cli.inference.optimise import BLOCK_TOLERANCE
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel

# The log odds against a shot whose scale or delay lies outside the run's jitter.
STRAY = 10.0
COARSE_LOSS = 0.05
ITERATIONS, HALVINGS = 25, 6
# Jacobians are held for so many numbers at a time.
JACOBIAN_SIZE = 600_000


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
        pulse, self.level, self.jitter = model.pulse, model.level, model.jitter[0]
        self.delays_ps = pulse.step_ps / 2 * np.arange(-pulse.times, pulse.times + 1)
        placing = np.column_stack([np.ones_like(self.delays_ps), self.delays_ps])
        others = model.jacobian(np.zeros(model.size))[:, PLACING:]
        whiten = single(probe_whitener(others * weight[:, None]) * weight)
        fields = np.tensordot(single(model.modulation(model.placed(placing))), single(model.encoding), (1, 2))
        # The power less 1, which keeps its digits where the pulse is faint.
        signal = 2 * fields[:, 0] + np.einsum("scb,scb->sb", fields, fields)
        templates = single(signal * model.level) @ whiten.T
        self.energy, self.filters = np.sum(templates**2, axis=1, dtype=float), (templates @ whiten).T
        # Beyond `near`, the prior has fallen to that of a stray.
        near = np.flatnonzero(np.abs(self.delays_ps) < np.sqrt(4 * STRAY) * self.jitter[DELAY] + 2 * pulse.step_ps)
        self._near, far = slice(near[0], near[-1] + 1), np.setdiff1d(_far_places(templates), near)
        self._norms = np.sqrt(self.energy[np.r_[near, far]] + 1).astype(np.float32)
        self._quick_filters = single(self.filters[:, np.r_[near, far]] / self._norms)

    def __call__(self, ratio: np.ndarray, *, strays: bool = True) -> np.ndarray:
        """The placing (S, 2) to start from. Without `strays`, only delays within the run's jitter are tried."""
        return self._best(single(ratio - self.level) @ self.filters, slice(None), strays=strays)

    def quickly(self, ratio: np.ndarray) -> np.ndarray:
        """The same, but far delays are tried coarsely, and in full only where one matches best."""
        match = (ratio - self.level.astype(np.float32)) @ self._quick_filters
        near, far = np.split(match, [self._near.stop - self._near.start], axis=1)
        placing = self._best(near * self._norms[: near.shape[1]], self._near, strays=True)
        # A stray must gain 2·STRAY in log-likelihood, which is half a squared match.
        if (doubtful := far.max(axis=1, initial=0) > np.maximum(near.max(axis=1), np.sqrt(2 * STRAY))).any():
            placing[doubtful] = self(ratio[doubtful])
        return placing

    def _best(self, match: np.ndarray, tried: slice, *, strays: bool) -> np.ndarray:
        delays, energy = self.delays_ps[tried], self.energy[tried]
        (usual, usual_scale), (odd, odd_scale) = (_scaled(match, energy, size) for size in (self.jitter[SCALE], 1.0))
        near = -0.5 * (delays / self.jitter[DELAY]) ** 2
        log_prior = np.maximum(near, -2 * STRAY) if strays else np.where(near > -2 * STRAY, near, -np.inf)
        height, shift = _peaks(np.maximum(usual, odd - STRAY))
        best = np.arange(len(match)), np.argmax(height + log_prior, axis=1)
        scale = np.where(usual[best] > odd[best] - STRAY, usual_scale[best], odd_scale[best])
        return np.column_stack([scale, delays[best[1]] + shift[best] * (delays[1] - delays[0])])


def _far_places(templates: np.ndarray) -> np.ndarray:
    """Some of the `templates` (n, B), so close that a pulse between two loses at most `COARSE_LOSS` of its match."""
    # Moved by d places, a template keeps the share 1 − roughness·d²/2.
    roughness = float(np.sum(np.diff(templates, axis=0) ** 2)) / (float(np.sum(templates**2)) + 1e-300)
    return np.arange(
        0, len(templates), int(np.clip(np.sqrt(8 * COARSE_LOSS / (roughness + 1e-300)), 1, len(templates)))
    )


def _scaled(match: np.ndarray, energy: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood (S, delays) with a scale of 1 ± `spread` integrated out, and that scale."""
    precision = energy + spread**-2
    scale = np.maximum(match + spread**-2, 0) / precision
    return 0.5 * (scale**2 * precision - (spread**-2 + np.log(precision * spread**2))), scale


def _peaks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values` (S, n) with each local maximum raised to its parabola's top, and how far off the sample that lies."""
    padded = np.pad(values, ((0, 0), (1, 1)), mode="edge")
    before, after = padded[:, :-2], padded[:, 2:]
    peak = (values > before) & (values > after)
    shift = np.where(peak, (after - before) / np.where(peak, 2 * (2 * values - before - after), 1), 0)
    return values + shift * (after - before) / 4, shift


def solve_each(model: PooledModel, ratio: np.ndarray, weight: np.ndarray, start: np.ndarray) -> Modes:
    """Gauss–Newton from `start` (S, N), on as many shots at once as fit in the cache."""
    found = [_descend(model[rows], ratio[rows], weight[rows], start[rows]) for rows in chunks(model, len(ratio))]
    return Modes(*(np.concatenate(each) for each in zip(*found, strict=True)))


def chunks(model: Model, count: int) -> list[slice]:
    size = max(JACOBIAN_SIZE // (model.size * len(model.modes)), 4)
    return [slice(first, first + size) for first in range(0, count, size)]


def _descend(model: PooledModel, ratio: np.ndarray, weight: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, ...]:
    x = start.astype(float)
    decrement, rows = np.full(len(x), np.inf), np.arange(len(x))
    state = model.state(x)
    for _ in range(ITERATIONS):
        jacobians = model[rows].jacobians(x[rows], state)
        jacobians *= weight[rows, None]
        residual = (state.ratio - ratio[rows]) * weight[rows]
        gradient = (jacobians @ residual[..., None])[..., 0] + x[rows]
        step = -np.linalg.solve(jacobians @ jacobians.mT + np.eye(model.size), gradient[..., None])[..., 0]
        decrement[rows] = -np.sum(step * gradient, axis=1)
        going = decrement[rows] > BLOCK_TOLERANCE
        value, rows = _objective(residual, x[rows])[going], rows[going]
        if not len(rows):
            break
        x[rows], state = _line_search(model[rows], ratio[rows], weight[rows], x[rows], step[going], value)
    return x, decrement < 10 * BLOCK_TOLERANCE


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
