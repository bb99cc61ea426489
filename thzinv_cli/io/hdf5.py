"""Opening HDF5 files and datasets so that every known way of failing gives its cause, and none gives wrong numbers."""

import errno
import glob
import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.io.arrays import Array, Index
from thzinv_cli.io.text import unreadable

MIN_CACHE_BYTES = 2**22
MAX_CACHE_BYTES = 2**28
# Cluster mounts report missing lock support in several ways; 524 is the kernel's own ENOTSUPP.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EROFS, errno.EINVAL, errno.EIO, 524}
_UNIT_ATTRIBUTES = ("units", "unit", "Units", "Unit", "UNITS")


@contextmanager
def reading(label: object) -> Iterator[None]:
    """Turn the library's failures on a damaged file into an error that names it."""
    try:
        yield
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read {label}: {error}. The file is damaged, has changed or is out of reach; "
            "check the drive, or copy the file again."
        ) from error


def open_hdf5(path: Path, notes: list[str]) -> h5py.File:
    """Open for reading. A file that a SWMR writer holds is read as it stands, with a note."""
    options: dict[str, Any] = {}
    while True:
        try:
            file = h5py.File(path, "r", **options)
        except OSError as error:
            message = str(error)
            locked = error.errno == errno.EAGAIN
            no_locks = error.errno in _NO_LOCKS or ("lock file" in message and not locked)
            if (no_locks or "locking flag" in message) and "locking" not in options:
                options["locking"] = False
            elif (locked or "open for write" in message or "SWMR" in message) and "swmr" not in options:
                options["swmr"] = True
            else:
                raise _refusal(path, error, busy=locked or "swmr" in options) from error
            continue
        if "swmr" in options:
            notes.append(f"{path} is still being written, or its writer was killed; it is read as it stands.")
        return file


def _refusal(path: Path, error: OSError, *, busy: bool) -> InputError:
    if "truncated" in str(error):
        return InputError(f"{path} is truncated. Wait until it is fully written or copied, or copy it again.")
    if busy:
        return InputError(
            f"{path} is locked: another program has it open for writing. Wait for the acquisition to end, or close "
            "that program. If the writer crashed, run `h5clear -s` on a copy of the file."
        )
    if error.errno:
        return unreadable(path, error)
    return InputError(f"{path} is a damaged HDF5 file, or its writer has not finished: {error}. Copy it again.")


def as_text(value: Any) -> str | None:
    """An attribute's text, whether str, bytes, an array of one, or PyMoDAQ's JSON around a Python repr."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if not isinstance(value, str):
        return None
    # h5py escapes the bytes of a legacy code page as surrogates, which cannot be written out again.
    value = re.sub("[\udc80-\udcff]", lambda match: chr(ord(match[0]) - 0xDC00), value)
    if value.startswith('{"module"'):
        try:
            value = str(json.loads(value)["data"]).strip("'\"")
        except (ValueError, KeyError):
            return value
    return value.strip()


def text_attribute(node: h5py.HLObject, *names: str) -> str | None:
    """The first of the named attributes that holds some text."""
    return next(filter(None, (as_text(node.attrs[name]) for name in names if name in node.attrs)), None)


def plain_values(values: Any) -> np.ndarray:
    """Stored values with any kind of string turned into an object array of `str`."""
    values = np.asarray(values)
    if values.dtype.kind not in "SUO":
        return values
    return np.array([as_text(value) or "" for value in values.ravel().tolist()], object).reshape(values.shape)


def some_names(group: h5py.Group) -> str:
    """The first few members of a group, for a message."""
    names = [str(name) for name in islice(group, 13)]
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "") or "nothing"


def find_node(file: h5py.File, name: str) -> h5py.Group | h5py.Dataset:
    """The group or dataset `name`, or an error that says where the path goes astray."""
    try:
        return file[name]
    except KeyError:
        node = file
    for part in filter(None, name.split("/")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            close = get_close_matches(part, list(map(str, node)), 1) if isinstance(node, h5py.Group) else []
            held = f"holds {some_names(node)}" if isinstance(node, h5py.Group) else "is a dataset"
            hint = f"Did you mean {node.name.rstrip('/')}/{close[0]}?" if close else f"{node.name} {held}."
            raise InputError(f"{file.filename} has no {name}. {hint} `thzinv inspect` lists the file's contents.")
        node = node.get(part)
        if node is None and not isinstance(link, h5py.HardLink):
            target = f"{link.filename}::{link.path}" if isinstance(link, h5py.ExternalLink) else link.path
            raise InputError(
                f"{file.filename}::{name} is a link to {target}, which is missing or cannot be opened. "
                "Copy the linked file along with this one."
            )
        if node is None:
            break
    raise InputError(f"{file.filename}::{name} is damaged and cannot be opened. Copy the file again.")


def files_behind(dataset: h5py.Dataset, label: str, notes: list[str], *, depth: int = 0) -> list[Path]:
    """The files that hold a dataset's bytes. Refuses a dataset that would fail late or read as fill values."""
    home = Path(dataset.file.filename)
    _require_filters(dataset, label)
    files = [home]
    for name, *_ in dataset.external or ():
        files.append(Path(name).absolute())
    if not dataset.is_virtual:
        return files
    if depth > 8:
        raise InputError(f"{label} is a virtual dataset that refers to itself. Name its source datasets instead.")
    for name, inner, extent in _virtual_mappings(dataset):
        for source in _virtual_source_files(home, name, label):
            try:
                with open_hdf5(source, notes) as file:
                    found = file[inner] if "%b" not in inner and inner in file else None
                    if isinstance(found, h5py.Dataset) and all(map(int.__ge__, found.shape, extent)):
                        files += files_behind(found, f"{source}::{inner}", notes, depth=depth + 1)
                    elif "%b" not in inner:
                        raise InputError(f"{source} lacks all or part of {inner}. Restore the complete file.")
            except InputError as error:
                if depth:
                    raise
                raise InputError(f"{label} is a virtual dataset with an unusable source: {error}") from error
    return files


