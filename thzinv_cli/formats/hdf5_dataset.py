"""An HDF5 dataset as an `Array`, checked on opening for what would fail late or silently read as fill values."""

import glob
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from operator import ge
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.formats.hdf5 import as_text, find_node, open_file, plain_values, reading, some_names, text_attribute
from thzinv_cli.formats.hdf5_gzip import GzipChunks
from thzinv_cli.formats.packing import Packing
from thzinv_cli.formats.stored_array import Array, Index

MIN_CACHE_BYTES = 2**22
MAX_CACHE_BYTES = 2**28
_UNIT_ATTRIBUTES = ("units", "unit", "Units", "Unit", "UNITS")


@dataclass
class Storage:
    """The `files` that hold a dataset's bytes, the first `chunks` found in them, and whether a source is `live`."""

    files: list[Path]
    chunks: tuple[int, ...] | None
    live: bool = False


class LiveSource(Exception):
    """A virtual dataset's source is being written. The library crashes on that unless the file is open for SWMR too."""


def storage_of(dataset: h5py.Dataset, label: str, notes: list[str], *, depth: int = 0) -> Storage:
    """Refuses a dataset that would fail late or read as fill values."""
    home = Path(os.fsdecode(h5py.h5f.get_name(dataset.id)))
    _require_filters(dataset, label)
    storage = Storage(
        [home, *(_external_file(home, name, label) for name, *_ in dataset.external or ())], dataset.chunks
    )
    if not dataset.is_virtual:
        return storage
    if depth > 8:
        raise InputError(f"{label} is a virtual dataset that refers to itself. Name its source datasets instead.")
    for name, inner, extent in _virtual_mappings(dataset):
        for source in _virtual_source_files(home, name, label):
            try:
                with open_file(source, notes) as file:
                    storage.live |= is_swmr(file)
                    found = file[inner] if "%b" not in inner and inner in file else None
                    if isinstance(found, h5py.Dataset) and all(map(ge, (found.size, *found.shape), extent)):
                        own = storage_of(found, f"{source}::{inner}", notes, depth=depth + 1)
                        storage.files += own.files
                        storage.chunks, storage.live = storage.chunks or own.chunks, storage.live or own.live
                    elif "%b" not in inner:
                        raise InputError(f"{source} lacks all or part of {inner}. Restore the complete file.")
            except InputError as error:
                if depth:
                    raise
                raise InputError(f"{label} is a virtual dataset with an unusable source: {error}") from error
    return storage


def is_swmr(file: h5py.File) -> bool:
    return bool(file.id.get_intent() & h5py.h5f.ACC_SWMR_READ)


def _external_file(home: Path, name: str, label: str) -> Path:
    """Where the library looks for raw data that are stored outside."""
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", str(home.absolute().parent))
    if not (path := Path(prefix, name).absolute()).exists():
        raise InputError(
            f"{label} keeps its values in {name}, but {path} does not exist. Restore it, or set HDF5_EXTFILE_PREFIX "
            "to its folder."
        )
    return path


def _virtual_mappings(dataset: h5py.Dataset) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """Each source's file and dataset, and the least (size, *shape) it must have; empty for an open-ended mapping."""
    properties = dataset.id.get_create_plist()
    extents: dict[tuple[str, str], tuple[int, ...]] = {}
    for index in range(properties.get_virtual_count()):
        key = properties.get_virtual_filename(index), properties.get_virtual_dsetname(index)
        extent: tuple[int, ...] = ()
        # The library has no size or bounds for an unlimited selection, nor bounds for the whole of a source.
        with suppress(RuntimeError, TypeError, ValueError):
            target = properties.get_virtual_vspace(index)
            if max(target.get_select_bounds()[1]) < 2**62:
                extent = (target.get_select_npoints(),)
                source = properties.get_virtual_srcspace(index)
                if source.get_select_type() != h5py.h5s.SEL_ALL:
                    extent += tuple(last + 1 for last in source.get_select_bounds()[1])
        extents[key] = tuple(map(max, zip_longest(extent, extents.get(key, ()), fillvalue=0)))
    return ((*key, extent) for key, extent in extents.items())


def _virtual_source_files(home: Path, name: str, label: str) -> list[Path]:
    """Look for a source where the library does."""
    if name == ".":
        return [home]
    source = Path(name.replace("%%", "%"))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home.parent, Path.cwd(), home.resolve().parent]
    relative = source.name if source.is_absolute() else source
    for candidate in [source] * source.is_absolute() + [folder / relative for folder in folders]:
        if found := sorted(glob.glob(glob.escape(str(candidate)).replace("%b", "[0-9]*"))):  # noqa: PTH207
            return [Path(path) for path in found]
    raise InputError(
        f"{label} is a virtual dataset whose source {name} is missing, so it would read as fill values. "
        f"Put that file beside {home.name}."
    )


