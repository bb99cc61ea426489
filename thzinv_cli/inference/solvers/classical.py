"""Tikhonov regularisation and the truncated SVD. They give no credible band.

Both get what the Bayesian solver gets: noise weights, the probe modes, and the quadratic term of the model. The norm
is ‖u‖² + ℓ⁴‖u″‖², because under ‖u‖² alone the singular values do not decay and nothing would hold back the noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model, probe_whitener

LENGTHS_IN_STEPS = (1, 1.5, 2, 3, 4.5, 7, 10)
QUADRATIC_PASSES = 4
# Plain GCV now and then fits the noise. Counting each fitted parameter a little over once is the usual remedy.
GCV_CAUTION = 1.4


@dataclass(frozen=True)
class Regularised:
    """A linear inverse (N, B) for `model`, at the relative singular value `parameter` and the norm's `length_ps`."""

    model: Model
    inverse: np.ndarray
    fitted: float
    parameter: float
    length_ps: float

    def solve(self, shots: Shots) -> tuple[np.ndarray, np.ndarray]:
        """Modulations (S, T) and whitened residuals (S, B).

        The model's nonlinear part is moved to the data's side and the solve repeated, for as long as that fits better.
        """
        linear = self.model.jacobian(np.zeros(self.model.size))
        x = (shots.ratio - 1) @ self.inverse.T
        residual = shots.ratio - self.model.state(x).ratio
        for _ in range(QUADRATIC_PASSES):
            trial = (residual * (shots.weight > 0) + x @ linear.T) @ self.inverse.T
            new = shots.ratio - self.model.state(trial).ratio
            better = np.sum((new * shots.weight) ** 2, axis=1) < np.sum((residual * shots.weight) ** 2, axis=1)
            x[better], residual[better] = trial[better], new[better]
        return self.model.modulation(x), residual * shots.weight


def regularise(
    instrument: Instrument, drift: np.ndarray, sample: Shots, *, truncate: bool, rule: str | float
) -> Regularised:
    """Choose one inverse for the run from a `sample` of it. `rule` is "gcv", "l-curve" or the parameter itself."""
    weight, modes = sample.weight.mean(axis=0), np.hstack([instrument.readout.modes, drift])
    probe = modes * weight[:, None]
    whiten = probe_whitener(probe) * weight
    cosines = dct(np.eye(len(instrument.time_ps)), norm="ortho", axis=0).T
    omega = np.pi * np.arange(len(cosines)) / (len(cosines) * instrument.step_ps)
    data, operator = (sample.ratio - 1) @ whiten.T, whiten @ (2 * instrument.maps[0]) @ cosines

    candidates = []
    for length in instrument.step_ps * np.array(LENGTHS_IN_STEPS):
        damping = (1 + (omega * length) ** 4) ** -0.5
        left, values, right = svd(operator * damping)
        power = np.mean((data @ left) ** 2, axis=0)
        outside = max(np.mean(np.sum(data**2, axis=1)) - power.sum(), 0)
        levels = np.geomspace(1, 1e-4, 161) if isinstance(rule, str) else np.array([rule])
        soft = values**2 / (values**2 + (levels[:, None] * values[0]) ** 2)
        score = ((1 - soft) ** 2 @ power + outside) / np.maximum(
            len(weight) - GCV_CAUTION * soft.sum(axis=1), 1e-3
        ) ** 2
        # Scored by itself, a hard cut keeps weak modes that fit the data a little and amplify the noise a lot. So the
        # TSVD cuts where the best soft filter falls to a half.
        filters = (soft >= 0.5).astype(float) if truncate else soft
        pick = int(np.argmin(score))
        best = score[pick]
        if rule == "l-curve":
            pick = _corner(
                (1 - soft) ** 2 @ power + outside, soft**2 @ (power / np.maximum(values, 1e-12 * values[0]) ** 2)
            )
        inverse = right.T * (filters[pick] / np.maximum(values, 1e-12 * values[0])) @ left.T @ whiten
        candidates.append((best, cosines * damping, inverse, filters[pick].sum(), levels[pick], length))

    _, basis, inverse, fitted, level, length = min(candidates, key=lambda candidate: candidate[0])
    model = Model.build(instrument.maps, basis, modes)
    rest = weight[:, None] * (np.eye(len(weight)) - 2 * model.maps[0] @ inverse)
    weights = np.linalg.solve(probe.T @ probe + np.eye(probe.shape[1]), probe.T @ rest)
    return Regularised(model, np.vstack([inverse, weights]), float(fitted), float(level), float(length))


def _corner(misfit: np.ndarray, size: np.ndarray) -> int:
    """Where log‖u‖ against log‖residual‖ bends most, with the parameter falling along the arrays."""
    dx, dy = np.gradient(np.log(misfit)), np.gradient(np.log(size))
    return int(np.argmax((np.gradient(dx) * dy - dx * np.gradient(dy)) / (dx**2 + dy**2 + 1e-12) ** 1.5))
