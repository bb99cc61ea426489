"""The likelihood of shots that share a waveform m, in coordinates x = (p, q, z, w) whose prior is standard normal.

    u(t) = (μ + σ_a·p) · m(t − σ_τ·q) + trend(t) + basis · z
    f(x) = [(1 + A₀u)² + (A₁u)² + ...] · (level + modes · w)

The scale and the delay are exact, however large. The mean scale μ is 1 unless the pulse changes its sign. `level` is
how the run's mean probe differs from the mean reference.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thzinv_cli.inference.model import Model, State, field_jacobian
from thzinv_cli.inference.pulse import Pulse

SCALE, DELAY, PLACING = 0, 1, 2


@dataclass(frozen=True)
class PooledModel(Model):
    """`encoding` (C, B, T) are the maps A. `jitter` (S, 2) is (σ_a, σ_τ in ps), and `trend` is (S, T).

    Those two belong to the shots of a batch; a single row serves them all.
    """

    encoding: np.ndarray
    pulse: Pulse
    level: np.ndarray
    jitter: np.ndarray
    trend: np.ndarray
    mean_scale: float = 1.0

    @property
    def centre(self) -> np.ndarray:
        """(2,): the placing at which the prior is centred."""
        return np.array([self.mean_scale, 0])

    @property
    def typical(self) -> np.ndarray:
        """(N,): the shot that is the pulse and no more."""
        return self.placed(np.array([[1.0, 0.0]]))[0]

    @property
    def rank(self) -> int:
        return PLACING + self.basis.shape[1]

    def __getitem__(self, rows: np.ndarray | slice | list[int]) -> "PooledModel":
        jitter, trend = (each if len(each) == 1 else each[rows] for each in (self.jitter, self.trend))
        return replace(self, jitter=jitter, trend=trend)

    def placing(self, x: np.ndarray) -> np.ndarray:
        """(S, 2): each shot's scale, and its delay in ps."""
        return x[:, :PLACING] * self.jitter + self.centre

    def placed(self, placing: np.ndarray) -> np.ndarray:
        """The points (S, N) that have this `placing`, and nothing else of their own."""
        return np.hstack([(placing - self.centre) / self.jitter, np.zeros((len(placing), self.size - PLACING))])

    def modulation(self, x: np.ndarray) -> np.ndarray:
        flat = x.reshape(-1, x.shape[-1])
        scale, delay = self.placing(flat).T
        modulation = scale[:, None] * self.pulse.at(delay)[0] + self.trend + flat[:, PLACING : self.rank] @ self.basis.T
        return modulation.reshape(*x.shape[:-1], len(self.basis))

    def tangents(self, x: np.ndarray) -> np.ndarray:
        """∂u/∂(p, q), (S, 2, T)."""
        scale, delay = self.placing(x).T
        value, slope = self.pulse.at(delay)
        return np.stack([value, scale[:, None] * slope], axis=1) * self.jitter[:, :, None]

    def field_slopes(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([self.tangents(x[None])[0].T, self.basis])

    def state(self, x: np.ndarray) -> State:
        fields = self._encoded(self.modulation(x))
        fields[:, 0] += 1
        return State(fields, self.level + x[:, self.rank :] @ self.modes.T)

    def jacobians(self, x: np.ndarray, state: State) -> np.ndarray:
        """∂f/∂x, (S, N, B), at points whose `state` is known."""
        factors = 2 * state.fields * state.probe[:, None]
        result = np.empty((len(x), self.size, len(self.level)))
        np.einsum("scb,skcb->skb", factors, self._encoded(self.tangents(x)), out=result[:, :PLACING])
        own, modes = self._rows
        np.einsum("scb,ckb->skb", factors, own, out=result[:, PLACING : self.rank])
        np.multiply(state.power[:, None], modes, out=result[:, self.rank :])
        return result

    def hessians(self, x: np.ndarray, state: State, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Newton's (S, N, N), and the noise-weighted Jacobians (S, N, B) that they are made of."""
        jacobians = self.jacobians(x, state)
        jacobians *= weight[:, None]
        return jacobians @ jacobians.mT + np.eye(self.size), jacobians

    def jacobian(self, x: np.ndarray, state: State | None = None) -> np.ndarray:
        return self.jacobians(x[None], state or self.state(x[None]))[0].T

    def misfit(self, x: np.ndarray, ratio: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state = self.state(x)
        residual = (state.ratio - ratio) * weight
        pull = self.pull_on_field(state, residual * weight)
        by_placing = np.einsum("skt,st->sk", self.tangents(x), pull)
        gradient = np.hstack([by_placing, pull @ self.basis, (residual * weight * state.power) @ self.modes])
        return 0.5 * np.sum(residual**2, axis=1), gradient

    def pull_on_field(self, state: State, force: np.ndarray) -> np.ndarray:
        """(∂f/∂u)ᵀ · force, (S, T)."""
        fields = (state.fields * (2 * force * state.probe)[:, None]).reshape(len(force), -1)
        return fields @ self.encoding.reshape(-1, self.encoding.shape[-1])

    def widened(self, maps: np.ndarray, basis: np.ndarray, modes: np.ndarray) -> "PooledModel":
        wider = super().widened(maps, basis, modes)
        return replace(self, basis=wider.basis, maps=wider.maps, modes=wider.modes)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self.maps.mT), np.ascontiguousarray(self.modes.T)

    def _encoded(self, waveforms: np.ndarray) -> np.ndarray:
        """(..., T) to (..., C, B)."""
        times = waveforms.shape[-1]
        rows, maps = waveforms.reshape(-1, times), self.encoding.reshape(-1, times)
        # BLAS would copy the maps for a matrix product, which for one shot takes longer than the product.
        fields = np.array([maps @ row for row in rows]) if len(rows) <= PLACING else rows @ maps.T
        return fields.reshape(*waveforms.shape[:-1], *self.encoding.shape[:2])


@dataclass(frozen=True)
class Linearised:
    """The noise-weighted ratio near the shot that is the run's `pulse` and no more, on a probe at `level` (B,).

    A modulation changes it through `by_field` (B, T), and the probe through `by_probe` (B,). `tangents` (2, T) are the
    modulation's slopes by the scale and by the delay.
    """

    pulse: Pulse
    level: np.ndarray
    by_field: np.ndarray
    by_probe: np.ndarray
    tangents: np.ndarray

    @classmethod
    def of(cls, encoding: np.ndarray, pulse: Pulse, level: np.ndarray, weight: np.ndarray) -> "Linearised":
        tangents = np.vstack(pulse.at(np.zeros(1)))
        state = State((encoding @ tangents[SCALE])[None], level[None])
        state.fields[:, 0] += 1
        return cls(pulse, level, field_jacobian(state, encoding) * weight[:, None], state.power[0] * weight, tangents)

    def straightened(self, modulation: np.ndarray, placing: np.ndarray) -> np.ndarray:
        """(S, T): what shots add to the pulse, with their scale and delay taken to first order."""
        return modulation - self.pulse.placed(placing) + (placing - [1, 0]) @ self.tangents

    def departures(
        self, modulation: np.ndarray, placing: np.ndarray, probe: np.ndarray, residual: np.ndarray
    ) -> np.ndarray:
        """(S, B): the data of solved shots as this linear model would have given them. No prior is left in them."""
        return (
            residual + self.straightened(modulation, placing) @ self.by_field.T + (probe - self.level) * self.by_probe
        )
