"""The likelihood, in coordinates x = (z, w) whose prior is standard normal.

The modulation is u = basis · z and the probe is off its mean by modes · w, so a bin's ratio to the mean reference is

    f(x) = [(1 + A₀u)² + (A₁u)² + ...] · (1 + modes · w).

Every method takes a batch: x is (S, N), ratios and weights are (S, B).
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.decompose import svd


@dataclass(frozen=True)
class State:
    """The parts of f: `fields` (S, C, B) with the 1 added, and `probe` (S, B)."""

    fields: np.ndarray
    probe: np.ndarray

    @property
    def power(self) -> np.ndarray:
        return np.einsum("scb,scb->sb", self.fields, self.fields)

    @property
    def ratio(self) -> np.ndarray:
        return self.power * self.probe


@dataclass(frozen=True)
class Model:
    """`basis` is (T, R), `maps` (C, B, R) are the encoding maps times the basis, and `modes` is (B, M)."""

    basis: np.ndarray
    maps: np.ndarray
    modes: np.ndarray

    @classmethod
    def build(cls, maps: np.ndarray, basis: np.ndarray, modes: np.ndarray) -> "Model":
        return cls(basis, maps @ basis, modes)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def size(self) -> int:
        return self.rank + self.modes.shape[1]

    def in_single_precision(self) -> "Model":
        return Model(single(self.basis), single(self.maps), single(self.modes))

    def modulation(self, x: np.ndarray) -> np.ndarray:
        return x[..., : self.rank] @ self.basis.T

    def field_slopes(self, x: np.ndarray) -> np.ndarray:
        """∂u/∂z, (T, rank), at one point (N,)."""
        return self.basis

    def widened(self, maps: np.ndarray, basis: np.ndarray, modes: np.ndarray) -> "Model":
        """With further columns for the field, which `maps` encode, and for the probe."""
        return Model(
            np.hstack([self.basis, basis]),
            np.concatenate([self.maps, maps @ basis], axis=2),
            np.hstack([self.modes, modes]),
        )

    def change(self, step: np.ndarray) -> State:
        """What a step in x adds to the state."""
        fields = step[:, : self.rank] @ self.maps.reshape(-1, self.rank).T
        return State(fields.reshape(len(step), *self.maps.shape[:2]), step[:, self.rank :] @ self.modes.T)

    def state(self, x: np.ndarray) -> State:
        state = self.change(x)
        state.fields[:, 0] += 1
        state.probe[:] += 1
        return state

    def pull_back(self, state: State, force: np.ndarray) -> np.ndarray:
        """Jᵀ · force for `force` (S, B), where J = ∂f/∂x at each shot's own state."""
        fields = (state.fields * (2 * force * state.probe)[:, None]).reshape(len(force), -1)
        return np.hstack([fields @ self.maps.reshape(-1, self.rank), (force * state.power) @ self.modes])

    def jacobian(self, x: np.ndarray, state: State | None = None) -> np.ndarray:
        """∂f/∂x, (B, N), at one point (N,), whose `state` may be known."""
        state = state or self.state(x[None])
        return np.hstack([field_jacobian(state, self.maps), state.power.T * self.modes])

    def precision(self, field_precision: np.ndarray | float) -> np.ndarray:
        """The prior's diagonal precision (..., N), given that of z; the probe weights always have 1."""
        return np.where(np.arange(self.size) < self.rank, np.asarray(field_precision)[..., None], 1)

    def misfit(self, x: np.ndarray, ratio: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log-likelihood (S,) and its gradient (S, N)."""
        state = self.state(x)
        residual = (state.ratio - ratio) * weight
        return 0.5 * np.sum(residual**2, axis=1, dtype=float), self.pull_back(state, residual * weight)


def field_jacobian(state: State, maps: np.ndarray) -> np.ndarray:
    """∂f/∂(what `maps` (C, B, K) act on), (B, K), at the state of a single shot."""
    return np.einsum("cb,cbk->bk", 2 * state.fields[0] * state.probe[0], maps)


def probe_whitener(modes: np.ndarray) -> np.ndarray:
    """(I + VVᵀ)^(−1/2), (B, B), for noise-weighted `modes` V (B, M): it integrates the probe out of the noise."""
    return whitened(np.eye(len(modes)), modes)


def whitened(rows: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """`rows` (n, B) times that matrix."""
    left, strength, _ = svd(modes)
    return rows - (rows @ left) * (1 - (1 + strength**2) ** -0.5) @ left.T


def single(matrix: np.ndarray) -> np.ndarray:
    """Single precision, without the tiny numbers whose subnormal products slow BLAS down."""
    result = matrix.astype(np.float32)
    result *= np.abs(result) >= 1e-15
    return result
