"""A fixed matrix, packed for the kernels in panels of columns that skip the rows which they do not reach."""

import numpy as np

from thzinv_cli.kernel.call import Packed, call

PANEL = 8
# Smaller numbers would make subnormal products, which are slow.
TINY = 1e-15


class Matrix(Packed):
    """`values` (n, m) in single precision. One counts as zero below the `negligible` share of the largest column."""

    def __init__(self, values: np.ndarray, negligible: float = 0):
        rows, columns = self.shape = values.shape
        panels = -(-columns // PANEL)
        padded = np.zeros((panels * PANEL, rows), np.float32)
        padded[:columns] = values.T
        sizes = np.abs(padded)
        padded[sizes < TINY] = 0
        least = max(negligible * np.sqrt(np.vecdot(padded, padded).max(initial=0)), TINY)
        panel, row = np.nonzero(~(sizes.reshape(panels, PANEL, rows).max(axis=1) < least))
        ends = np.searchsorted(panel, np.arange(panels), side="right")
        self._hold(ends, row, padded.reshape(panels, PANEL, rows)[panel, :, row].view(np.int32))

    def only(self, rows: np.ndarray) -> "Matrix":
        """The same, but zero outside the `rows` (n,) that are marked."""
        panels, other = -(-self.shape[1] // PANEL), Matrix(np.empty((0, 0)))
        ends, row, values = np.split(self.held[0], [panels, panels + self.described[-1]])
        other.shape = self.shape
        kept = np.flatnonzero(rows[row])
        other._hold(np.searchsorted(kept, ends), row[kept], values.reshape(-1, PANEL)[kept])
        return other

    def _hold(self, ends: np.ndarray, row: np.ndarray, values: np.ndarray) -> None:
        data = np.concatenate([ends, row, values.ravel()], dtype=np.int32)
        self.held, self.described = [data], [data.ctypes.data, *self.shape, 0, len(row)]

    def after(self, values: np.ndarray) -> np.ndarray:
        """`values` (S, n) @ matrix."""
        return call("product", len(values), [values, self], self.shape[1])[0]
