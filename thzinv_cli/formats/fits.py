"""FITS images and table columns, through Astropy."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.formats.libraries import parsing
from thzinv_cli.formats.stored_array import Array, Index, MemoryArray, NamedArrays

NAME = "FITS"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"SIMPLE  =")


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    """The first image is `/frames`. Others go by their extension's name or number, and columns as `/table/column`."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            f"{path} is a FITS file. To read those, install Astropy: pip install 'thzinv[fits]'."
        ) from None
    arrays: dict[str, Array] = {}
    with ExitStack() as stack, _reading(path):
        units = stack.enter_context(fits.open(stack.enter_context(path.open("rb")), memmap=False))
        for number, unit in enumerate(units):
            name = f"/{unit.name.lower() or number}"
            if unit.is_image and unit.shape:
                name = name if "/frames" in arrays or name == "/wavelength" else "/frames"
                arrays[name] = _Image(path, name, unit)
            for column in getattr(unit, "columns", ()) if not unit.is_image else ():
                inner = f"{name}/{column.name}"
                arrays[inner] = MemoryArray(f"{path}::{inner}", np.asarray(unit.data[column.name]), units=column.unit)
        return NamedArrays(arrays, free_names=True, close=stack.pop_all().close)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Cameras' headers often bend the standard, which does not matter here."""
    with parsing(path, NAME), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class _Image(Array):
    def __init__(self, path: Path, name: str, unit: Any) -> None:
        self.label, self.shape, self._path, self._unit = f"{path}::{name}", tuple(unit.shape), path, unit
        self.dtype = self.read((slice(-1, None),)).dtype
        self.axes = ("shot", "row", "pixel") if len(self.shape) == 3 else None

    @property
    def units(self) -> str | None:
        return self._unit.header.get("BUNIT")

    def read(self, index: Index = ()) -> np.ndarray:
        first, rest = index[0] if index else slice(None), index[1:]
        with _reading(self._path):
            values = np.asarray(self._unit.section[first])
        return values[(slice(None), *rest) if isinstance(first, slice) else rest]
