"""Stored arrays that are read a slice at a time, whatever the format."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thzinv_cli.decoding import unreadable
from thzinv_cli.errors import InputError

Index = tuple[int | slice, ...]


class Array:
    """`axes` names the dimensions where the format fixes them; `units` is the file's own label, if any."""

    label: str
    shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[str, ...] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def units(self) -> str | None:
        return None

    def read(self, index: Index = ()) -> np.ndarray:
        """A slice, or everything. Text comes as an object array of `str`."""
        raise NotImplementedError

    def stream_along(self, axes: Sequence[int]) -> None:
        """Prepare for reading block after block along `axes`."""


@dataclass(frozen=True)
class NamedArrays:
    """A file as its arrays by path. The spectra are `/frames`; `no_wavelength` says why `/wavelength` is absent.

    With `free_names` the user chose the paths, so they may say what an array is. `close` lets go of the file.
    """

    arrays: dict[str, Array]
    no_wavelength: str = "it stores none"
    free_names: bool = False
    close: Callable[[], object] = object

    def default(self) -> str | None:
        """The path of the spectra, if the file leaves no doubt."""
        if "/frames" in self.arrays:
            return None if "/frames2" in self.arrays else "/frames"
        stacks = [name for name, array in self.arrays.items() if sum(size > 1 for size in array.shape) > 1]
        return found[0] if len(found := stacks or list(self.arrays)) == 1 else None


class MemoryArray(Array):
    """Values already in memory: an attribute, a text column or a camera's calibration."""

    def __init__(self, label: str, values: np.ndarray, *, units: str | None = None) -> None:
        self.label, self.shape, self.dtype = label, values.shape, values.dtype
        self._values, self._units = values, units

    @property
    def units(self) -> str | None:
        return self._units

    def read(self, index: Index = ()) -> np.ndarray:
        return np.asarray(self._values[index], self.dtype)


class RawArray(Array):
    """Frames at a fixed stride in a binary file. The file is mapped only during a read, so memory stays flat."""

    def __init__(self, label: str, file: Path, *, offset: int, shape: tuple[int, ...], dtype: str, stride: int) -> None:
        self.label, self.shape, self.dtype = label, shape, np.dtype(dtype)
        self.axes = ("shot", "row", "pixel") if len(shape) == 3 else None
        self._file, self._offset = file, offset
        inner = [math.prod(shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(shape))]
        if min(shape) < 1 or offset < 0 or stride < inner[0]:
            raise InputError(f"{file} is damaged or empty: its header describes {shape} values. Save it again.")
        self._strides = (stride, *inner[1:])
        self._end = offset + (shape[0] - 1) * stride + inner[0]
        self._check_length()

    def _check_length(self) -> None:
        try:
            length = self._file.stat().st_size
        except OSError as error:
            raise unreadable(self._file, error) from error
        if length < self._end:
            raise InputError(
                f"{self._file} is truncated: its {self.shape[0]} frames need {self._end:,} bytes, but it has "
                f"{length:,}. Wait until it is written, or copy it again."
            )

    def read(self, index: Index = ()) -> np.ndarray:
        self._check_length()
        try:
            mapped = np.memmap(self._file, np.uint8, "r", shape=self._end)
        except OSError as error:
            raise unreadable(self._file, error) from error
        return np.array(np.ndarray(self.shape, self.dtype, mapped, self._offset, self._strides)[index])
