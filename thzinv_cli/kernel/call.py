"""Calling a kernel. The other end is call.h."""

from collections.abc import Iterable
from ctypes import c_int64
from math import prod
from typing import Any

import numpy as np

from thzinv_cli.kernel.library import library

TABLE = -1


class Packed:
    """Arguments as a kernel takes them, in single precision. Those that serve many calls are best packed once.

    An array of two or more dimensions has a row for each shot, or one for all. Any other is a row of constants.
    """

    def __init__(self, *arguments: "np.ndarray | float | Packed"):
        self._held: list[np.ndarray] = []
        self._layouts: list[tuple[int, int, int, int]] = []
        for each in arguments:
            if isinstance(each, Packed):
                self._held += each._held
                self._layouts += each._layouts
                continue
            table = np.asarray(each, np.float32)
            rows, columns = (1, table.size) if table.ndim < 2 else (len(table), prod(table.shape[1:]))
            table = table.reshape(rows, columns)
            if table.strides[1] != table.itemsize or not table.flags.aligned:
                table = table.copy()
            self._held.append(table)
            self._layouts.append((rows, columns, table.strides[0] // table.itemsize, TABLE))

    def described(self) -> np.ndarray:
        """(arguments, 5), as the `Argument` of call.h."""
        return np.array([(each.ctypes.data, *layout) for each, layout in zip(self._held, self._layouts, strict=True)])


def call(name: str, shots: int, arguments: Iterable[Any], *widths: int) -> list[np.ndarray]:
    """The outputs of a kernel, (shots, width) for each of `widths`. The `arguments` are any that `Packed` takes."""
    outputs = [np.empty((shots, width), np.float32) for width in widths]
    packed, kernel = Packed(*arguments, *outputs), getattr(library(), name)
    described = packed.described().astype(np.int64, copy=False)
    kernel.argtypes, kernel.restype, given = [c_int64] * 5, c_int64, (described.ctypes.data, len(described), shots)
    if (needed := kernel(*given, 0, 0)) < 0:
        raise ValueError(f"the kernel {name} cannot take {shots} shots with the shapes {described[:, 1:3].tolist()}")
    room = np.empty(needed, np.uint8)
    kernel(*given, room.ctypes.data, needed)
    return outputs
