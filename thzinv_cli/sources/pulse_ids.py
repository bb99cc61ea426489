"""Joining sources by the IDs of their laser pulses.

At a facility each device misses other pulses, so the n-th frame and the n-th flag need not belong together.
"""

import re
from dataclasses import dataclass

import h5py
import numpy as np

from thzinv_cli.config.locations import split_location
from thzinv_cli.config.sources import Spectra, Values
from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.formats.hdf5 import reading
from thzinv_cli.sources.open_files import Files

ID_NAME = re.compile(
    r"(.*?)[ _.]?(pulse|train|shot|event|bunch|macropulse)[ _]?(ids?|numbers?|no)|index", re.IGNORECASE
)
# So many neighbours of a dataset are looked through. IDs that were only noticed must have this share in common.
MOST_NEIGHBOURS, COMMON_SHARE = 200, 0.5


@dataclass(frozen=True)
class Tagged:
    """A source of `count` items, whose IDs are at `location`: one for each, or one for each train of them."""

    files: Files
    location: str
    count: int
    given: bool

    def ids(self) -> np.ndarray:
        members = self.files.members(self.location)
        parts = [self.files.values(each, attribute=None, column=None, keep=False).read().ravel() for each in members]
        ids = np.concatenate(parts)
        if ids.dtype.kind not in "iuf" or not len(ids) or self.count % len(ids):
            raise InputError(
                f"{self.location} holds {len(ids)} values of {ids.dtype}, for a source of {self.count}. "
                "Point pulse_ids at a whole number for each frame or train, or set it to false."
            )
        return np.nan_to_num(ids).astype(np.int64)


def tagged(files: Files, source: Spectra | Values, count: int, also: Values | None = None) -> Tagged | None:
    """By the source's `pulse_ids`, or else by an ID dataset that lies beside it, or else by `also`."""
    if source.pulse_ids is False:
        return None
    if source.pulse_ids:
        return Tagged(files, source.pulse_ids, count, given=True)
    location = _beside(files, source.path) or (also.path if also and _holds_ids(files, also, count) else None)
    return Tagged(files, location, count, given=False) if location else None


def join(frames: Tagged | None, other: Tagged | None, notes: list[str]) -> np.ndarray | None:
    """For each of `frames`, the item of `other` from the same pulse or −1. None means that they pair by position."""
    if frames is None or other is None:
        if lone := next((each for each in (frames, other) if each and each.given), None):
            notes.append(Caution(f"{lone.location} has no other pulse_ids to be joined with, so position decides."))
        return None
    if frames.location == other.location:
        return None
    own, theirs = frames.ids(), other.ids()
    if np.array_equal(own, theirs):
        return None
    trains = _places(own, theirs)
    if np.sum(trains >= 0) < COMMON_SHARE * min(len(own), len(theirs)):
        found = f"{frames.location} and {other.location} have only {np.sum(trains >= 0)} IDs in common"
        if not (frames.given or other.given):
            notes.append(Caution(f"{found}, so position pairs their data. If that is right, set pulse_ids to false."))
            return None
        if trains.max() < 0:
            raise InputError(f"{found}. Check that both are from one run, and count the same pulses.")
    slots, their_slots = frames.count // len(own), other.count // len(theirs)
    if their_slots not in (1, slots):
        raise InputError(
            f"{frames.location} has an ID for every {slots} frames, but {other.location} for every {their_slots} "
            "values, so they cannot be joined. Check pulse_ids."
        )
    notes.append(
        f"{frames.location} and {other.location} differ, so their data were joined by those IDs. "
        f"{np.sum(trains < 0)} of the first have no partner."
    )
    places = trains[:, None] * their_slots + np.arange(slots) % their_slots
    return np.where(trains[:, None] >= 0, places, -1).ravel()


def _places(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is in `held`. An ID that is repeated, as 0 is for lost pulses, matches nothing."""
    ids, first, counts = np.unique(held, return_index=True, return_counts=True)
    _, inverse, own_counts = np.unique(wanted, return_inverse=True, return_counts=True)
    at = np.minimum(np.searchsorted(ids, wanted), len(ids) - 1)
    return np.where((ids[at] == wanted) & (counts[at] == 1) & (own_counts[inverse] == 1), first[at], -1)


def _holds_ids(files: Files, source: Values, count: int) -> bool:
    members = files.members(source.path)
    if source.attribute or source.column or len(members) > 1 or members[0].inner is None:
        return False
    array = files.array(members[0], keep=False)
    return array.dtype.kind in "iu" and array.size == count


def _beside(files: Files, location: str) -> str | None:
    """The one dataset in the same group that is named like IDs, and is as long as this one."""
    (pattern, inner), member = split_location(location), files.members(location)[0]
    if (
        inner is None
        or "*" in inner.rpartition("/")[2]
        or not isinstance(file := files.handle(member.file, keep=False), h5py.File)
    ):
        return None
    with reading(member):
        node = file.get(member.inner)
        if not isinstance(node, h5py.Dataset) or not node.shape:
            return None
        folder, _, name = inner.rpartition("/")
        group = file[(member.inner or "").rpartition("/")[0] or "/"]
        matches = filter(None, (ID_NAME.fullmatch(str(each)) for each in group if len(group) <= MOST_NEIGHBOURS))
        found = {
            each[0]: (each[1] or "").lower() for each in matches if each[0] != name and _fits(group.get(each[0]), node)
        }
    own = [each for each, stem in found.items() if stem and name.lower().startswith(stem)]
    chosen = own or [each for each, stem in found.items() if not stem]
    return f"{pattern}::{folder}/{chosen[0]}" if len(chosen) == 1 else None


def _fits(ids: object, data: h5py.Dataset) -> bool:
    return isinstance(ids, h5py.Dataset) and ids.dtype.kind in "iu" and bool(ids.shape) and ids.size == data.shape[0]
