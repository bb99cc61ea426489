"""Finding the modes of shots that share a waveform. They have few unknowns, so each can have its own Hessian."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.model import Model, State, probe_whitener
from thzinv_cli.inference.optimise import BLOCK_TOLERANCE
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel

# The log odds against a shot whose scale or delay lies outside the run's jitter.
STRAY = 10.0
ITERATIONS, HALVINGS = 25, 6
# Jacobians are held for so many numbers at a time.
JACOBIAN_SIZE = 600_000


@dataclass(frozen=True)
class Modes:
    """Each shot's mode `x` (S, N), the Gauss–Newton `hessian` (S, N, N) there, and whether it `converged`."""

    x: np.ndarray
    hessian: np.ndarray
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
        whiten = probe_whitener(others * weight[:, None]) * weight
        templates = (model.state(model.placed(placing)).ratio - model.level) @ whiten.T
        self.energy, self.filters = np.sum(templates**2, axis=1), (templates @ whiten).T

    def __call__(self, ratio: np.ndarray, *, strays: bool = True) -> np.ndarray:
        """The placing (S, 2) to start from. Without `strays`, only delays within the run's jitter are tried."""
        match = (ratio - self.level) @ self.filters
        (usual, usual_scale), (odd, odd_scale) = (self._scaled(match, size) for size in (self.jitter[SCALE], 1.0))
        fit, scale = np.maximum(usual, odd - STRAY), np.where(usual > odd - STRAY, usual_scale, odd_scale)
        near = -0.5 * (self.delays_ps / self.jitter[DELAY]) ** 2
        log_prior = np.maximum(near, -2 * STRAY) if strays else np.where(near > -2 * STRAY, near, -np.inf)
        height, shift = _peaks(fit)
        rows, best = np.arange(len(ratio)), np.argmax(height + log_prior, axis=1)
        delay = self.delays_ps[best] + shift[rows, best] * (self.delays_ps[1] - self.delays_ps[0])
        return np.column_stack([scale[rows, best], delay])

    def _scaled(self, match: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood (S, delays) with a scale of 1 ± `spread` integrated out, and that scale."""
        precision = self.energy + spread**-2
        scale = np.maximum(match + spread**-2, 0) / precision
        return 0.5 * (scale**2 * precision - spread**-2 - np.log(precision * spread**2)), scale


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
    x, hessian = start.astype(float), np.empty((len(start), model.size, model.size))
    decrement, rows = np.full(len(x), np.inf), np.arange(len(x))
    state = model.state(x)
    for _ in range(ITERATIONS):
        jacobians = model[rows].jacobians(x[rows], state)
        jacobians *= weight[rows, None]
        residual = (state.ratio - ratio[rows]) * weight[rows]
        gradient = (jacobians @ residual[..., None])[..., 0] + x[rows]
        hessian[rows] = jacobians @ jacobians.mT + np.eye(model.size)
        step = -np.linalg.solve(hessian[rows], gradient[..., None])[..., 0]
        decrement[rows] = -np.sum(step * gradient, axis=1)
        going = decrement[rows] > BLOCK_TOLERANCE
        value, rows = _objective(residual, x[rows])[going], rows[going]
        if not len(rows):
            break
        x[rows], state = _line_search(model[rows], ratio[rows], weight[rows], x[rows], step[going], value)
    return x, hessian, decrement < 10 * BLOCK_TOLERANCE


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
