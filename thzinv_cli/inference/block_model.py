"""The pooled model for a block of shots, in single precision and in few numbers for each.

Within a few jitters of its place, the delayed pulse is a combination of K fixed shapes. So a shot's modulation is

    u = amounts · waveforms,   amounts = (scale · c(delay), z, the trend's cosines, 1),

and whatever is linear in u costs a product with R = K + Z + terms + 1 rows, however long the window is.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.model import State, field_jacobian, single
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel
from thzinv_cli.inference.pulse import PLACES, PulseShapes
from thzinv_cli.kernel.call import Packed, call
from thzinv_cli.kernel.matrix import Matrix

# The shapes hold for delays within so many standard deviations of their prior.
REACH = 4.0
# They may miss this share of one time step's noise, over the whole window.
MISSED = 0.005
# What is left out of the line shape's higher moments may be so many standard deviations of the whole record.
UNSEEN = 0.01


@dataclass(frozen=True)
class Point(State):
    """The state of shots whose modulations are `amounts` (S, R). `tangents` (S, 2, K) is ∂amounts/∂(p, q)."""

    amounts: np.ndarray
    tangents: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice | list[int]) -> "Point":
        return Point(self.fields[rows], self.probe[rows], self.amounts[rows], self.tangents[rows])


class BlockModel:
    """Of a `model` with one jitter for all, and a `trend` (terms, T). `weight` (B,) is a typical shot's.

    `waveforms` is (R, T), and the first `free` of them have amounts that are solved for. A usual shot's fields are at
    most `largest` (C, B). The kernels take the model `packed`; kernel/block_model.h has its derivatives.
    """

    def __init__(self, model: PooledModel, trend: np.ndarray, weight: np.ndarray, noise_level: float):
        self.size, self.rank, self.jitter = model.size, model.rank, model.jitter[0].astype(np.float32)
        self.centre = single(model.centre)
        self.pulse = PulseShapes.of(model.pulse, REACH * model.jitter[0, DELAY], MISSED * noise_level)
        self.shapes = len(self.pulse.shapes)
        self.free = self.shapes + model.basis.shape[1]
        self.waveforms = np.vstack([self.pulse.shapes, model.basis.T, trend, np.zeros(model.pulse.times)])
        maps = np.tensordot(self.waveforms, model.encoding, (1, 2))
        maps[-1, 0] = 1
        self.largest = self._largest(maps)
        felt = _felt(self.largest[2:], weight)
        maps[:, 2:] *= felt
        self.largest[2:] *= felt
        self._maps, self._grid = single(maps.reshape(len(maps), -1)), maps.shape[1:]
        self._modes = single(np.ascontiguousarray(model.modes.T))

        typical = model.state(model.typical[None])
        by_shapes = field_jacobian(typical, np.moveaxis(maps[: self.shapes], 0, -1)).T * weight
        others = model.jacobian(model.typical)[:, PLACING:].T * weight
        covariance = np.linalg.inv(others @ others.T + np.eye(len(others)))
        mimicked = by_shapes @ others.T @ covariance
        unmimicked = (by_shapes - mimicked @ others) @ by_shapes.T
        series = self.pulse.series.swapaxes(0, 1).reshape(self.pulse.series.shape[1], -1)
        matrices = self._maps, self._maps[: self.free].T, self._modes, model.modes, mimicked, unmimicked, covariance
        numbers = self.size, self.rank, series, self.pulse.step_ps / PLACES, model.mean_scale, self.jitter
        self.packed = Packed(*numbers, single(model.level), *map(Matrix, matrices))

    def _largest(self, maps: np.ndarray) -> np.ndarray:
        placed = np.abs(np.tensordot(self.pulse.series[0, ::PLACES], maps[: self.shapes], 1)).max(axis=0)
        own, trend = np.linalg.norm(maps[self.shapes : self.free], axis=0), np.abs(maps[self.free :]).sum(axis=0)
        return (1 + REACH * self.jitter[SCALE]) * placed + REACH * own + trend

    def placing(self, x: np.ndarray) -> np.ndarray:
        """(S, 2): each shot's scale, and its delay in ps."""
        return x[:, :PLACING] * self.jitter + self.centre

    def at(self, x: np.ndarray, cosines: np.ndarray) -> tuple[Point, np.ndarray]:
        """Shots at `x` (S, N), with these `cosines` (S, terms) of the trend; and their ratios (S, B)."""
        count, bins = len(x), self._grid[1]
        widths = self._maps.shape[1], bins, len(self._maps), PLACING * self.shapes, bins
        fields, probe, amounts, tangents, ratio = call("point", count, [self.packed, x, cosines], *widths)
        return Point(fields.reshape(count, *self._grid), probe, amounts, tangents.reshape(count, PLACING, -1)), ratio

    def amounts_along(self, tangents: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(S, n, R): what small `steps` (S, n, ≥ rank) in x do to the amounts."""
        fixed = np.zeros((*steps.shape[:2], len(self.waveforms) - self.free), np.float32)
        return np.concatenate([steps[..., :PLACING] @ tangents, steps[..., PLACING : self.rank], fixed], axis=-1)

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


def _felt(largest: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Which (C − 2, B) of the higher moments matter. They act squared, so only where the field is steep."""
    # The most that each adds to its bin, in standard deviations, and what all that are no larger add together.
    most = largest**2 * weight
    ordered = np.sort(most, axis=None)
    return most > ordered[len(most) * np.cumsum(ordered**2) < UNSEEN**2].max(initial=0)
