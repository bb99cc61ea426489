"""Finding the posterior's mode: exactly for one shot, and quickly for a block of them."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.model import Model, State

# The squared distance left to the mode, in posterior standard deviations, summed over all directions.
EXACT_TOLERANCE = 1e-5
BLOCK_TOLERANCE = 0.001


@dataclass(frozen=True)
class Mode:
    """One shot's mode `x` (N,), and the whitened Jacobian (B, N) and Gauss–Newton Hessian (N, N) there."""

    x: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray
    converged: bool


def solve_one(
    model: Model, ratio: np.ndarray, weight: np.ndarray, *, start: np.ndarray | None = None, precision: float = 1.0
) -> Mode:
    """Gauss–Newton with a backtracking line search and the shot's own Hessian."""
    prior = model.precision(precision)

    def objective(x: np.ndarray) -> tuple[float, State]:
        state = model.state(x[None])
        return 0.5 * (np.sum(((state.ratio - ratio) * weight) ** 2) + prior @ x**2), state

    x = np.zeros(model.size) if start is None else start.astype(float)
    value, state = objective(x)
    for _ in range(80):
        jacobian = model.jacobian(x, state) * weight[:, None]
        gradient = ((state.ratio[0] - ratio) * weight) @ jacobian + prior * x
        hessian = jacobian.T @ jacobian + np.diag(prior)
        step = -np.linalg.solve(hessian, gradient)
        decrement = -step @ gradient
        if decrement < EXACT_TOLERANCE:
            break
        for length in 0.5 ** np.arange(20):
            trial, trial_state = objective(x + length * step)
            if trial <= value - 0.25 * length * decrement:
                break
        else:
            break
        x, value, state = x + length * step, trial, trial_state
    return Mode(x, jacobian, hessian, bool(decrement < 0.01))


def solve_block(
    model: Model,
    ratio: np.ndarray,
    weight: np.ndarray,
    *,
    start: np.ndarray,
    preconditioner: np.ndarray,
    precision: np.ndarray | float = 1.0,
    iterations: int = 40,
) -> tuple[np.ndarray, np.ndarray]:
    """Conjugate gradients on all shots at once, preconditioned by one shared inverse Hessian.

    The state is linear in x, so the Gauss–Newton step length along a direction costs no further matrix product.
    Returns the modes (S, N) and which shots converged; shots leave the batch as they do. The others have their
    last iterate.
    """
    dtype = model.maps.dtype
    result = np.array(np.broadcast_to(start, (len(ratio), model.size)), dtype)
    converged, rows = np.zeros(len(ratio), bool), np.arange(len(ratio))
    prior = np.broadcast_to(model.precision(precision).astype(dtype), result.shape)
    x, ratio, square = result.copy(), ratio.astype(dtype), (weight**2).astype(dtype)
    state = model.state(x)
    direction, last_descent, last_distance = np.zeros_like(x), np.zeros_like(x), np.full(len(x), np.inf, dtype)
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            power = state.power
            gradient = model.pull_back(state, (power * state.probe - ratio) * square) + prior * x
            descent = gradient @ preconditioner
            distance = _dot(gradient, descent)
            done = distance < BLOCK_TOLERANCE
            result[rows[done]], converged[rows[done]] = x[done], True
            if done.all():
                break
            keep = np.maximum((distance - _dot(gradient, last_descent)) / last_distance, 0)
            direction, last_descent, last_distance = keep[:, None] * direction - descent, descent, distance
            if done.any():
                rows, x, ratio, square, prior, power, gradient, direction, last_descent, last_distance = (
                    each[~done]
                    for each in (rows, x, ratio, square, prior, power, gradient, direction, descent, distance)
                )
                state = State(state.fields[~done], state.probe[~done])
            change = model.change(direction)
            slope = 2 * np.einsum("scb,scb->sb", state.fields, change.fields) * state.probe + power * change.probe
            length = -_dot(gradient, direction) / (_dot(slope * square, slope) + _dot(prior * direction, direction))
            x += length[:, None] * direction
            state.fields[:] += length[:, None, None] * change.fields
            state.probe[:] += length[:, None] * change.probe
        else:
            usable = np.isfinite(x).all(axis=1)
            result[rows[usable]] = x[usable]
    return result, converged


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("sn,sn->s", left, right)
