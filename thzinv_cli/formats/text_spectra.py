"""The spectra in a table of text, apart from the axes and labels in its margins.

They may run down or across. Frames may also stand one below another, with the axis starting again for each.
"""

import re
from dataclasses import dataclass

import numpy as np

from thzinv_cli.config.sources import MIN_PIXELS
from thzinv_cli.errors import InputError
from thzinv_cli.formats.stored_array import Array, MemoryArray
from thzinv_cli.formats.text_table import TextTable, is_number, to_numbers

AXIS_NAME = re.compile(r"wave|lambda|λ|wls?\b|pixel|px\b|column\b|energy|freq|raman|nm\b")
LABEL_NAME = re.compile(
    r"(frame|row|roi|index|region|timestamp|time|date|delay|exposure|shot_?id|unnamed: 0)\b|[xy]width"
)
SIGNAL_NAME = re.compile(r"sample|intensity|counts|signal|scope|processed|raw")
OTHER_NAME = re.compile(r"dark|ref|back|white|transm|absorb|reflect|irrad")
TOTAL_NAME = re.compile(r"(total|sum|mean|average)\W*")
# A file with no more columns than this may have one for each kind of spectrum, and not for each shot.
FEW_COLUMNS = 6
# A margin's corner is no part of it if its step is so many times the usual one.
ODD_STEP = 5.0


@dataclass(frozen=True)
class TextSpectra:
    """The `array`, the `side` columns that were left out of it, and the numbers along the `top`, if there are any.

    The array has the table's `rows`; of stacked frames, those are the first one's.
    """

    array: Array
    side: list[int]
    top: np.ndarray | None
    rows: slice


def is_monotonic(values: np.ndarray) -> bool:
    """But for any that are not finite, which whoever reads them as an axis will name."""
    steps = np.diff(values[np.isfinite(values)])
    return bool(np.all(steps > 0) or np.all(steps < 0)) and 2 * len(steps) >= len(values) - 1


def text_spectra(table: TextTable, column: str | None = None) -> TextSpectra:
    """With `column`, only that one holds spectra."""
    start, side, top = margins(table)
    rest = [index for index in range(len(table.names)) if index not in side]
    if not rest:
        raise InputError(f"{table.path} holds only {table.describe()}, and no spectra. Name another file.")
    chosen = [table.find(column)] if column is not None else _signal(table, rest)
    values = np.column_stack([table.numbers(index, start) for index in chosen])
    if top is not None and side and TOTAL_NAME.fullmatch(table.rows[-1][side[0]].lower()):
        values = values[:-1]
    label, length = f"{table.path}::/{column}" if column else str(table.path), frame_length(table, start, side)
    array = MemoryArray(label, values) if length >= len(values) else _stacked(table, label, values, length)
    return TextSpectra(array, side, top, slice(start, start + length))


def margins(table: TextTable) -> tuple[int, list[int], np.ndarray | None]:
    """The first row of the spectra, the columns that are axes or labels, and the numbers along the top."""
    width, first = len(table.names), table.rows[0]
    if width == 1:
        return 0, [], None
    lead = next((index for index, name in enumerate(table.names) if is_number(name)), width)
    if width - lead >= 2 and all(map(is_number, table.names[lead:])):
        return 0, _side(table, 0, list(range(lead))), to_numbers(table.names[lead:])
    lead = next((index for index, cell in enumerate(first) if is_number(cell)), width)
    blank = list(range(lead)) if not any(first[:lead]) else []
    if len(table.rows) > 1 and all(map(is_number, first[lead:])):
        side = _side(table, 1, blank)
        across = to_numbers([cell for index, cell in enumerate(first) if index not in side and index >= lead])
        is_axis = len(across) >= MIN_PIXELS and is_monotonic(across)
        if (blank or is_axis or _has_corner(table, side)) and not any(table.names[lead:]):
            return 1, side or _unlabelled_corner(across, is_axis), across
    if 2 * sum(map(is_number, table.names)) > width > FEW_COLUMNS:
        odd = next(name for name in table.names[::-1] if not is_number(name))
        raise InputError(f"{table.path} has numbers as its headings, but one of them is {odd!r}. Mend that.")
    return 0, _side(table, 0, []), None


