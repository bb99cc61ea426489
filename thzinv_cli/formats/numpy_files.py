"""NumPy's .npy and .npz. Uncompressed arrays are mapped, and nothing is ever unpickled."""

import math
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from thzinv_cli.errors import InputError
from thzinv_cli.formats.libraries import LoadedArray, parsing
from thzinv_cli.formats.stored_array import Array, Index, NamedArrays, RawArray

NAME = "NumPy"
ZIP_HEADER_BYTES = 30


def recognises(path: Path, head: bytes) -> bool:
    if head.startswith(b"PK\x03\x04") and len(head) > ZIP_HEADER_BYTES:
        return head[ZIP_HEADER_BYTES:][: struct.unpack_from("<H", head, 26)[0]].endswith(b".npy")
    return head.startswith(npy.MAGIC_PREFIX)


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    with parsing(path, NAME), path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            arrays = {"/frames": _array(path, None, file, 0)}
        else:
            with zipfile.ZipFile(file) as archive:
                members = (each for each in archive.infolist() if each.filename.endswith(".npy"))
                arrays = {f"/{each.filename[:-4]}": _member(path, archive, each, file) for each in members}
    if not any(arrays.values()):
        raise InputError(f"{path} holds only pickled Python objects, which are unsafe to load. Save arrays of numbers.")
    return NamedArrays({name: array for name, array in arrays.items() if array}, free_names=True)


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, file: IO[bytes]) -> Array | None:
    file.seek(member.header_offset + 26)
    start = member.header_offset + ZIP_HEADER_BYTES + sum(struct.unpack("<2H", file.read(4)))
    with archive.open(member) as stream:
        return _array(path, member.filename[:-4], stream, start if member.compress_type == zipfile.ZIP_STORED else None)


def _array(path: Path, name: str | None, stream: IO[bytes], start: int | None) -> Array | None:
    """`start` is where `stream` begins in the file, unless it is compressed."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    label = f"{path}::/{name}" if name else str(path)
    if dtype.hasobject:
        return None
    if start is None or dtype.kind not in "biuf" or not shape or not math.prod(shape):
        return LoadedArray(label, shape, dtype, partial(_load, path, name))
    stored = shape[::-1] if fortran else shape
    stride = math.prod(stored[1:]) * dtype.itemsize
    array = RawArray(label, path, offset=start + stream.tell(), shape=stored, dtype=dtype.str, stride=stride)
    array.axes = None
    return _Transposed(array) if fortran else array


def _load(path: Path, name: str | None) -> np.ndarray:
    with parsing(path, NAME), path.open("rb") as file:
        return np.load(file)[name] if name else np.load(file)


class _Transposed(Array):
    def __init__(self, stored: Array) -> None:
        self.label, self.shape, self.dtype, self._stored = stored.label, stored.shape[::-1], stored.dtype, stored

    def read(self, index: Index = ()) -> np.ndarray:
        return self._stored.read((*index, *[slice(None)] * (len(self.shape) - len(index)))[::-1]).T
