"""The posterior widths of a block of pooled shots: from a shared Hessian behind an audit, or else from their own."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.bands.span import Span
from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.block_model import BlockModel, Point
from thzinv_cli.inference.model import Model
from thzinv_cli.inference.optimise import Mode
from thzinv_cli.inference.pooled_model import PLACING, PooledModel
from thzinv_cli.inference.solvers.laplace import SharedLaplace, agree, audited_limit
from thzinv_cli.kernel.call import call

# Jacobians are held for so many numbers at a time.
JACOBIAN_SIZE = 200_000
# Single precision serves for a Hessian whose condition, with its diagonal scaled to 1, is below this.
WELL_CONDITIONED = 1e3


@dataclass(frozen=True)
class Widths:
    """The spread of S shots at a `given` scale and delay, and the two independent errors that those cause.

    These are `errors` (S, 2, R) in the amounts of the block's waveforms, and `placing` (S, 2, 2) in p and q.
    """

    given: Spread
    errors: np.ndarray
    placing: np.ndarray

    def __getitem__(self, rows: list[int]) -> "Widths":
        return Widths(self.given[rows], self.errors[rows], self.placing[rows])

    def put(self, rows: np.ndarray, other: "Widths") -> None:
        for whole, part in zip(
            *((*each.given.parts, each.errors, each.placing) for each in (self, other)), strict=True
        ):
            whole[rows] = part


class BlockWidths:
    """For shots near the `typical` mode of `model`, which had this `weight` (B,)."""

    def __init__(self, block: BlockModel, span: Span, model: PooledModel, typical: Mode, weight: np.ndarray):
        self.block, self.span = block, span
        unit = np.sqrt(np.diag(typical.hessian))
        values = np.linalg.eigvalsh(typical.hessian / np.outer(unit, unit))
        self._precision = np.dtype("f4" if values[-1] < WELL_CONDITIONED * values[0] else "f8")
        given = Mode(typical.x[PLACING:], typical.jacobian[:, PLACING:], typical.hessian[PLACING:, PLACING:], True)
        linear, state = Model(model.basis, model.maps, model.modes), model.state(typical.x[None])
        self._shared = SharedLaplace(linear, span.outputs, given, state, weight, 1.0)

    def __call__(self, x: np.ndarray, point: Point, weight: np.ndarray, wanted: np.ndarray) -> Widths:
        """Only the rows that are `wanted` (S,) are sure to be right."""
        given, remoteness = self._shared.spread(point, weight, np.ones(len(x)))
        steps, refined = self._placing_errors(x, point.amounts[:, self.block.free : -1], weight)
        widths, remoteness = self._completed(given, point, steps), np.maximum(remoteness, refined)

        def audit(row: int) -> bool:
            return agree(self.spread(widths[[row]]), self.spread(self.exactly(point[[row]], weight[[row]])))

        remoteness[~wanted] = np.inf
        if len(remote := np.flatnonzero(wanted & (remoteness > audited_limit(remoteness, audit)))):
            widths.put(remote, self.exactly(point[remote], weight[remote]))
        return widths

    def spread(self, widths: Widths) -> Spread:
        return widths.given + self.span.spread(widths.errors)

    def exactly(self, point: Point, weight: np.ndarray) -> Widths:
        block, count = self.block, max(JACOBIAN_SIZE // (self.block.size * weight.shape[1]), 1)
        pieces = [slice(first, first + count) for first in range(0, len(weight), count)]
        root = np.concatenate([self._root(point[rows], weight[rows]) for rows in pieces])
        given = self.span.spread(root[:, PLACING:, PLACING:], block.shapes)
        return self._completed(given, point, root[:, :PLACING])

    def _root(self, point: Point, weight: np.ndarray) -> np.ndarray:
        """The upper triangle R (S, rank, rank) for which RᵀR is the covariance with the probe integrated out."""
        jacobians: np.ndarray = self.block.jacobians(point, weight).astype(self._precision, copy=False)
        rank = self.block.rank
        hessian = jacobians @ jacobians.mT + np.eye(self.block.size)
        lower = np.linalg.cholesky(hessian[:, ::-1, ::-1])[:, -rank:, -rank:]
        return np.linalg.inv(lower)[:, ::-1, ::-1].astype(np.float32)

    def _placing_errors(self, x: np.ndarray, cosines: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(S, 2, N). The typical shot's two directions are refined by one step with this shot's own Jacobian.

        Also the share (S,) by which that changed the Hessian along them; what is left to refine is less.
        """
        block = self.block
        steps, share = call("placing_errors", len(x), [block.packed, x, cosines, weight], PLACING * block.size, 1)
        return steps.reshape(len(x), PLACING, -1), share[:, 0]

    def _completed(self, given: Spread, point: Point, steps: np.ndarray) -> Widths:
        """From the spread at a `given` scale and delay, and the two independent errors `steps` (S, 2, ≥ rank) in x."""
        return Widths(given, self.block.amounts_along(point.tangents, steps), steps[..., :PLACING])
