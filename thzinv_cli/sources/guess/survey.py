"""What files hold, with series of like datasets or like files collapsed into one pattern."""

import os
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.config.sources import MAX_PIXELS, MIN_PIXELS
from thzinv_cli.config.units import unit_in_name
from thzinv_cli.errors import InputError
from thzinv_cli.formats.detect import file_format
from thzinv_cli.formats.hdf5 import reading, text_attribute
from thzinv_cli.formats.stored_array import NamedArrays
from thzinv_cli.formats.text_spectra import FEW_COLUMNS, is_monotonic, margins, text_spectra
from thzinv_cli.formats.text_table import TextTable
from thzinv_cli.sources.axis_values import Quantity, looks_like_pixel_numbers, text_axis
from thzinv_cli.sources.delay_line import dotthz_names
from thzinv_cli.sources.open_files import Files, Member, expand_files, natural_key

MIN_DATASET_SERIES = 5
MIN_FILE_SERIES = 3


@dataclass(frozen=True)
class Entry:
    """A dataset, an attribute or a text column. `shape` is that of one of its `count` members.

    `values` holds a short vector's numbers. `title` is any further name that the file gives it. A table of
    spectra has a `part` for those, and one for each axis in its margins.
    """

    file: Path
    inner: str | None
    shape: tuple[int, ...]
    dtype: np.dtype
    units: str | None = None
    attribute: str | None = None
    column: str | None = None
    title: str = ""
    count: int = 1
    fault: str = ""
    part: str = ""
    values: np.ndarray | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        if self.column is not None:
            return f"column {self.column}"
        if self.part:
            return self.part
        return f"{self.inner} attribute {self.attribute}" if self.attribute else self.inner or "/"

    @property
    def long_axes(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return tuple(size for size in self.shape if size != 1)


@dataclass(frozen=True)
class Survey:
    """One file, or `count` files of the same make that the pattern `path` stands for."""

    path: Path
    format: str
    entries: tuple[Entry, ...]
    count: int = 1
    note: str = ""


def _series(names: Sequence[str], minimum: int, make: Callable[[str], Hashable]) -> dict[str, list[str]]:
    """Group names of one make that differ only in numbers, under a pattern; any other name stands for itself."""
    alike: dict[Hashable, list[str]] = {}
    for name in names:
        alike.setdefault((re.sub(r"\d+", "0", name), make(name)), []).append(name)
    groups: dict[str, list[str]] = {}
    for members in alike.values():
        columns = zip(*(re.split(r"(\d+)", name) for name in members), strict=True)
        pattern = "".join(column[0] if len(set(column)) == 1 else "*" for column in columns)
        is_series = len(members) >= minimum and pattern not in groups
        groups |= {pattern: members} if is_series else {name: [name] for name in members}
    return groups


def survey_files(paths: Sequence[Path]) -> list[Survey]:
    """Survey each file. A folder stands for the readable files in it, and a path may hold `*`."""
    if not paths:
        raise InputError("No file was named. Name the data files to look at.")
    found: dict[str, Survey] = {}
    for given in (path for pattern in paths for path in expand_files(Path(pattern).absolute())):
        is_folder = os.path.isdir(given)  # noqa: PTH112 (Path.is_dir raises where permission is denied)
        before = len(found)
        for path in expand_files(given / "*") if is_folder else [given]:
            try:
                found[str(path)] = _survey_file(path)
            except InputError as error:
                if not is_folder:
                    raise
                if path.suffix.lower() in (
                    ".h5",
                    ".hdf5",
                    ".nxs",
                    ".mat",
                    ".sif",
                    ".spe",
                    ".thz",
                    ".fits",
                    ".tdms",
                    ".tif",
                ):
                    found[str(path)] = Survey(path, "unreadable", (), note=str(error))
        if is_folder and len(found) == before:
            raise InputError(f"{given} holds no data files. Name the files themselves, or the folder they are in.")

    def make(name: str) -> Hashable:
        return name if found[name].note else tuple((entry.name, entry.shape[1:]) for entry in found[name].entries)

    surveys = []
    for pattern, names in _series(sorted(found, key=natural_key), MIN_FILE_SERIES, make).items():
        first = found[names[0]]
        entries = tuple(replace(entry, file=Path(pattern), count=entry.count * len(names)) for entry in first.entries)
        surveys.append(replace(first, path=Path(pattern), entries=entries, count=len(names)))
    return surveys


def _survey_file(path: Path) -> Survey:
    with Files() as files:
        handle = files.handle(path)
        if isinstance(handle, TextTable):
            return Survey(path, "text", _table_entries(handle))
        if isinstance(handle, NamedArrays):
            entries = tuple(_array_entry(files, Member(path, name)) for name in handle.arrays)
            if "/wavelength" not in handle.arrays and not handle.free_names:
                entries = (replace(entries[0], title=f"No wavelengths: {handle.no_wavelength}."), *entries[1:])
            return Survey(path, file_format(path).NAME, entries)
        with reading(path):
            entries = tuple(_hdf5_entries(files, path, handle))
            is_dotthz = any(entry.title.startswith("dotTHz") for entry in entries)
            is_matlab = handle.userblock_size > 0 and any("MATLAB_class" in handle[name].attrs for name in handle)
        return Survey(path, "dotTHz" if is_dotthz else "MATLAB v7.3" if is_matlab else "HDF5", entries)


def _table_entries(table: TextTable) -> tuple[Entry, ...]:
    """Its spectra and their axes if it holds more than one plain spectrum, and else its columns."""
    with suppress(InputError):
        axis = text_axis(table, None, is_wavelength=True)
        side = margins(table)[1]
        rest = [index for index in range(len(table.names)) if index not in side]
        if axis and rest and (len(rest) > 1 or len(axis.values) < len(table.rows)) and is_monotonic(axis.values):
            array = text_spectra(table).array
            entries = [
                _margin(table, "wavelength", axis),
                Entry(table.path, None, array.shape, array.dtype, part="spectra"),
            ]
            delays = text_axis(table, None, is_wavelength=False) if len(rest) > FEW_COLUMNS else None
            is_scan = delays and not looks_like_pixel_numbers(delays.values) and abs(delays.values[0]) < 1e8
            return (*entries, *([_margin(table, "delay", delays)] if delays and is_scan else []))
    return tuple(_columns(table))


def _margin(table: TextTable, name: str, axis: Quantity) -> Entry:
    values = axis.values
    return Entry(
        table.path, None, values.shape, values.dtype, axis.units, title=name, part=f"{name} axis", values=values
    )


def _columns(table: TextTable) -> Iterator[Entry]:
    if len(table.names) >= MIN_PIXELS:
        yield Entry(table.path, None, (len(table.rows), len(table.names)), np.dtype(float))
        return
    for index, name in enumerate(table.names):
        entry = Entry(
            table.path, None, (len(table.rows),), np.dtype(float), unit_in_name(name), column=name or str(index)
        )
        try:
            yield replace(entry, values=table.numbers(index))
        except InputError as error:
            yield replace(entry, dtype=np.dtype(object), fault=str(error) if table.is_mostly_numeric(index) else "")


def _array_entry(files: Files, member: Member, attribute: str | None = None) -> Entry:
    array = files.values(member, attribute=attribute, column=None, keep=False)
    entry = Entry(member.file, member.inner, array.shape, array.dtype, array.units, attribute)
    if array.dtype.kind in "biuf" and len(entry.long_axes) == 1 and 0 < array.size <= MAX_PIXELS:
        return replace(entry, values=array.read().astype(float).ravel())
    return entry


def _walk(group: h5py.Group, above: str, seen: set[h5py.Group]) -> Iterator[tuple[str, h5py.HLObject | None]]:
    """Follows links, unlike `visititems`; a broken one gives None."""
    seen.add(group)
    for name in sorted((name for name in group if isinstance(name, str) and name != "#refs#"), key=natural_key):
        node = group.get(name)
        if not isinstance(node, h5py.Group) or node not in seen:
            yield f"{above}/{name}", node
            if isinstance(node, h5py.Group):
                yield from _walk(node, f"{above}/{name}", seen)


def _hdf5_entries(files: Files, path: Path, file: h5py.File) -> Iterator[Entry]:
    makes: dict[str, Hashable] = {"/": "group"}
    first_names: dict[int, str] = {}
    for name, node in _walk(file, "", set()):
        if isinstance(node, h5py.Dataset) and "not a netCDF variable" in (text_attribute(node, "NAME") or ""):
            continue
        if not isinstance(node, h5py.Dataset):
            makes[name] = "group" if node is not None else "broken"
            continue
        # One dataset under several names, as in NeXus files, is listed once, under the shortest.
        other = first_names.setdefault(hash(node), name) if node.file == file else name
        if len(name) < len(other):
            del makes[other]
            first_names[hash(node)] = name
        if first_names.get(hash(node), name) == name or node.file != file:
            makes[name] = (node.shape, node.dtype.str)
    for pattern, names in _series(list(makes), MIN_DATASET_SERIES, makes.__getitem__).items():
        member, node = Member(path, names[0]), file.get(names[0])
        if makes[names[0]] != "group":
            try:
                entry = _array_entry(files, member)
            except InputError as error:
                shape, dtype = (node.shape or (), node.dtype) if node is not None else ((), np.dtype("V"))
                entry = Entry(path, None, shape, dtype, fault=str(error))
            yield replace(entry, inner=pattern, count=len(names), title="" if node is None else _title(node))
        for attribute in node.attrs if node is not None else ():
            stored = node.attrs.get_id(attribute)
            is_axis = stored.shape and max(stored.shape) >= MIN_PIXELS and stored.dtype.kind in "iuf"
            is_label = not stored.shape and re.search(r"timestamp|delay|shot_?(id|n)", attribute.lower())
            if is_axis or is_label:
                yield replace(_array_entry(files, member, attribute), inner=pattern, count=len(names))


def _title(dataset: h5py.Dataset) -> str:
    if described := dotthz_names(dataset.parent).get(dataset.name.rpartition("/")[2]):
        return f"dotTHz {described}"
    return text_attribute(dataset, "label", "long_name") or ""