def _virtual_mappings(dataset: h5py.Dataset) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """Each source's file and dataset, and the shape it must at least have (empty where the mapping is open-ended)."""
    properties = dataset.id.get_create_plist()
    extents: dict[tuple[str, str], tuple[int, ...]] = {}
    for index in range(properties.get_virtual_count()):
        key = properties.get_virtual_filename(index), properties.get_virtual_dsetname(index)
        try:
            space = properties.get_virtual_srcspace(index)
            whole = space.get_select_type() == h5py.h5s.SEL_ALL
            bounds = (properties.get_virtual_vspace(index) if whole else space).get_select_bounds()
            extent = () if whole or max(bounds[1]) > 2**62 else tuple(last + 1 for last in bounds[1])
        except (RuntimeError, TypeError, ValueError):
            extent = ()
        extents[key] = tuple(map(max, extent, extents.get(key, extent)))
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
        self._cache_bytes = 0
        with reading(label):
            node = find_node(file, name)
            if not isinstance(node, h5py.Dataset):
                raise InputError(f"{label} is a group, not a dataset. It holds {some_names(node)}; name one of them.")
            self._dataset, self.shape, self.dtype = node, node.shape if node.shape is not None else (0,), node.dtype
            self.files = files_behind(node, label, notes)
            self._length = self.files[0].stat().st_size
            if self.size and not node.is_virtual and not node.external:
                self._check_written(notes)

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
        with reading(self.label):
            values = self._dataset[index]
            # The library reads zeros past the end of a file.
            if self.files[0].stat().st_size < self._length:
                raise InputError(f"{self.files[0]} has shrunk since it was opened. Restore it and run again.")
            return plain_values(values)

    def stream_along(self, axes: Sequence[int]) -> None:
        """Reopen with a cache for two layers of chunks, so that a block's last layer is still there for the next."""
        chunks = self._dataset.chunks
        if not chunks or not axes:
            return
        counts = [-(-size // chunk) for size, chunk in zip(self.shape, chunks, strict=True)]
        chunk_bytes = math.prod(chunks) * self.dtype.itemsize
        layer_bytes = chunk_bytes * math.prod(counts) // counts[axes[0]]
        size = min(max(2 * layer_bytes, MIN_CACHE_BYTES), MAX_CACHE_BYTES)
        if size <= self._cache_bytes or (math.prod(counts) == 1 and chunk_bytes < 2**20):
            return
        self._cache_bytes = size
        with reading(self.label):
            access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            access.set_chunk_cache(min(100 * (size // chunk_bytes) + 521, 200_003) | 1, size, 0.75)
            del self._dataset  # the library keeps the old cache for as long as any handle is open
            self._dataset = h5py.Dataset(h5py.h5d.open(self._file.id, self._name.encode(), access), readonly=True)