def _require_filters(dataset: h5py.Dataset, label: str) -> None:
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (importing it registers its filters)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{label} is compressed with HDF5 filter {code} ({as_text(name) or 'unnamed'}), which is not "
                "installed. Point HDF5_PLUGIN_PATH at that plugin, or rewrite the file with `h5repack -f GZIP=1` "
                "where it is installed."
            )


class Hdf5Array(Array):
    """A dataset. `files` lists the files that hold its bytes."""

    def __init__(self, file: h5py.File, name: str, label: str, notes: list[str]) -> None:
        self.label, self._file, self._name = label, file, name
        self._access: h5py.h5p.PropDAID | None = None
        self._cache_bytes = 0
        with reading(label):
            node = find_node(file, name)
            if not isinstance(node, h5py.Dataset):
                raise InputError(f"{label} is a group, not a dataset. It holds {some_names(node)}; name one of them.")
            self._dataset, self.dtype, self._storage = node, node.dtype, storage_of(node, label, notes)
            if self._storage.live and not is_swmr(file):
                raise LiveSource
            self.shape, self.files = node.shape if node.shape is not None else (0,), self._storage.files
            self._length, attributes = self.files[0].stat().st_size, node.attrs if len(node.attrs) else {}
            if self.size and len(self.files) == 1 and not node.is_virtual:
                self._check_written(notes)
            self._gzip = None if is_swmr(file) else GzipChunks.of(node)
            self._packing = Packing.of(attributes, node.dtype)
            if self._packing:
                self.dtype = np.dtype(float)
            if attributes.get("MATLAB_empty"):  # What is stored is its shape.
                self.shape, self.dtype = tuple(int(size) for size in node[()]), np.dtype(float)

    def move_to(self, file: h5py.File) -> None:
        """Go on reading from the same file, opened anew."""
        self._file = file
        self._dataset = h5py.Dataset(h5py.h5d.open(file.id, self._name.encode(), self._access), readonly=True)

    def _check_written(self, notes: list[str]) -> None:
        chunks = self._dataset.chunks
        stored = self._dataset.id.get_num_chunks() if chunks else self._dataset.id.get_storage_size()
        if not stored:
            raise InputError(f"{self.label} was created but never written. Wait for the acquisition, or repeat it.")
        if chunks and stored < math.prod(-(-size // chunk) for size, chunk in zip(self.shape, chunks, strict=True)):
            notes.append(
                f"Part of {self.label} was never written and reads as {self._dataset.fillvalue}; "
                "`frames: [first, last]` leaves such frames out."
            )

    @property
    def units(self) -> str | None:
        with reading(self.label):
            return text_attribute(self._dataset, *_UNIT_ATTRIBUTES)

    def read(self, index: Index = ()) -> np.ndarray:
        if not self.size:
            return np.empty(self.shape, self.dtype)
        with reading(self.label):
            if self._gzip is None or (values := self._gzip.read(self._dataset, index)) is None:
                values = self._dataset[index]
            # The library reads zeros past the end of a file.
            if self.files[0].stat().st_size < self._length:
                raise InputError(f"{self.files[0]} has shrunk since it was opened. Restore it and run again.")
            return self._packing.unpack(np.asarray(values)) if self._packing else plain_values(values)

    def stream_along(self, axes: Sequence[int]) -> None:
        """Reopen with a cache for two layers of chunks, so that a block's last layer is still there for the next."""
        if not self._storage.chunks or not axes:
            return
        # The sources of a virtual dataset get its cache. They may have fewer axes.
        chunks = (*[1] * len(self.shape), *self._storage.chunks)[-len(self.shape) :]
        counts = [-(-size // chunk) for size, chunk in zip(self.shape, chunks, strict=True)]
        chunk_bytes = math.prod(self._storage.chunks) * self._dataset.dtype.itemsize
        layer_bytes = chunk_bytes * math.prod(counts) // counts[axes[0]]
        size = min(max(2 * layer_bytes, 0 if self._dataset.is_virtual else MIN_CACHE_BYTES), MAX_CACHE_BYTES)
        if size <= self._cache_bytes or (math.prod(counts) == 1 and chunk_bytes < 2**20):
            return
        self._cache_bytes = size
        with reading(self.label):
            self._access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            self._access.set_chunk_cache(min(100 * (size // chunk_bytes) + 521, 200_003) | 1, size, 0.75)
            del self._dataset  # the library keeps the old cache for as long as any handle is open
            self.move_to(self._file)
