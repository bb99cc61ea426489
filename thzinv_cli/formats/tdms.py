"""LabVIEW's TDMS files, a channel or a stretch of one at a time."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from thzinv_cli.config.sources import MIN_PIXELS
from thzinv_cli.formats.libraries import LoadedArray, PagedArray, parsing
from thzinv_cli.formats.stored_array import Array, NamedArrays

NAME = "TDMS"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"TDSm")


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    """Each channel is `/group/channel`; one of appended waveforms has a row for each.

    A group of three or more channels that are all alike is one stack instead, `/group`.
    """
    from nptdms import TdmsFile

    arrays: dict[str, Array] = {}
    with ExitStack() as stack, parsing(path, NAME):
        for group in stack.enter_context(TdmsFile.open(path)).groups():
            channels = [each for each in group.channels() if len(each) and each.dtype.kind in "biuf"]
            own = {
                f"/{group.name}/{each.name}": _channel(path, f"/{group.name}/{each.name}", each) for each in channels
            }
            stems = {(each.name.rstrip("0123456789 "), len(each), each.dtype) for each in channels}
            if len(channels) > 2 and len(stems) == 1 and all(len(each.shape) == 1 for each in own.values()):
                own = {f"/{group.name}": _stacked(path, f"/{group.name}", channels)}
            arrays |= own
        return NamedArrays(arrays, free_names=True, close=stack.pop_all().close)


def _channel(path: Path, inner: str, channel: Any) -> Array:
    def stretch(start: int, length: int) -> np.ndarray:
        with parsing(path, NAME):
            return channel.read_data(start, length)

    width, label = int(channel.properties.get("wf_samples", 0)), f"{path}::{inner}"
    if width < MIN_PIXELS or len(channel) % width or len(channel) == width:
        return LoadedArray(label, (len(channel),), channel.dtype, lambda: stretch(0, len(channel)))

    def pages(rows: Sequence[int]) -> list[np.ndarray]:
        return [stretch(row * width, width) for row in rows]

    return PagedArray(label, (len(channel) // width, width), channel.dtype, pages, ("shot", "pixel"))


def _stacked(path: Path, inner: str, channels: list[Any]) -> Array:
    def pages(rows: Sequence[int]) -> list[np.ndarray]:
        with parsing(path, NAME):
            return [channels[row].read_data() for row in rows]

    return PagedArray(f"{path}::{inner}", (len(channels), len(channels[0])), channels[0].dtype, pages)
