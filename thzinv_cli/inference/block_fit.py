"""Finding the modes of a block of pooled shots, without a Hessian for each."""

import numpy as np

from thzinv_cli.inference.block_model import REACH, BlockModel
from thzinv_cli.inference.optimise import EXACT_TOLERANCE
from thzinv_cli.inference.pooled_model import DELAY, PLACING

# The squared distance to the mode, in posterior standard deviations, from which one last step is enough.
LAST_STEP = 0.002
# Where the data hardly fix the delay, the posterior can be far flatter than its Gauss–Newton Hessian, and a small step
# proves little. Shots whose Hessian in the delay is under this go on to the exact solver's tolerance if they can.
FAINT = 30.0
ITERATIONS = 16
# Finished shots are carried along while the others are at least this share of the batch.
WORTH_CARRYING = 0.8


def descend(
    model: BlockModel, ratio: np.ndarray, weight: np.ndarray, cosines: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The modes (S, N) from `start` (S, N), and which shots converged. The others are left at their start.

    The gradient is exact. Each step takes the typical shot's inverse Hessian, moved to the shot's own scale and delay,
    and is corrected by the secant through the last one (Anderson's acceleration of depth 1).
    """
    modes, converged, rows = start.copy(), np.zeros(len(start), bool), np.arange(len(start))
    x, square = start, weight**2
    directions, hessian = model.placing_directions(start)
    tolerance = np.where(hessian[:, DELAY, DELAY] < FAINT, EXACT_TOLERANCE, LAST_STEP)
    directions, last = inverse_root(hessian) @ directions, np.empty((0, *start.shape), np.float32)
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            point = model.at(x, cosines)
            force = point.ratio
            force -= ratio
            force *= square
            gradient = model.pull_back(point, force) + x
            step = np.einsum("sp,spn->sn", np.einsum("spn,sn->sp", directions, gradient), directions)
            step[:, PLACING:] += gradient[:, PLACING:] @ model.covariance
            now, distance = np.array([x - step, gradient, step]), _dot(step, gradient)
            done, going = distance < LAST_STEP, ~(distance < tolerance[rows])
            modes[rows[done]], converged[rows[done]] = now[0, done], True
            if not going.any():
                break
            x, last = _accelerated(now, now - last) if len(last) else now[0], now
            if going.mean() < WORTH_CARRYING:
                rows, x, ratio, square, cosines, directions = (
                    each[going] for each in (rows, x, ratio, square, cosines, directions)
                )
                last = last[:, going]
    return modes, converged & (np.abs(modes[:, DELAY]) < REACH)


def inverse_root(hessian: np.ndarray) -> np.ndarray:
    """R (S, 2, 2) with RᵀR = H⁻¹, for Hessians that include a unit prior."""
    first = np.maximum(hessian[:, 0, 0], 1)
    mixed = hessian[:, 0, 1] / first
    root = np.zeros_like(hessian)
    root[:, 0, 0], root[:, 1, 1] = first**-0.5, np.maximum(hessian[:, 1, 1] - first * mixed**2, 1) ** -0.5
    root[:, 1, 0] = -mixed * root[:, 1, 1]
    return root


def _accelerated(now: np.ndarray, change: np.ndarray) -> np.ndarray:
    """From the (3, S, N) next point, gradient and step, and their `change` since the last iteration."""
    share = _dot(now[2], change[1]) / np.maximum(_dot(change[2], change[1]), 1e-12)
    return now[0] - share[:, None] * change[0]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("sn,sn->s", left, right)
