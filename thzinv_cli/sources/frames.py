"""Numbered frames of one array, or of all the arrays that a pattern stands for, read as spectra."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.formats.stored_array import Array
from thzinv_cli.sources.axis_order import Expected, name_axes
from thzinv_cli.sources.open_files import Files, Member

READ_BYTES = 2**23
# Reading this much that is not wanted costs about as much as one more call into the library.
GAP_BYTES = 2**16


class _Part:
    """The frames of one array. Its shot and delay axes are flattened in stored order."""

    def __init__(self, array: Array, axes: tuple[str, ...], rows: tuple[int, int] | None) -> None:
        self.array, self._pixel_axis = array, axes.index("pixel")
        self._row_axis = axes.index("row") if "row" in axes else None
        self._axes = [axis for axis, name in enumerate(axes) if name in ("shot", "delay")]
        self.grid = tuple(array.shape[axis] for axis in self._axes)
        self.count, self.pixels = math.prod(self.grid), array.shape[self._pixel_axis]
        self._rows = range(1)
        if self._row_axis is not None:
            self._rows = range(rows[0], rows[1] + 1) if rows else range(array.shape[self._row_axis])
        self.height = len(self._rows)
        self._frame_bytes = self.height * self.pixels * array.dtype.itemsize
        array.stream_along([axis for axis in self._axes if array.shape[axis] > 1])

    def read(self, frames: np.ndarray) -> Iterator[np.ndarray]:
        """The sorted `frames`, in pieces (n, rows, pixels) of bounded size."""
        if self.count == 1:
            yield self._block([])
            return
        # Slices run along one axis; small axes after it are read whole, and those before it one index at a time.
        sizes = [math.prod(self.grid[level + 1 :]) for level in range(len(self.grid))]
        level = next(i for i, size in enumerate(sizes) if size == 1 or size * self._frame_bytes <= 4 * GAP_BYTES)
        inner, length = sizes[level], self.grid[level]
        units = frames // inner
        unit_bytes = inner * self._frame_bytes
        apart = (np.diff(units) > 1 + GAP_BYTES // unit_bytes) | (np.diff(units // length) > 0)
        apart |= np.diff((units - units[0]) // max(1, READ_BYTES // unit_bytes)) > 0
        edges = [0, *(np.flatnonzero(apart) + 1).tolist(), len(frames)]
        for start, stop in zip(edges, edges[1:], strict=False):
            first, last = int(units[start]), int(units[stop - 1])
            leading = np.unravel_index(first // length, self.grid[:level]) if level else ()
            block = self._block([*(slice(i, i + 1) for i in leading), slice(first % length, last % length + 1)])
            yield block if len(block) == stop - start else block[frames[start:stop] - first * inner]

    def _block(self, slices: list[slice]) -> np.ndarray:
        index = [slice(None)] * len(self.array.shape)
        for axis, part in zip(self._axes, slices, strict=False):
            index[axis] = part
        order = [*self._axes, self._pixel_axis]
        if self._row_axis is not None:
            index[self._row_axis] = slice(self._rows.start, self._rows.stop)
            order.insert(-1, self._row_axis)
        return self.array.read(tuple(index)).transpose(order).reshape(-1, self.height, self.pixels)


class Frames:
    """Every frame of a source. `starts` (members + 1,) gives the number of each member's first frame."""

    def __init__(
        self, files: Files, location: str, expected: Expected, *, mirrored: bool, saturation: float | None
    ) -> None:
        self.label, self._files, self._expected = location, files, expected
        self._mirrored, self._saturation = mirrored, saturation
        self.members = files.members(location)
        self.is_family = str(self.members[0]) != location
        array = files.array(self.members[0])
        self.axes = name_axes(array, expected, files.notes, one_of_many=self.is_family)
        self._first = _Part(array, self.axes, expected.rows)
        self.pixels, self.height, self.grid = self._first.pixels, self._first.height, self._first.grid
        self.frame_rows = array.shape[self.axes.index("row")] if "row" in self.axes else None
        self.ceiling = float(np.iinfo(array.dtype).max) * self.height if array.dtype.kind in "iu" else None
        # Opening thousands of one-shot files would be slow, so those are checked as they are read.
        counts = [1] * len(self.members)
        if self._first.count > 1:
            counts = [self._part(index).count for index in range(len(self.members))]
        elif len(self.members) > 1:
            self._part(len(self.members) - 1)
        self.starts = np.concatenate([[0], np.cumsum(counts)])
        self.count = int(self.starts[-1])
        if self.is_family:
            files.notes += _doubts_about(self.members, location)

    def turn(self) -> None:
        """From now on, give the pixels in the opposite order."""
        self._mirrored = not self._mirrored

    def _part(self, index: int) -> _Part:
        if index == 0:
            return self._first
        array, first = self._files.array(self.members[index], keep=False), self._first.array
        if array.shape != first.shape or array.dtype != first.dtype:
            free = ("shot", "delay") if self._first.count > 1 else ()
            sizes = zip(self.axes, array.shape, first.shape, strict=False)
            if len(array.shape) != len(first.shape) or any(a != b and name not in free for name, a, b in sizes):
                raise InputError(
                    f"{array.label} has shape {array.shape}, unlike {first.label} with {first.shape}. "
                    f"Narrow the pattern of {self._expected.key}, or move the odd one away."
                )
            name_axes(array, replace(self._expected, axes=self.axes), [], one_of_many=True)
        return _Part(array, self.axes, self._expected.rows)

    def read(self, frames: np.ndarray) -> np.ndarray:
        """Sorted unique `frames` as float32 (len(frames), pixels); +inf wherever a raw pixel is saturated."""
        spectra = np.empty((len(frames), self.pixels), np.float32)
        target = spectra[:, ::-1] if self._mirrored else spectra
        owners = np.searchsorted(self.starts, frames, side="right") - 1
        done = 0
        for owner, count in zip(*np.unique(owners, return_counts=True), strict=True):
            for raw in self._part(owner).read(frames[done : done + count] - self.starts[owner]):
                self._sum_rows(raw, target[done : done + len(raw)])
                done += len(raw)
        return spectra

    def _sum_rows(self, raw: np.ndarray, out: np.ndarray) -> None:
        level = self._saturation or math.inf
        if raw.dtype.kind in "iu":
            level = math.ceil(min(level, np.iinfo(raw.dtype).max))
        with np.errstate(over="ignore", invalid="ignore"):
            out[...] = raw[:, 0] if self.height == 1 else raw.sum(axis=1, dtype=_summing_type(raw))
            if level < math.inf and not raw.max() < level:
                out[(raw >= level).any(axis=1)] = np.inf


