"""The frames that a source of the config takes, and the user's labels for them."""

from collections.abc import Callable, Sequence

import numpy as np

from thzinv_cli.config.sources import Spectra, Values
from thzinv_cli.errors import InputError
from thzinv_cli.formats.stored_array import Array
from thzinv_cli.sources.frames import Frames
from thzinv_cli.sources.open_files import Files
from thzinv_cli.sources.pulse_ids import Tagged, join, tagged

MAX_LABELS = 50_000_000
BURSTS, BURST_RECORDS = 16, 32
_TRUTH = {"true": "1", "false": "0"}


def spread_rows(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def bursts(count: int, length: int = BURST_RECORDS) -> np.ndarray:
    """Stretches of neighbouring rows, spread through `count` from the first to the last."""
    starts = spread_rows(max(count - length, 0) + 1, BURSTS)
    return np.unique(starts[:, None] + np.arange(min(length, count)))


class FrameValues:
    """One value per frame: IDs, timestamps or flags. Nothing is read until it is asked for."""

    def __init__(self, files: Files, source: Values, key: str) -> None:
        self.key, self.label, self._files, self._source = key, source.path, files, source
        self._members = files.members(source.path)
        first = self._array(0)
        self.is_text = first.dtype.kind in "SUO"
        self._one_each = first.size == 1
        self.size = len(self._members)
        if not self._one_each:
            self.size = sum(self._array(index).size for index in range(len(self._members)))
        if self.size > MAX_LABELS:
            raise InputError(
                f"{self.label} holds {self.size:,} values, over the limit of {MAX_LABELS:,} for {key}. Split the run."
            )
        self._all: np.ndarray | None = None

    def _array(self, index: int) -> Array:
        source = self._source
        array = self._files.values(self._members[index], attribute=source.attribute, column=source.column, keep=False)
        if array.dtype.kind not in "biufSUO" or not array.size:
            raise InputError(f"{array.label} holds neither numbers nor text. Point {self.key} at one value per frame.")
        return array

    def _read(self, index: int) -> np.ndarray:
        array = self._array(index)
        if (self._one_each and array.size > 1) or (array.dtype.kind in "SUO") != self.is_text:
            raise InputError(f"{array.label} is unlike {self._members[0]} in size or type. Narrow {self.key}.")
        return array.read().ravel()

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The values at `positions` (n,)."""
        if not len(positions):
            return np.empty(0, object if self.is_text else np.int64)
        if self._one_each:
            return np.concatenate([self._read(position) for position in positions])
        if self._all is None:
            self._all = np.concatenate([self._read(index) for index in range(len(self._members))])
        return self._all[positions]

    def joined_to(self, stack: "Stack") -> np.ndarray | None:
        """The position of each stored frame's value or −1, if pulse IDs decide that and not the order."""
        return join(stack.tagged(), tagged(self._files, self._source, self.size), self._files.notes)

    def repeats(self, frames: Frames) -> int:
        """How many frames in a row share one value: 1, or a whole train or file."""
        if self.size == frames.count:
            return 1
        groups = len(frames.members) if len(frames.members) > 1 else next((n for n in frames.grid if n > 1), 1)
        if self.size == groups and len(set(np.diff(frames.starts))) == 1:
            return frames.count // groups
        raise InputError(
            f"{self.label} holds {self.size} values, but {frames.label} has {frames.count} frames. "
            f"{self.key} needs one value per frame."
        )


class Stack:
    """Spectra, numbered from 0 in the order stored.

    `ceiling` is the largest value that integer data can reach (times the rows summed), or None for floats. `key` is
    the source's in the config. `convert`, if set, takes records as stored to plain counts.
    """

    def __init__(self, files: Files, frames: Frames, source: Spectra, key: str) -> None:
        self.frames, self.label, self.pixels, self.ceiling = frames, frames.label, frames.pixels, frames.ceiling
        self.key, self.dropped, self._files, self._source = key, sorted(source.dropped), files, source
        self.convert: Callable[[np.ndarray], np.ndarray] | None = None
        self._first, last = source.frames or (0, frames.count - 1)
        if last >= frames.count:
            raise InputError(f"{key}.frames ends at {last}, but {self.label} has frames 0 to {frames.count - 1}.")
        pattern = source.pattern or (True,)
        self.period, self._offsets = len(pattern), np.flatnonzero(pattern)
        cycles, rest = divmod(last + 1 - self._first, self.period)
        self._count = cycles * len(self._offsets) + sum(pattern[:rest])
        self._listed: np.ndarray | None = None
        if self.dropped:
            if self.dropped[-1] >= frames.count:
                raise InputError(f"{key}.dropped names {self.dropped[-1]}, but {self.label} has {frames.count} frames.")
            numbers, lost = np.arange(self._first, last + 1), [each for each in self.dropped if each > self._first]
            places = numbers - self._first + np.searchsorted(lost, numbers, side="right")
            self._listed = numbers[np.array(pattern)[places % self.period]]
            self._count = len(self._listed)
        if not self._count:
            raise InputError(f"{key}.pattern takes none of the {frames.count} frames of {self.label}. Shorten it.")
        if source.flag is not None:
            flags = FrameValues(files, source.flag, f"{key}.flag")
            candidates, joined = self.frame_numbers(np.arange(self._count)), flags.joined_to(self)
            places = candidates // flags.repeats(frames) if joined is None else joined[candidates]
            rows = np.flatnonzero(places >= 0)
            self.keep(rows[_matching(flags, flags.at(places[rows]), str(source.equals), key)])

    def tagged(self) -> Tagged | None:
        """The pulse IDs of the stored frames, if there are any."""
        return tagged(self._files, self._source, self.frames.count, getattr(self._source, "ids", None))

    def keep(self, rows: np.ndarray) -> None:
        """From now on, only these rising `rows` are taken."""
        self._listed = self.frame_numbers(rows)
        self._count = len(rows)

    def __len__(self) -> int:
        return self._count

    def frame_numbers(self, rows: np.ndarray) -> np.ndarray:
        """Where each of `rows` is among all the frames of the source, as int64."""
        rows = np.asarray(rows, np.int64)
        if len(rows) and not 0 <= rows.min() <= rows.max() < self._count:
            raise InputError(
                f"{self.label} has spectra 0 to {self._count - 1}, but {rows.min()} to {rows.max()} were asked for. "
                "If the file has changed, run the command again."
            )
        if self._listed is not None:
            return self._listed[rows]
        cycles, places = np.divmod(rows, len(self._offsets))
        return self._first + cycles * self.period + self._offsets[places]

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Sorted unique `rows` as float32 (len(rows), pixels); +inf wherever a raw pixel is saturated."""
        if np.any(np.diff(np.asarray(rows, np.int64)) <= 0):
            raise ValueError("rows must be sorted and unique")
        records = self.frames.read(self.frame_numbers(rows))
        return self.convert(records) if self.convert else records

    def sample(self, most: int) -> np.ndarray:
        """Up to `most` records, spread evenly from the first to the last."""
        return self.read(spread_rows(len(self), most))


def keep_common_pulses(stacks: Sequence[Stack], notes: list[str]) -> None:
    """Of the channels' `stacks`, if their pulse IDs differ."""
    first = stacks[0]
    joins = [join(first.tagged(), each.tagged(), notes) for each in stacks[1:]]
    if all(each is None for each in joins):
        return
    frames, rows = first.frame_numbers(np.arange(len(first))), [np.arange(len(first))]
    for stack, joined in zip(stacks[1:], joins, strict=True):
        row_of = np.full(max(stack.frames.count, first.frames.count) + 1, -1)
        row_of[stack.frame_numbers(np.arange(len(stack)))] = np.arange(len(stack))
        rows.append(row_of[frames if joined is None else joined[frames]])
    common = np.array(rows)[:, np.min(rows, axis=0) >= 0]
    if not common.size or np.any(np.diff(common) <= 0):
        raise InputError(
            f"By their pulse IDs, {' and '.join(each.key for each in stacks)} take no pulses in common, or take them "
            "in different orders. Select them with a flag, not a pattern, or set pulse_ids to false."
        )
    for stack, kept in zip(stacks, common, strict=True):
        stack.keep(kept)


def _matching(flags: FrameValues, values: np.ndarray, wanted: str, key: str) -> np.ndarray:
    if flags.is_text:
        chosen = np.array([value.casefold() == wanted.casefold() for value in values], bool)
    else:
        try:
            number = float(_TRUTH.get(wanted.lower(), wanted))
            chosen = values == (values.dtype.type(number) if values.dtype.kind == "f" else number)
        except ValueError:
            chosen = np.zeros(len(values), bool)
    if not chosen.any():
        seen = ", ".join(map(str, np.unique(values)[:8]))
        raise InputError(f"{key}.equals is {wanted}, but no flag in {flags.label} has that value. They are {seen}.")
    return chosen


class Labels:
    """The user's IDs, timestamps or groups, one per stored frame or one per frame taken."""

    def __init__(self, values: FrameValues, stack: Stack, *, whole: bool) -> None:
        self._values, self._stack, self._whole = values, stack, whole
        self.key, self.label = values.key, values.label
        self._joined = None if whole else values.joined_to(stack)
        self._per_row = values.size == len(stack) != stack.frames.count and len(stack.frames.grid) < 2
        self._repeats = 1 if self._per_row or self._joined is not None else values.repeats(stack.frames)

    def at(self, rows: np.ndarray) -> np.ndarray:
        """Text as an object array; otherwise int64 if `whole`, or float64."""
        frames = self._stack.frame_numbers(rows)
        if self._joined is not None:
            places, blank = self._joined[frames], "" if self._values.is_text else np.nan
            return np.where(places >= 0, self._values.at(places), blank).astype(
                object if self._values.is_text else float
            )
        values = self._values.at(np.asarray(rows, np.int64) if self._per_row else frames // self._repeats)
        if self._values.is_text:
            return values
        if not self._whole:
            return values.astype(np.float64)
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        if np.any(whole != values):
            raise InputError(
                f"{self._values.label} holds {values[whole != values][0]}, but {self._values.key} must be text or "
                "whole numbers below 2**63. Give times as `timestamps`."
            )
        return whole
