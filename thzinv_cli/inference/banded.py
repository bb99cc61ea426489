"""A matrix whose columns each reach only a few stretches of rows, multiplied in panels that skip the rest."""

from typing import Literal

import numpy as np

from thzinv_cli.inference.model import single

# An element counts as zero below this share of the largest column's norm.
NEGLIGIBLE = 2e-5
# A gap of fewer rows than this is not worth skipping.
SHORTEST_GAP = 32


class Banded:
    """`matrix` (n, m) in single precision, in panels of `width` columns."""

    def __init__(self, matrix: np.ndarray, width: int):
        needed = np.abs(matrix) > NEGLIGIBLE * np.linalg.norm(matrix, axis=0).max(initial=0)
        self.columns, self._panels = matrix.shape[1], []
        for first in range(0, self.columns, width):
            columns = slice(first, first + width)
            rows = np.flatnonzero(needed[:, columns].any(axis=1))
            stretches = np.split(rows, np.flatnonzero(np.diff(rows) > SHORTEST_GAP) + 1) if len(rows) else [[0]]
            reached = [slice(each[0], each[-1] + 1) for each in stretches]
            self._panels.append((columns, [(each, single(matrix[each, columns])) for each in reached]))

    def after(self, values: np.ndarray, order: Literal["C", "F"] = "C") -> np.ndarray:
        """`values` (S, n) @ matrix, laid out in this `order`."""
        result = np.empty((len(values), self.columns), np.float32, order)
        for columns, ((rows, panel), *others) in self._panels:
            target = result[:, columns]
            np.matmul(values[:, rows], panel, out=target)
            for rows, panel in others:
                target += np.matmul(values[:, rows], panel, out=np.empty_like(target))
        return result
