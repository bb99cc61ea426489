"""The frames that an Andor camera spooled to disk: `*spool.dat` files beside a .sifx header and an .ini."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thzinv_cli.decoding import read_text
from thzinv_cli.errors import InputError
from thzinv_cli.formats.libraries import PagedArray
from thzinv_cli.formats.stored_array import Array, RawArray

ENCODINGS = {"Mono12": "<u2", "Mono16": "<u2", "Mono32": "<u4"}


def spool_files(header: Path) -> list[Path]:
    """The frames' files in their order, which is that of their digits read backwards; then any .ini."""
    found = sorted(header.parent.glob("*spool.dat"), key=lambda path: int(re.sub(r"\D", "", path.name)[::-1] or 0))
    return found + sorted(header.parent.glob("*.ini"))[:1]


def spooled_frames(header: Path, shape: tuple[int, int, int]) -> Array:
    """`shape` is the header's. Each file holds whole frames, whose rows and ends may be padded."""
    files = spool_files(header)
    data = [path for path in files if path.suffix == ".dat"]
    if not data:
        raise InputError(f"{header} is the header of an Andor spool, but no *spool.dat lies beside it. Copy them too.")
    count, height, width = shape
    dtype, row_bytes, frame_bytes = _layout(
        header, files[len(data) :], sum(path.stat().st_size for path in data), shape
    )
    padded, parts = (height, row_bytes // np.dtype(dtype).itemsize), []
    for path in data:
        if held := path.stat().st_size // frame_bytes:
            parts.append(RawArray(str(path), path, offset=0, shape=(held, *padded), dtype=dtype, stride=frame_bytes))
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])
    if starts[-1] < count:
        raise InputError(
            f"{header} lists {count} frames, but the spool files beside it hold {starts[-1]}. "
            "Wait for the acquisition to end, or copy all of them."
        )

    def pages(numbers: Sequence[int]) -> list[np.ndarray]:
        owners = np.searchsorted(starts, numbers, side="right") - 1
        return [
            parts[at].read((int(number - starts[at]),))[:, :width] for number, at in zip(numbers, owners, strict=True)
        ]

    return PagedArray(str(header), shape, np.dtype(dtype), pages, ("shot", "row", "pixel"))


def _layout(header: Path, ini: list[Path], stored_bytes: int, shape: tuple[int, int, int]) -> tuple[str, int, int]:
    """The data type, and the bytes of a row and of a frame. Without the .ini, only unpadded frames can be read."""
    count, height, width = shape
    text = read_text(ini[0], limit_bytes=2**20, what="a spool's settings") if ini else ""
    settings = dict(re.findall(r"(?m)^\s*(\w+)\s*=\s*(\w+)", text))
    if all(settings.get(name, "").isdigit() for name in ("AOIStride", "ImageSizeBytes")):
        if (encoding := settings.get("PixelEncoding")) not in ENCODINGS:
            raise InputError(f"{header} is a spool encoded as {encoding}, which is not supported. Save it as SIF.")
        return ENCODINGS[encoding], int(settings["AOIStride"]), max(int(settings["ImageSizeBytes"]), 1)
    size, rest = divmod(stored_bytes, max(count * height * width, 1))
    if rest or size not in (2, 4):
        raise InputError(f"{header} is an Andor spool, whose layout is in its acquisitionmetadata.ini. Copy that too.")
    return f"<u{size}", size * width, size * width * height
