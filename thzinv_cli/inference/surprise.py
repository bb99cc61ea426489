"""The evidence test that keeps a learned prior from suppressing what only one shot has.

Each candidate is an addition to the prior: a burst of some duration at some time, or a probe far from its usual self.
A shot's residual gives every candidate's Bayes factor in two matrix products.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.map_solvers import Mode
from thzinv_cli.inference.model import Model, field_jacobian

# Log Bayes factors: to call a shot unusual, and then to go on widening its prior.
UNUSUAL_EVIDENCE = 8.0
FURTHER_EVIDENCE = 3.0
RANK = 8
AMPLITUDES = np.geomspace(0.001, 0.5, 10)
BURST_WIDTH = 2.5


@dataclass(frozen=True)
class Addition:
    """More columns for the field's basis (T, K) and for the probe modes (B, K')."""

    basis: np.ndarray
    modes: np.ndarray


class Surprise:
    """Candidate 0 is the probe; the others, if `bursts`, are fields."""

    def __init__(
        self, instrument: Instrument, model: Model, typical: Mode, weight: np.ndarray, root: np.ndarray, *, bursts: bool
    ):
        self.time_ps, self.gain = instrument.time_ps, instrument.gain
        state = model.state(typical.x[None])
        leading = np.linalg.svd(model.modes * weight[:, None], full_matrices=False)[2][: RANK - 1]
        shapes = model.modes @ leading.T
        self.probe = np.zeros((len(weight), RANK))
        self.probe[:, 0] = 1
        self.probe[:, 1 : 1 + len(leading)] = (
            0.2 * shapes * np.linalg.norm(weight) / np.linalg.norm(shapes[:, 0] * weight)
        )

        self.bursts: list[tuple[float, float]] = []
        columns = [state.ratio.T * self.probe]
        jacobian = field_jacobian(state, instrument.maps)
        first, last = instrument.readout.delay_ps.min(), instrument.readout.delay_ps.max()
        length = 2 * instrument.step_ps
        while bursts and length < (last - first) / 6:
            for centre in np.arange(first, last, BURST_WIDTH * length):
                self.bursts.append((centre, length))
                columns.append(jacobian @ self._burst(centre, length, BURST_WIDTH, RANK))
            length *= 2

        seen = np.array(columns) * weight[:, None]
        explained = root @ typical.jacobian.T @ seen
        strengths, directions = np.linalg.eigh(seen.mT @ seen - explained.mT @ explained)
        filters = (seen @ directions).transpose(1, 0, 2).reshape(len(weight), -1)
        self.filters = np.where(np.abs(filters) < 1e-20, 0, filters).astype(np.float32)
        odds = np.maximum(strengths, 0)[..., None] * AMPLITUDES**2
        self.rewards = (0.5 * AMPLITUDES**2 / (1 + odds)).astype(np.float32)
        self.penalties = (0.5 * np.log1p(odds).sum(axis=1, keepdims=True)).astype(np.float32)

    def evidence(self, residual: np.ndarray) -> np.ndarray:
        """Log Bayes factors (candidates, S, amplitudes) from whitened residuals (S, B) at the shots' modes."""
        matches = np.square(residual.astype(np.float32) @ self.filters).reshape(len(residual), -1, RANK)
        return matches.transpose(1, 0, 2) @ self.rewards - self.penalties

    def addition(self, evidence: np.ndarray) -> Addition:
        """The best candidate for one shot's `evidence` (candidates, amplitudes).

        It was picked for fitting these very data, so it is made wider and stronger than the test found it.
        """
        candidate, amplitude = np.unravel_index(np.argmax(evidence), evidence.shape)
        size = 1.5 * AMPLITUDES[amplitude]
        if candidate == 0:
            return Addition(np.empty((len(self.time_ps), 0)), size * self.probe)
        centre, length = self.bursts[candidate - 1]
        return Addition(size * self._burst(centre, 0.8 * length, 1.6 * BURST_WIDTH, 2 * RANK), self.probe[:, :0])

    def _burst(self, centre: float, length: float, width: float, rank: int) -> np.ndarray:
        """The leading (T, rank) of a squared-exponential process under a Gaussian `width` lengths wide.

        Its eigenfunctions are Hermite functions (Mehler's formula).
        """
        a, b = 1 / (2 * (width * length) ** 2), 1 / (2 * length**2)
        c = np.sqrt(a * a + 2 * a * b)
        ratio, x = b / (a + b + c), np.sqrt(2 * c) * (self.time_ps - centre)
        columns = [np.zeros_like(x), np.sqrt(2 * c / (a + b + c)) * np.exp(-np.minimum(x**2 / 2, 200))]
        for order in range(1, rank):
            columns.append(np.sqrt(2 * ratio / order) * x * columns[-1] - ratio * np.sqrt(1 - 1 / order) * columns[-2])
        return np.stack(columns[1:], axis=1) / self.gain