def _unlabelled_corner(across: np.ndarray, is_axis: bool) -> list[int]:
    """A few spectra across, under an axis that begins with a corner such as 0, have a label each in front."""
    steps = np.abs(np.diff(across))
    return [0] if is_axis and steps[0] > 20 * ODD_STEP * np.median(steps) else []


def frame_length(table: TextTable, start: int, side: list[int]) -> int:
    """After how many rows an axis among the `side` columns starts again; all of them if none does."""
    count = len(table.rows) - start
    for index in (index for index in side if table.is_numeric(index, start)):
        if length := _period(table.numbers(index, start)):
            if count % length:
                raise InputError(
                    f"{table.path} holds frames of {length} lines, but the last has only {count % length}. "
                    f"Wait until it is written, or delete the lines from {table.lines[-(count % length)]} on."
                )
            return length
    return count


def _period(values: np.ndarray) -> int | None:
    """The length of a steady run that `values` repeat, or of all of them if they are one."""
    if is_monotonic(values):
        return len(values) if len(values) >= MIN_PIXELS else None
    again = np.flatnonzero(values == values[0])
    length = int(again[1]) if len(again) > 1 else len(values)
    repeats = np.array_equal(values[length:], values[: len(values) - length])
    return length if length >= MIN_PIXELS and repeats and is_monotonic(values[:length]) else None


def _side(table: TextTable, start: int, unheaded: list[int]) -> list[int]:
    """Those named as axes or labels, those that hold text or run steadily, and those `unheaded` by a number."""
    names = [name.lower() for name in table.names]
    side = {index for index, name in enumerate(names) if AXIS_NAME.match(name) and not name[-1].isdigit()}
    side |= {index for index, name in enumerate(names) if LABEL_NAME.match(name) and not re.search(r"[ _]\d+$", name)}
    for index in (index for index in range(len(names)) if index not in side):
        if table.is_numeric(index, start):
            values = table.numbers(index, start)
            if _period(values) or (index in unheaded and (index == 0 or np.all(np.diff(values) >= 0))):
                side.add(index)
            elif index in unheaded:
                raise InputError(
                    f"{table.path}: column {index} holds counts, but has no number above it as the others do. "
                    "Mend its heading, or delete the column."
                )
        elif not table.is_mostly_numeric(index) and any(table.columns[index][start:]):
            side.add(index)
    return sorted(side)


def _has_corner(table: TextTable, side: list[int]) -> bool:
    """Whether the first column's first number stands apart from the steady rest."""
    if side != [0] or not table.is_numeric(0):
        return False
    steps = np.diff(table.numbers(0))
    return not 0 < steps[0] / np.median(steps) < ODD_STEP * np.abs(steps[1:]).max() / np.abs(np.median(steps))


def _has_kinds(table: TextTable, columns: list[int]) -> bool:
    """Whether these `columns` are kinds of one spectrum, such as sample, dark and reference."""
    return 1 < len(columns) <= FEW_COLUMNS and any(OTHER_NAME.match(table.names[at].lower()) for at in columns)


def _signal(table: TextTable, columns: list[int]) -> list[int]:
    """All the `columns`, unless they are kinds of one spectrum."""
    if not _has_kinds(table, columns):
        return columns
    if len(named := [index for index in columns if SIGNAL_NAME.match(table.names[index].lower())]) != 1:
        raise InputError(f"{table.path} has the columns {table.describe()}. Choose the spectrum with `column`.")
    return named


def _stacked(table: TextTable, label: str, values: np.ndarray, length: int) -> Array:
    """Blocks of `length` lines. Their columns are a camera's rows, and so are blocks that share a frame number."""
    blocks = values.reshape(-1, length, values.shape[1]).transpose(0, 2, 1)
    if numbered := [index for index, name in enumerate(table.names) if name.lower() == "frame"]:
        frames = table.numbers(numbered[0])[::length]
        counts = np.diff(np.flatnonzero(np.r_[True, np.diff(frames) != 0, True]))
        if len(set(counts)) > 1:
            raise InputError(f"The frames of {table.path} differ in their number of rows. Export one region, whole.")
        blocks = blocks.reshape(len(counts), -1, length)
    array = MemoryArray(label, blocks)
    array.axes = ("shot", "row", "pixel")
    return array
