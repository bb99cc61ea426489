"""The input files in use: what format each has, what a pattern stands for, and the arrays inside."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np

from thzinv_cli.config.locations import split_location
from thzinv_cli.errors import InputError
from thzinv_cli.formats.detect import Handle, file_format
from thzinv_cli.formats.hdf5 import find_node, open_file, plain_values, reading, some_names, text_attribute
from thzinv_cli.formats.hdf5_dataset import Hdf5Array, LiveSource
from thzinv_cli.formats.stored_array import Array, MemoryArray, NamedArrays
from thzinv_cli.formats.text_spectra import text_spectra
from thzinv_cli.formats.text_table import TextTable

_RECENT = 4


class Member(NamedTuple):
    """One file, and a path inside it."""

    file: Path
    inner: str | None

    def __str__(self) -> str:
        return f"{self.file}::{self.inner}" if self.inner else str(self.file)


@dataclass
class _Open:
    handle: Handle
    arrays: dict[str | None, Array]


def natural_key(name: object) -> list[Any]:
    """Sorts `shot_2` before `shot_10`."""
    parts = re.split(r"(\d+)", str(name))
    return [[int(part) if index % 2 else part for index, part in enumerate(parts)], str(name)]


def expand_files(pattern: Path) -> list[Path]:
    """The files that a path with `*` in it stands for, in natural order."""
    if "*" not in str(pattern) or os.path.lexists(pattern):
        return [pattern]
    found = glob.glob("*".join(map(glob.escape, str(pattern).split("*"))))  # noqa: PTH207
    if not found:
        raise InputError(f"No file matches {pattern}. Paths in a config are relative to the config file.")
    return [Path(name) for name in sorted(found, key=natural_key)]


class Files:
    """Keeps files open while they are in use. Of those opened with `keep=False`, only the last few stay open."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._kept: dict[Path, _Open] = {}
        self._recent: dict[Path, _Open] = {}
        self._passing: list[Member] = []
        self._expanded: dict[str, list[Member]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for pool in (self._kept, self._recent):
            while pool:
                _close(pool.popitem()[1])

    def handle(self, path: Path, *, keep: bool = True) -> Handle:
        return self._open(path, keep).handle

    def _open(self, path: Path, keep: bool) -> _Open:
        if path in self._kept:
            return self._kept[path]
        entry = self._recent.pop(path, None)
        if entry is None:
            entry = _Open(file_format(path).open_file(path, self.notes), {})
        (self._kept if keep else self._recent)[path] = entry
        if len(self._recent) > _RECENT:
            _close(self._recent.pop(next(iter(self._recent))))
        return entry

    def members(self, location: str) -> list[Member]:
        """What a location stands for, with each `*` expanded in natural order."""
        if location not in self._expanded:
            pattern, inner = split_location(location)
            self._expanded[location] = [
                Member(file, name) for file in expand_files(pattern) for name in self._expand_inner(file, inner)
            ]
        return self._expanded[location]

    def _expand_inner(self, path: Path, inner: str | None) -> list[Any]:
        if inner is None or "*" not in inner:
            return [inner]
        if not isinstance(file := self.handle(path, keep=False), h5py.File):
            like = re.compile("[^/]*".join(map(re.escape, inner.split("*"))))
            return sorted(filter(like.fullmatch, getattr(file, "arrays", ())), key=natural_key) or [inner]
        names = [""]
        with reading(f"{path}::{inner}"):
            for part in filter(None, inner.split("/")):
                wanted = re.compile(".*".join(map(re.escape, part.split("*"))))
                groups = ((name, file.get(name or "/")) for name in names)
                names = [
                    f"{name}/{child}"
                    for name, group in groups
                    if isinstance(group, h5py.Group)
                    for child in (map(str, group) if "*" in part else [part] * (part in group))
                    if wanted.fullmatch(child)
                ]
        if not names:
            raise InputError(f"Nothing in {path} matches {inner}. `thzinv inspect` lists the file's contents.")
        return sorted(names, key=natural_key)

    def array(self, member: Member, *, keep: bool = True) -> Array:
        """A dataset, a camera file's frames, or the numbers of a text file."""
        entry = self._open(member.file, keep)
        if member.inner not in entry.arrays:
            entry.arrays[member.inner] = self._new_array(entry.handle, member)
            if not keep:
                self._passing.append(member)
            if len(self._passing) > _RECENT:
                file, inner = self._passing.pop(0)
                if (owner := self._kept.get(file) or self._recent.get(file)) and (file, inner) != member:
                    owner.arrays.pop(inner, None)
        return entry.arrays[member.inner]

    def _new_array(self, handle: Handle, member: Member) -> Array:
        if isinstance(handle, TextTable):
            return text_spectra(handle, member.inner and member.inner[1:]).array
        if isinstance(handle, NamedArrays):
            held, inner = ", ".join(list(handle.arrays)[:12]) or "no arrays", member.inner or handle.default()
            if inner is None:
                several = "regions" if "/frames2" in handle.arrays else "arrays"
                raise InputError(f"{member} holds several {several}: {held}. Name one, as {member.file.name}::/path.")
            if inner not in handle.arrays:
                raise InputError(f"{member.file} has no {inner}. It holds {held}.")
            return handle.arrays[inner]
        if member.inner is None:
            raise InputError(
                f"{member} needs the path of a dataset, as in {member.file.name}::/path. It holds {some_names(handle)}."
            )
        try:
            return Hdf5Array(handle, member.inner, str(member), self.notes)
        except LiveSource:
            return Hdf5Array(self._reopen_live(member.file), member.inner, str(member), self.notes)

    def _reopen_live(self, path: Path) -> h5py.File:
        entry = self._kept.get(path) or self._recent[path]
        entry.handle.close()  # type: ignore[union-attr]
        entry.handle = file = open_file(path, self.notes, swmr=True)
        for array in entry.arrays.values():
            assert isinstance(array, Hdf5Array)
            array.move_to(file)
        return file

    def values(self, member: Member, *, attribute: str | None, column: str | None, keep: bool = True) -> Array:
        """A dataset, an attribute or a text column that holds an axis or one value per frame."""
        handle = self.handle(member.file, keep=keep)
        if attribute is not None and not isinstance(handle, h5py.File):
            raise InputError(f"{member} is not an HDF5 file, so it has no attribute {attribute}. Remove `attribute`.")
        if isinstance(handle, TextTable):
            _no_inner(member)
            if column is None and len(handle.names) > 1:
                raise InputError(f"{member} has the columns {handle.describe()}. Choose one with `column`.")
            return _text_values(handle, handle.find(column) if column is not None else 0)
        if column is not None:
            raise InputError(f"{member} is not a text file, so it has no column {column}. Remove `column`.")
        if attribute is None or isinstance(handle, NamedArrays):
            return self.array(member, keep=keep)
        with reading(member):
            node = find_node(handle, member.inner or "/")
            if attribute not in node.attrs:
                raise InputError(f"{member} has no attribute {attribute}. It has {some_names(node.attrs)}.")
            units = text_attribute(node, f"{attribute}_units", f"{attribute}_unit")
            return MemoryArray(f"{member}, attribute {attribute}", plain_values(node.attrs[attribute]), units=units)


def _close(entry: _Open) -> None:
    entry.arrays.clear()
    if not isinstance(entry.handle, TextTable):
        entry.handle.close()


def _no_inner(member: Member) -> None:
    if member.inner:
        raise InputError(f"{member.file} is a text file, so it has no {member.inner}. Remove the part from :: on.")


def _text_values(table: TextTable, column: int) -> Array:
    """Whole numbers stay exact, and labels such as 007 stay text."""
    cells = table.columns[column]
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in cells):
        return MemoryArray(table.label(column), np.array(cells, np.int64))
    if table.is_numeric(column) and not all(map(str.isdigit, cells)):
        return MemoryArray(table.label(column), table.numbers(column))
    return MemoryArray(table.label(column), np.array(cells, object))