def _summing_type(raw: np.ndarray) -> type:
    """A camera's 16-bit rows add up exactly in 32 bits, and several times quicker than as doubles."""
    exact = raw.dtype.kind in "iu" and raw.dtype.itemsize <= 2 and raw.shape[1] <= 2**15
    return np.int32 if exact else np.float64


def member_names(members: list[Member]) -> np.ndarray:
    """What tells the members apart: their numbers (int64) if one number does, otherwise their names (str)."""
    tokens = [re.split(r"(\d+)", str(member)) for member in members]
    if len({len(parts) for parts in tokens}) == 1:
        varying = [i for i, column in enumerate(zip(*tokens, strict=True)) if len(set(column)) > 1]
        if len(varying) == 1 and varying[0] % 2 and all(len(parts[varying[0]]) < 19 for parts in tokens):
            return np.array([int(parts[varying[0]]) for parts in tokens], np.int64)
    if len({member.file for member in members}) == 1:
        return np.array([member.inner or member.file.name for member in members], object)
    names = [member.file.name for member in members]
    return np.array(names if len(set(names)) == len(names) else [str(member) for member in members], object)


def _doubts_about(members: list[Member], location: str) -> list[str]:
    forms: dict[str, Member] = {}
    for member in members:
        forms.setdefault(re.sub(r"\d+", "0", str(member)), member)
    if len(forms) > 1:
        one, other = list(forms.values())[:2]
        return [
            Caution(f"{location} matches names of different forms, such as {one} and {other}; check that all belong.")
        ]
    numbers = member_names(members)
    if numbers.dtype == np.int64 and len(numbers) > 2:
        steps = np.diff(numbers)
        usual = np.median(steps)
        if np.mean(steps == usual) > 0.5 and np.any(steps != usual):
            return [f"The numbering of {location} has a gap after {numbers[np.argmax(steps != usual)]}."]
    return []
