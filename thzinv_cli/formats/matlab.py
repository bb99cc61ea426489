"""MATLAB files before v7.3, which can only be loaded a whole variable at a time. Later ones are HDF5."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from thzinv_cli.formats.libraries import LoadedArray, parsing
from thzinv_cli.formats.stored_array import Array, MemoryArray, NamedArrays

NAME = "MATLAB"
NUMBERS = {"double": "f8", "single": "f4", "logical": "u1"} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def recognises(path: Path, head: bytes) -> bool:
    """Version 4 has no mark, so it goes by its name."""
    return head.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and 0 in head[:4])


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    """The fields of a structure are `/structure/field`."""
    from scipy.io import whosmat

    arrays: dict[str, Array] = {}
    with parsing(path, NAME), path.open("rb") as file:
        for name, shape, kind in whosmat(file):
            if kind in NUMBERS:
                dtype = np.dtype(NUMBERS[kind])
                arrays[f"/{name}"] = LoadedArray(f"{path}::/{name}", shape, dtype, partial(_numbers, path, name, dtype))
            elif kind == "struct" and shape == (1, 1):
                fields = _fields(f"/{name}", _load(path, name))
                arrays |= {inner: MemoryArray(f"{path}::{inner}", values) for inner, values in fields}
    return NamedArrays(arrays, free_names=True)


def _load(path: Path, name: str) -> Any:
    from scipy.io import loadmat

    with parsing(path, NAME), path.open("rb") as file:
        return loadmat(file, variable_names=[name], mat_dtype=True)[name]


def _numbers(path: Path, name: str, dtype: np.dtype) -> np.ndarray:
    with parsing(path, NAME):
        return _load(path, name).astype(dtype, casting="same_kind", copy=False)


def _fields(inner: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(values, np.ndarray) and values.dtype.names and values.size == 1:
        for name in values.dtype.names:
            yield from _fields(f"{inner}/{name}", values[name].item())
    elif isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        yield inner, values
