"""Opening HDF5 files and datasets so that every known way of failing gives its cause, and none gives wrong numbers."""

import errno
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from thzinv_cli.decoding import read_head, unreadable
from thzinv_cli.errors import InputError

NAME = "HDF5"

# Cluster mounts report missing lock support in several ways; 524 is the kernel's own ENOTSUPP.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EROFS, errno.EINVAL, errno.EIO, 524}
# Where a superblock of version 3 says who has the file open, and its bits.
FLAGS_BYTE, WRITER, SWMR_WRITER = 11, 1, 4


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


def recognises(path: Path, head: bytes) -> bool:
    """The signature may follow a user block, as in MATLAB's files."""
    return any(head[offset : offset + 8] == b"\x89HDF\r\n\x1a\n" for offset in (0, 512, 1024, 2048, 4096, 8192))


def open_file(path: Path, notes: list[str], *, swmr: bool = False) -> h5py.File:
    """Open for reading. A file that a SWMR writer holds is read as it stands, with a note.

    `swmr` is for a finished file whose virtual datasets lead into such a one.
    """
    options: dict[str, Any] = {"swmr": True} if swmr else {}
    if os.environ.get("HDF5_USE_FILE_LOCKING", "").upper() in ("FALSE", "0"):
        options |= _as_if_locking(path)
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
        if "swmr" in options and not swmr:
            notes.append(f"{path} is still being written, or its writer was killed; it is read as it stands.")
        return file


def _as_if_locking(path: Path) -> dict[str, Any]:
    """With its locks off the library does not notice a writer, so the lock and the file's flags are read here."""
    head = read_head(path, FLAGS_BYTE + 1)
    flags = head[FLAGS_BYTE] if head.startswith(b"\x89HDF") and len(head) > FLAGS_BYTE and head[8] >= 3 else 0
    if flags & SWMR_WRITER:
        return {"swmr": True}
    if flags & WRITER or _is_locked(path):
        raise _refusal(path, OSError(), busy=True)
    return {}


def _is_locked(path: Path) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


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
