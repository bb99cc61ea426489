"""Columns of numbers in a text file, as spreadsheets, instruments and people save them."""

import csv
import gc
import re
import unicodedata
from bisect import bisect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from thzinv_cli.config.units import canonical_unit
from thzinv_cli.decoding import decode, read_text
from thzinv_cli.errors import InputError

NAME = "text"
MAX_TEXT_BYTES = 2**25
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_NUMBER_LIKE = re.compile(r"[-+(']?[.,]?\d[\d.,' eE+)%-]*")
_GROUPED = re.compile(r"[-+]?[1-9]\d?[.,]\d{3}")
_MISSING = re.compile(r"n/?a|null|none|#[A-Z/0]+[!?]|#N/A|#NV", re.IGNORECASE)
_NO_UNIT = re.compile(r"[(\[]?(-|a\.? ?u\.?|arb.*|counts|[mu]?V|[npu]?A|k?V/c?m)[)\]]?")
_PLAIN_COLUMN = re.compile(r"[-+0-9.,;eE]*")
_PLAIN_LINES = re.compile(r"[-+0-9.,;|eE \t\n]*")
END_LINES = 500
_AXIS_HEADING = re.compile(r"wave|lambda|time|delay|pixel|freq|index|nm\b|ps\b|[tx]\b", re.IGNORECASE)
_COMMENT = ("#", "%", "//")


@dataclass(frozen=True)
class TextTable:
    """Cells as text, with each row's line number. `names` are empty where the file has no header."""

    path: Path
    names: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]
    _converted: dict[tuple[int, int], np.ndarray | None] = field(default_factory=dict, compare=False, repr=False)

    def describe(self) -> str:
        """The columns, for a message."""
        return ", ".join(name or f"{index} (unnamed)" for index, name in enumerate(self.names[:12]))

    def label(self, column: int) -> str:
        return f"{self.path}, column {self.names[column] or column}"

    def find(self, column: str) -> int:
        """The index of a column given by its name, or by its number counted from 0."""
        wanted = column.casefold()
        exact = [i for i, name in enumerate(self.names) if name.casefold() == wanted]
        bare = [i for i, name in enumerate(self.names) if re.sub(r"\s*[(\[].*", "", name).casefold() == wanted]
        if len(found := exact or bare) == 1:
            return found[0]
        if not found and re.fullmatch(r"\d{1,6}", column) and int(column) < len(self.names):
            return int(column)
        raise InputError(
            f"{self.path} has {'more than one' if found else 'no'} column {column}. Its columns are "
            f"{self.describe()}; give a name, or a number counted from 0."
        )

    @cached_property
    def columns(self) -> list[tuple[str, ...]]:
        cells = tuple(chain.from_iterable(self.rows))
        return [cells[index :: len(self.names)] for index in range(len(self.names))]

    def is_numeric(self, column: int, start: int = 0) -> bool:
        """From the row `start` on."""
        return self._plain(column, start) is not None or all(map(is_number, self.columns[column][start:]))

    def is_mostly_numeric(self, column: int) -> bool:
        return self.is_numeric(column) or 2 * sum(map(is_number, self.columns[column])) > len(self.rows)

    def numbers(self, column: int, start: int = 0) -> np.ndarray:
        """A column as float64, from the row `start` on."""
        cells, values = self.columns[column][start:], self._plain(column, start)
        if values is None:
            if (row := next((row for row, cell in enumerate(cells) if not is_number(cell)), None)) is not None:
                raise self._bad_cell(start + row, column, "is not a plain number" if cells[row] else "is empty")
            commas, points = ([row for row, cell in enumerate(cells) if mark in cell] for mark in ",.")
            if commas and points:
                row = start + min(commas, points, key=len)[0]
                raise self._bad_cell(row, column, "is in a column that mixes decimal commas and decimal points")
            values = to_numbers(cells)
        # 750 next to 1.250 is a number with its thousands set apart.
        marked, text = (row for row, cell in enumerate(cells) if "." in cell or "," in cell), "".join(cells)
        if (
            ("." in text or "," in text)
            and np.any(np.abs(values) >= 100)
            and (first := next(marked, None)) is not None
            and all(_GROUPED.fullmatch(cells[row]) for row in chain([first], marked))
        ):
            raise self._bad_cell(start + first, column, "could hold a decimal mark or a thousands separator")
        return values

    def _plain(self, column: int, start: int) -> np.ndarray | None:
        """The usual column, of nothing but numbers with one kind of decimal mark, without a look at each cell."""
        if (column, start) not in self._converted:
            text, self._converted[column, start] = ";".join(self.columns[column][start:]), None
            if _PLAIN_COLUMN.fullmatch(text) and not ("," in text and "." in text):
                with suppress(ValueError):
                    values = np.array(text.replace(",", ".").split(";"), float)
                    self._converted[column, start] = values if len(values) == len(self.rows) - start else None
        return self._converted[column, start]

    def _bad_cell(self, row: int, column: int, fault: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[row]}: {self.rows[row][column][:40]!r} in column "
            f"{self.names[column] or column} {fault}. Write numbers with one kind of decimal mark and no units or "
            "thousands separators, or delete the line."
        )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def to_numbers(cells: Sequence[str]) -> np.ndarray:
    return np.array([re.sub("[dD]", "e", cell.replace(",", ".")) for cell in cells], float)


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split() if separator == " " else line.split(separator)
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER_LIKE.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    """Whether a row begins with a number, or is a label followed by numbers."""
    if cells and _is_numeric(cells[0]):
        return True
    numeric = [_is_numeric(cell) for cell in cells if cell]
    return bool(numeric) and (numeric[0] or 2 * sum(numeric) >= len(numeric))


