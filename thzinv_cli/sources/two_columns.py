"""Two quantities stored side by side: two columns, an (n, 2) dataset, or two datasets of a group."""

import re
from dataclasses import dataclass
from itertools import islice

import h5py

from thzinv_cli.config.units import unit_in_name
from thzinv_cli.errors import InputError
from thzinv_cli.formats.hdf5 import find_node, reading, text_attribute
from thzinv_cli.formats.stored_array import NamedArrays
from thzinv_cli.formats.text_table import TextTable
from thzinv_cli.sources.axis_values import Quantity, array_quantity, column_quantity, require_within_limit
from thzinv_cli.sources.open_files import Files, Member


@dataclass(frozen=True)
class Wanted:
    """One of the pair: its key in the config, the name given there if any, and words that suggest it."""

    key: str
    name: str | None
    words: str


def read_pair(files: Files, location: str, first: Wanted, second: Wanted) -> tuple[Quantity, Quantity]:
    """Both quantities, of equal length."""
    member, *others = files.members(location)
    if others:
        raise InputError(f"{location} matches {len(others) + 1} files or datasets. Name one.")
    handle = files.handle(member.file)
    if isinstance(handle, TextTable) and member.inner is None:
        given = [None if wanted.name is None else handle.find(wanted.name) for wanted in (first, second)]
        one, other = _choose(str(member), list(handle.names), given, first, second, ordered=True)
        return column_quantity(handle, one), column_quantity(handle, other)
    if isinstance(handle, NamedArrays):
        if member.inner or len(handle.arrays) == 1:
            return _from_dataset(files, member, first, second, timed=False)
        return _from_group(files, member, [name[1:] for name in handle.arrays], first, second)
    if not isinstance(handle, h5py.File):
        raise InputError(f"{member.file} is a text file, so it has no {member.inner}. Remove the part from :: on.")
    with reading(member):
        node = find_node(handle, member.inner or "/")
        if isinstance(node, h5py.Dataset):
            timed = bool(text_attribute(node.parent, "thzVer", "dsDescription"))
            return _from_dataset(files, member, first, second, timed=timed)
        names = [str(name) for name in islice(node, 1000) if isinstance(node.get(name), h5py.Dataset)]
    return _from_group(files, member, names, first, second)


def _from_group(
    files: Files, member: Member, names: list[str], first: Wanted, second: Wanted
) -> tuple[Quantity, Quantity]:
    names += [wanted.name for wanted in (first, second) if wanted.name and wanted.name not in names]
    given = [None if wanted.name is None else names.index(wanted.name) for wanted in (first, second)]
    chosen = [names[index] for index in _choose(str(member), names, given, first, second, ordered=False)]
    paths = [name if name.startswith("/") else f"{(member.inner or '').rstrip('/')}/{name}" for name in chosen]
    left, right = (array_quantity(files.array(Member(member.file, path)), path) for path in paths)
    if len(left.values) != len(right.values):
        raise InputError(
            f"{left.label} has {len(left.values)} values, but {right.label} has {len(right.values)}. "
            f"Choose a matching pair with {first.key} and {second.key}."
        )
    return left, right


def _choose(
    label: str, names: list[str], given: list[int | None], first: Wanted, second: Wanted, *, ordered: bool
) -> tuple[int, int]:
    """By the config, then by name, then as the only one left; two nameless columns are taken in order."""
    chosen = list(given)
    for slot, wanted in enumerate((first, second)):
        like = [i for i, name in enumerate(names) if i not in chosen and re.search(wanted.words, name.lower())]
        if chosen[slot] is None and len(like) == 1:
            chosen[slot] = like[0]
    left = [index for index in range(len(names)) if index not in chosen]
    if len(left) == chosen.count(None) and (ordered or len(left) == 1):
        chosen = [left.pop(0) if index is None else index for index in chosen]
    one, other = chosen
    if one is None or other is None or one == other:
        held = ", ".join(name or f"unnamed column {index}" for index, name in enumerate(names[:12])) or "no datasets"
        if len(names) == 1:
            raise InputError(f"{label} holds only {held}, but two quantities are needed. Add the other one.")
        raise InputError(f"{label} holds {held}. Say which two to use with {first.key} and {second.key}.")
    return one, other


def _from_dataset(
    files: Files, member: Member, first: Wanted, second: Wanted, *, timed: bool
) -> tuple[Quantity, Quantity]:
    """If it is `timed`, as in dotTHz, its first column is in ps."""
    array = files.array(member)
    fields = array.dtype.names
    is_pair = len(array.shape) == 2 and 2 in array.shape and array.dtype.kind in "iuf"
    is_record = fields and len(array.shape) == 1 and all(array.dtype[name].kind in "iuf" for name in fields)
    require_within_limit(str(member), max(array.shape) if is_pair or is_record else 0)
    if not (is_pair or is_record) or not array.size:
        raise InputError(
            f"{member} has shape {array.shape}, not two columns of numbers. For two separate datasets, name their "
            f"group as the path and give {first.key} and {second.key}."
        )
    values = array.read()
    names = list(fields or ("0", "1"))
    columns = [values[name] for name in fields] if fields else list(values.T if values.shape[1] == 2 else values)
    for wanted in (first, second):
        if wanted.name is not None and wanted.name not in names:
            raise InputError(f"{wanted.key} is {wanted.name}, but the columns of {member} are {', '.join(names)}.")
    given = [None if wanted.name is None else names.index(wanted.name) for wanted in (first, second)]
    units = [unit.strip() or None for unit in (array.units or "").split(",")] + [None] * len(names)
    if timed:
        units[0] = units[0] or "ps"
    one, other = (
        Quantity(f"{member}, column {names[i]}", columns[i].astype(float), units[i] or unit_in_name(names[i]))
        for i in _choose(str(member), names, given, first, second, ordered=True)
    )
    return one, other
