"""The pooled model for a block of shots, in single precision and in few numbers for each.

Within a few jitters of its place, the delayed pulse is a combination of K fixed shapes. So a shot's modulation is

    u = amounts · waveforms,   amounts = (scale · c(delay), z, the trend's cosines, 1),

and whatever is linear in u costs a product with R = K + Z + terms + 1 rows, however long the window is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thzinv_cli.inference.model import State, field_jacobian, single
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel
from thzinv_cli.inference.pulse import PulseShapes

# The shapes hold for delays within so many standard deviations of their prior.
REACH = 4.0
# They may miss this share of one time step's noise, over the whole window.
MISSED = 0.005


@dataclass(frozen=True)
class Point(State):
    """The state of shots whose modulations are `amounts` (S, R). `tangents` (S, 2, K) is ∂amounts/∂(p, q)."""

    amounts: np.ndarray
    tangents: np.ndarray

    @cached_property
    def power(self) -> np.ndarray:
        return np.einsum("scb,scb->sb", self.fields, self.fields)

    def __getitem__(self, rows: np.ndarray | slice | list[int]) -> "Point":
        return Point(self.fields[rows], self.probe[rows], self.amounts[rows], self.tangents[rows])


class BlockModel:
    """Of a `model` with one jitter for all, and a `trend` (terms, T). `weight` (B,) is a typical shot's.

    `waveforms` is (R, T), and the first `free` of them have amounts that are solved for.
    """

    def __init__(self, model: PooledModel, trend: np.ndarray, weight: np.ndarray, noise_level: float):
        self.size, self.rank, self.jitter = model.size, model.rank, model.jitter[0].astype(np.float32)
        self.pulse = PulseShapes.of(model.pulse, REACH * model.jitter[0, DELAY], MISSED * noise_level)
        self.shapes = len(self.pulse.shapes)
        self.free = self.shapes + model.basis.shape[1]
        self.waveforms = np.vstack([self.pulse.shapes, model.basis.T, trend, np.zeros(model.pulse.times)])
        maps = np.tensordot(self.waveforms, model.encoding, (1, 2))
        maps[-1, 0] = 1
        self._maps, self._grid = single(maps.reshape(len(maps), -1)), maps.shape[1:]
        self._modes, self._level = single(np.ascontiguousarray(model.modes.T)), single(model.level)

        typical = model.state(np.zeros((1, model.size)))
        by_shapes = field_jacobian(typical, np.moveaxis(maps[: self.shapes], 0, -1)).T * weight
        others = model.jacobian(np.zeros(model.size))[:, PLACING:].T * weight
        covariance = np.linalg.inv(others @ others.T + np.eye(len(others)))
        mimicked = by_shapes @ others.T @ covariance
        self.covariance, self._mimicked = single(covariance), single(mimicked)
        self._unmimicked = single((by_shapes - mimicked @ others) @ by_shapes.T)

    def placing(self, x: np.ndarray) -> np.ndarray:
        """(S, 2): each shot's scale, and its delay in ps."""
        return x[:, :PLACING] * self.jitter + np.array([1, 0], np.float32)

    def at(self, x: np.ndarray, cosines: np.ndarray) -> Point:
        """Shots at `x` (S, N), with these `cosines` (S, terms) of the trend."""
        placed, tangents = self._placed(x)
        amounts = np.hstack([placed, x[:, PLACING : self.rank], cosines, np.ones_like(x[:, :1])])
        probe = x[:, self.rank :] @ self._modes
        probe += self._level
        return Point((amounts @ self._maps).reshape(len(x), *self._grid), probe, amounts, tangents)

    def amounts_along(self, tangents: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(S, n, free): what small `steps` (S, n, ≥ rank) in x do to the amounts."""
        return np.concatenate([steps[..., :PLACING] @ tangents, steps[..., PLACING : self.rank]], axis=-1)

    def push(self, point: Point, step: np.ndarray) -> np.ndarray:
        """J · step, (S, B), where J = ∂f/∂x at each shot's own point."""
        fields = 2 * self.amounts_along(point.tangents, step[:, None])[:, 0] @ self._maps[: self.free]
        by_field = np.einsum("scb,scb->sb", point.fields, fields.reshape(point.fields.shape))
        return by_field * point.probe + point.power * (step[:, self.rank :] @ self._modes)

    def pull_back(self, point: Point, force: np.ndarray) -> np.ndarray:
        """Jᵀ · force, (S, N)."""
        fields = (point.fields * (force * point.probe)[:, None]).reshape(len(force), -1)
        by_amounts = 2 * (fields @ self._maps[: self.free].T)
        by_placing = np.einsum("spk,sk->sp", point.tangents, by_amounts[:, : self.shapes])
        return np.hstack([by_placing, by_amounts[:, self.shapes :], (force * point.power) @ self._modes.T])

    def jacobians(self, point: Point, weight: np.ndarray) -> np.ndarray:
        """The whitened Jᵀ, (S, N, B)."""
        count, factors = len(weight), point.fields * (2 * point.probe * weight)[:, None]
        placed = point.tangents.reshape(-1, self.shapes) @ self._maps[: self.shapes]
        own = self._maps[self.shapes : self.free].reshape(-1, *self._grid)
        result = np.empty((count, self.size, weight.shape[1]), np.float32)
        np.einsum("scb,skcb->skb", factors, placed.reshape(count, PLACING, *self._grid), out=result[:, :PLACING])
        np.einsum("scb,kcb->skb", factors, own, out=result[:, PLACING : self.rank])
        np.multiply((point.power * weight)[:, None], self._modes, out=result[:, self.rank :])
        return result

    def placing_directions(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Unit steps (S, 2, N) in p and q, in which the other unknowns undo what they can; and the Hessian (S, 2, 2)
        along them. Both take each shot's own scale and delay, but the typical shot's state and weights.
        """
        tangents = self._placed(x)[1]
        flat, unit = tangents.reshape(-1, self.shapes), np.eye(PLACING, dtype=np.float32)
        undone = (flat @ self._mimicked).reshape(len(x), PLACING, -1)
        steps = np.concatenate([np.broadcast_to(unit, (len(x), PLACING, PLACING)), -undone], axis=-1)
        return steps, (flat @ self._unmimicked).reshape(tangents.shape) @ tangents.mT + unit

    def _placed(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale, delay = self.placing(x).T
        value, slope = self.pulse.at(delay)
        tangents = np.stack([value * self.jitter[SCALE], slope * (scale * self.jitter[DELAY])[:, None]], axis=1)
        return scale[:, None] * value, tangents
