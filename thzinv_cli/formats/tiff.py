"""TIFF pictures and stacks, a page at a time."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.formats.libraries import LoadedArray, PagedArray, parsing
from thzinv_cli.formats.stored_array import Array, NamedArrays, RawArray

NAME = "TIFF"


def recognises(path: Path, head: bytes) -> bool:
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    """All pages like the first are `/frames`. A single page may be a camera frame, or spectra one below the other."""
    import tifffile

    with parsing(path, NAME), tifffile.TiffFile(path) as file:
        page: Any = file.pages.first
        series, shape, dtype = file.series[0], page.shape, page.dtype
        if len(shape) != 2:
            raise InputError(f"{path} is a colour picture, not counts. Save the camera's frames in grey levels.")
        whole = len(file.series) == 1 or any(each.keyframe.shape != shape for each in file.series)
        count = series.size // page.size if whole else len(file.pages)
        offset, order = series.dataoffset if whole else None, file.byteorder
    stored = (count, *shape) if count > 1 else shape
    array: Array
    if offset is not None:
        stride = dtype.itemsize * (page.size if count > 1 else shape[1])
        array = RawArray(str(path), path, offset=offset, shape=stored, dtype=order + dtype.str[1:], stride=stride)
        return NamedArrays({"/frames": array})
    opened = cache(partial(tifffile.TiffFile, path))

    def pages(numbers: Sequence[int]) -> list[np.ndarray]:
        with parsing(path, NAME):
            return [opened().pages[number].asarray() for number in numbers]

    if count > 1:
        array = PagedArray(str(path), stored, dtype, pages, ("shot", "row", "pixel"))
    else:
        array = LoadedArray(str(path), stored, dtype, lambda: pages([0])[0])
    return NamedArrays({"/frames": array}, close=lambda: opened().close() if opened.cache_info().currsize else None)
