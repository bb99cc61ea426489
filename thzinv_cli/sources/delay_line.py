"""A delay-line waveform from a text, HDF5 or dotTHz file."""

import re
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.config.locations import split_location
from thzinv_cli.config.sources import Waveform
from thzinv_cli.errors import InputError
from thzinv_cli.formats.hdf5 import find_node, plain_values, reading
from thzinv_cli.sources.axis_values import DELAY_WORDS, to_ps
from thzinv_cli.sources.open_files import Files, natural_key
from thzinv_cli.sources.two_columns import Wanted, read_pair

FIELD_WORDS = r"field|signal|amplitude|^e(?![a-z])|^e_?thz|volt|current"
_KEY = "validation.delay_line"
_MIN_POINTS = 4


def read_waveform(source: Waveform | Path) -> tuple[np.ndarray, np.ndarray]:
    """`time_ps` (n,), strictly rising, and `field` (n,). Samples at the same time are averaged."""
    if not isinstance(source, Waveform):
        try:
            source = Waveform(path=str(source))
        except ValueError:
            raise InputError(f"{source} is not a path that this system can open. Check its spelling.") from None
    with Files() as files:
        location, name = _dotthz_dataset(files, source) or (source.path, source.field)
        time, field = read_pair(
            files,
            location,
            Wanted(f"{_KEY}.time", source.time, DELAY_WORDS),
            Wanted(f"{_KEY}.field", name, FIELD_WORDS),
        )
    field.require_finite()
    time_ps, where, counts = np.unique(to_ps(time, source, _KEY, []), return_inverse=True, return_counts=True)
    if len(time_ps) < _MIN_POINTS:
        raise InputError(f"{location} has only {len(time_ps)} points. A waveform needs at least {_MIN_POINTS}.")
    return time_ps, np.bincount(where, field.values) / counts


def dotthz_names(group: h5py.Group) -> dict[str, str]:
    """The datasets of a dotTHz measurement, `ds1` and so on, each with its description. Empty for other groups."""
    if "dsDescription" not in group.attrs and "thzVer" not in group.attrs:
        return {}
    listed = ",".join(map(str, plain_values(group.attrs.get("dsDescription", "")).ravel())).split(",")
    described = {f"ds{number}": re.sub(r"^ds\d+:", "", name.strip()) for number, name in enumerate(listed, 1)}
    names = sorted((name for name in map(str, group) if re.fullmatch(r"ds\d+", name)), key=natural_key)
    return {name: described.get(name) or name for name in names}


def _dotthz_dataset(files: Files, source: Waveform) -> tuple[str, None] | None:
    """The location of the one waveform meant, if the source is a dotTHz file or one of its measurements."""
    path, inner = split_location(source.path)
    if "*" in source.path or not isinstance(file := files.handle(path), h5py.File):
        return None
    with reading(source.path):
        node = find_node(file, inner or "/")
        if not isinstance(node, h5py.Group):
            return None
        groups = [node] if dotthz_names(node) else [node.get(name) for name in node]
        held = {
            f"{group.name}/{name}": description
            for group in groups
            if isinstance(group, h5py.Group)
            for name, description in dotthz_names(group).items()
        }
    if not held:
        return None
    wanted = (source.field or "").casefold()
    chosen = [name for name, text in held.items() if wanted in ("", text.casefold(), name.rpartition("/")[2])]
    if len(chosen) != 1:
        listing = ", ".join(f"{name} ({text})" for name, text in list(held.items())[:12])
        raise InputError(f"{source.path} holds {listing}. Name one, as in {path.name}::{next(iter(chosen or held))}.")
    return f"{path}::{chosen[0]}", None
