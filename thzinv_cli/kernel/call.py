"""Calling a kernel. The other end is call.h."""

from collections.abc import Callable, Iterable
from ctypes import CDLL, c_int64
from functools import cache
from math import prod
from typing import Any, NoReturn

import numpy as np

from thzinv_cli.kernel.library import library

TABLE = -1


class Packed:
    """Arguments as a kernel takes them, in single precision. Those that serve many calls are best packed once.

    An array of two or more dimensions has a row for each shot, or one for all. Any other is a row of constants.
    Each argument is `described` by the five numbers of call.h's `Argument`, and its memory is `held`.
    """

    def __init__(self, *arguments: "np.ndarray | float | Packed"):
        self.held: list[np.ndarray] = []
        self.described: list[int] = []
        for each in arguments:
            if isinstance(each, Packed):
                self.held += each.held
                self.described += each.described
                continue
            table = np.asarray(each, np.float32)
            rows, columns = (1, table.size) if table.ndim < 2 else (len(table), prod(table.shape[1:]))
            table = table.reshape(rows, columns)
            if table.strides[1] != table.itemsize or not table.flags.aligned:
                table = table.copy()
            self.held.append(table)
            self.described += table.ctypes.data, rows, columns, table.strides[0] // table.itemsize, TABLE

    def __reduce__(self) -> NoReturn:
        raise TypeError("packed arguments hold addresses, so they cannot be copied or sent to another process")


def call(name: str, shots: int, arguments: Iterable[Any], *widths: int) -> list[np.ndarray]:
    """The outputs of a kernel, (shots, width) for each of `widths`. The `arguments` are any that `Packed` takes."""
    outputs = [np.empty((shots, width), np.float32) for width in widths]
    packed, kernel = Packed(*arguments, *outputs), _kernel(library(), name)
    described = np.array(packed.described, np.int64).reshape(len(packed.held), -1)
    given = described.ctypes.data, len(described), shots
    if (needed := kernel(*given, 0, 0)) < 0:
        raise ValueError(f"the kernel {name} cannot take {shots} shots with the shapes {described[:, 1:3].tolist()}")
    room = np.empty(needed, np.uint8)
    kernel(*given, room.ctypes.data, needed)
    return outputs


@cache
def _kernel(compiled: CDLL, name: str) -> Callable[..., int]:
    kernel = compiled[name]
    kernel.argtypes, kernel.restype = [c_int64] * 5, c_int64
    return kernel
