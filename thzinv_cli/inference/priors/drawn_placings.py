"""The scales and delays at which the shots are taken into the model that is linear in both.

Whatever a placing leaves out stays at the shot's own delay. Where that is large, the linear model cannot recognise it
as a scale or a delay. The modes are pulled towards the run's, so with them the jitter would shrink in every round,
and an own part that had taken it over would keep it. A draw from the posterior leaves only noise behind.
"""

import numpy as np

from thzinv_cli.inference.pooled_fit import chunks
from thzinv_cli.inference.pooled_model import DELAY, SCALE, PooledModel

# A pulse that has under this share of its usual size, in the shot or in the window, takes less from an own part.
WEAK = 0.5


def drawn_placings(model: PooledModel, x: np.ndarray, weight: np.ndarray, trusted: np.ndarray, seed: int) -> np.ndarray:
    """(S, 2) for shots with the modes `x` (S, N), with what their own parts add to the scale and the delay."""
    drawn = x + _errors(model, x, weight, np.random.default_rng(seed))
    placing = model.placing(drawn)
    own = (model.modulation(drawn) - model.pulse.placed(placing))[:, trusted]
    stronger, later = (_amounts(own, tangents[:, trusted]) for tangents in model.pulse.at(placing[:, DELAY]))
    scales = placing[:, SCALE] + stronger
    return np.column_stack([scales, placing[:, DELAY] + later * scales / np.maximum(scales**2, WEAK**2)])


def _errors(model: PooledModel, x: np.ndarray, weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw (S, N) from each shot's Laplace approximation."""
    errors = rng.standard_normal(x.shape)
    for rows in chunks(model, len(x)):
        lower = np.linalg.cholesky(model[rows].hessians(x[rows], model[rows].state(x[rows]), weight[rows])[0])
        errors[rows] = np.linalg.solve(lower.mT, errors[rows, :, None])[..., 0]
    return errors


def _amounts(waveforms: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """(S,): how much each of the `waveforms` (S, T) has of its one of the `shapes`."""
    energies = np.vecdot(shapes, shapes)
    return np.vecdot(waveforms, shapes) / np.maximum(energies, WEAK**2 * energies.mean() + 1e-300)