def _separator(lines: list[str]) -> str:
    """A comma is tried last, since it may be a decimal mark."""
    live = (line for line in lines if re.search(r"\d", line) and not line.lstrip('" ').startswith(_COMMENT))
    lines = list(islice(live, 200))
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)]
    sample = numeric if len(numeric) > 1 else lines
    for separator in (";", "\t", "|"):
        if 2 * sum(separator in line.strip() for line in sample) > len(sample):
            return separator
    spaced = [line.split() for line in sample]
    if 2 * sum(len(row) > 1 and all(map(_NUMBER.fullmatch, row)) and row[0][-1] != "," for row in spaced) > len(sample):
        return " "
    return "," if any("," in line for line in sample) else " "


def _names(above: list[str], separator: str, width: int) -> tuple[str, ...]:
    """Column names from the last lines above the data: one of names, or one of names and one of units."""
    headers = []
    for line in above[-4:]:
        line = line.strip(" ").lstrip("#%/ ")
        options = [_split(line, separator)]
        if separator == " ":
            options += [re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line), re.split(r"\s{2,}", line)]
        headers.append([cells for cells in options if 0 < len(cells) <= width])
    full = [(i, cells) for i, options in enumerate(headers) for cells in options if len(cells) == width]
    if not full:
        return ("",) * width
    position, names = full[-1]
    # A setting above the data, such as `Averages 100`, is no heading. pandas does number its columns.
    if width <= 3 and any(map(is_number, names)) and not _AXIS_HEADING.match(names[0]):
        return ("",) * width
    is_units = any(map(canonical_unit, names)) or 2 * sum(bool(_NO_UNIT.fullmatch(name)) for name in names) > width
    if is_units and (earlier := [cells for i, cells in full if i == position - 1]):
        names, units = earlier[0], names
    else:
        below = [cells for options in headers[position + 1 :] for cells in options if any(map(canonical_unit, cells))]
        units = below[0] if below else []
    units = [unit.strip("-") for unit in units] + [""] * (width - len(units))
    return tuple(f"{name} ({unit.strip('[]()')})" if unit else name for name, unit in zip(names, units, strict=True))


def recognises(path: Path, head: bytes) -> bool:
    """A spreadsheet's own file counts too, so that it gets the advice to save it as text."""
    return head.startswith(b"PK") or any(decode(part) for part in (head[:4096], head[:4094]))


def open_file(path: Path, notes: list[str]) -> TextTable:
    """Find the block of numbers in a text file. Titles, comments, blank lines and a footer of text are skipped."""
    text = unicodedata.normalize("NFKC", read_text(path, limit_bytes=MAX_TEXT_BYTES, what="a table of numbers"))
    lines = re.sub("[\u2212\u2013]", "-", text).split("\n")
    # Millions of small lists make the collector run again and again, to find nothing.
    collecting = gc.isenabled()
    gc.disable()
    try:
        lines = _with_labview_axis(lines) if text.startswith("LabVIEW Measurement") else lines
        separator = _separator(lines)
        return _parse_long(path, lines, separator) or _parse(path, lines, separator)
    except csv.Error as error:
        raise InputError(f"{path} is not a table of numbers ({error}). Save it again as CSV.") from error
    finally:
        if collecting:
            gc.enable()


def _with_labview_axis(lines: list[str]) -> list[str]:
    """A .lvm file may leave its X column empty, and give its start and step in the header. Comments are dropped."""
    heading = next((at for at, line in enumerate(lines) if line.startswith("X_Value")), None)
    if heading is None:
        return lines
    separator = lines[heading][len("X_Value") :][:1] or "\t"
    names = _split(lines[heading], separator)
    width = len(names) - (names[-1] == "Comment")
    settings = {cells[0]: cells[1] for line in lines[:heading] if len(cells := _split(line, separator)) > 1}
    axis = [settings.get(name, "") for name in ("X0", "Delta_X")]
    rows = [line.split(separator)[:width] for line in lines[heading:]]
    if all(map(is_number, axis)):
        start, step = to_numbers(axis).tolist()
        mark = "," if "," in "".join(axis) else "."
        for number, cells in enumerate(cells for cells in rows[1:] if len(cells) > 1 and not cells[0].strip()):
            cells[0] = f"{start + number * step:.12e}".replace(".", mark)
    return [""] * heading + [separator.join(cells) for cells in rows]


def _parse_long(path: Path, lines: list[str], separator: str) -> TextTable | None:
    """Where the middle of a long file is nothing but rows of numbers, only its two ends need a close look."""
    middle = lines[END_LINES:-END_LINES]
    if len(middle) < END_LINES or not _PLAIN_LINES.fullmatch("\n".join(middle)):
        return None
    try:
        ends = _parse(path, [*lines[:END_LINES], *[""] * len(middle), *lines[-END_LINES:]], separator)
    except InputError:
        return None
    rows = [line.split() if separator == " " else line.replace(" ", "").split(separator) for line in middle]
    at, spaced = bisect(ends.lines, END_LINES), separator != " " and re.search(r"\d +[\d.]", "\n".join(middle))
    if not 0 < at < len(ends.lines) or set(map(len, rows)) != {len(ends.names)} or spaced:
        return None
    numbers = [*ends.lines[:at], *range(END_LINES + 1, END_LINES + 1 + len(middle)), *ends.lines[at:]]
    return TextTable(path, ends.names, ends.rows[:at] + rows + ends.rows[at:], numbers)


def _parse(path: Path, lines: list[str], separator: str) -> TextTable:
    split = {number: cells for number, line in enumerate(lines, 1) if line and (cells := _split(line, separator))}
    # A spreadsheet's error values, such as #N/A, begin like comments.
    live = {
        number: cells
        for number, cells in split.items()
        if not cells[0].startswith(_COMMENT)
        or _MISSING.fullmatch(cells[0])
        or (set(cells[0]) == {"#"} and _is_data(cells))
    }
    data = [number for number, cells in live.items() if _is_data(cells)]
    if not data:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file and fully written.")
    led = [number for number in data if _is_numeric(next(filter(None, live[number])))]
    if 2 * len(led) > len(data):
        first, last = _main_block(live, led)
        data = [number for number in live if first <= number <= last]
    width = int(np.bincount([len(live[number]) for number in data]).argmax())
    above = [lines[number - 1] for number in split if number < data[0]]
    headings = [_split(line, separator) for line in above[-1:] if not line.lstrip().startswith(_COMMENT)]
    if separator == "," and width == 2 and headings and len(headings[0]) == 1 and _one_column(live, data):
        return _parse(path, lines, ";")
    width = max(width, *(len(cells) for cells in headings), 0) if separator != " " else width
    block = [number for number in live if data[0] <= number <= data[-1]]
    for number in block:
        if len(live[number]) > width or (separator == " " and len(live[number]) < width):
            raise InputError(
                f"{path}, line {number} has {len(live[number])} cells, but the table has {width} columns: "
                f"{lines[number - 1].strip()[:60]!r}. Mend or delete the line; decimal commas need ; between cells."
            )
    rows = [cells if len(cells := live[number]) == width else cells + [""] * (width - len(cells)) for number in block]
    names = _names(above, separator, width)
    filled = [column for column in range(width) if names[column] or any(row[column] for row in rows)]
    if len(filled) < width:
        names, rows = tuple(names[i] for i in filled), [[row[i] for i in filled] for row in rows]
    return TextTable(path, names, rows, block)


def _main_block(live: dict[int, list[str]], led: list[int]) -> tuple[int, int]:
    """The first and last line of the numbers, given the lines that begin with one.

    Titles such as a date or `Points;1024` stay outside. A spoilt row at either end stays inside, to be reported.
    """

    def is_spoilt_row(number: int) -> bool:
        cells = live.get(number, [])
        if len(cells) > 1 and not _is_data(cells):
            return False
        return bool(cells) and bool(_MISSING.fullmatch(cells[0]) or (len(cells) > 1 and re.search(r"\d", cells[0])))

    width = int(np.bincount([len(live[number]) for number in led]).argmax())
    full = [number for number in led if len(live[number]) == width and any(map(_NUMBER.fullmatch, live[number]))]
    first, last = (full or led)[0], (full or led)[-1]
    last = max([last, *(number for number in led if _NUMBER.fullmatch(live[number][0]))])
    leading = set(led)
    while is_spoilt_row(first - 1) or (first - 1 in leading and (width == 1 or _NUMBER.fullmatch(live[first - 1][0]))):
        first -= 1
    while is_spoilt_row(last + 1) or last + 1 in leading:
        last += 1
    return first, last


def _one_column(live: dict[int, list[str]], data: list[int]) -> bool:
    """Whether pairs such as `799,85` under a single heading are numbers with a decimal comma."""
    return all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(live[number])) for number in data)
