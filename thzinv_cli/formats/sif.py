"""Andor SIF files, and the SIFX headers of spools."""

import io
from pathlib import Path

from thzinv_cli.decoding import unreadable
from thzinv_cli.errors import InputError
from thzinv_cli.formats.camera import CROPPED, DAMAGE, MAX_METADATA_BYTES, UNCALIBRATED, polynomial_axis
from thzinv_cli.formats.spool import spooled_frames
from thzinv_cli.formats.stored_array import Array, NamedArrays, RawArray

NAME = "Andor SIF"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"Andor Technology Multi-Channel File")


class _EndsLoudly(io.BufferedReader):
    """sif_parser waits forever for a delimiter at the end of a truncated header."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= MAX_METADATA_BYTES or len(data := super().read(size)) < size:
            raise EOFError
        return data


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    """Parse the header of an Andor SIF file. Several tracks are stacked as rows."""
    # The public np_open reads or maps the data too, and does not give their offset safely for a short file.
    from sif_parser._sif_open import _open as parse_header

    try:
        with _EndsLoudly(io.FileIO(path)) as file:
            _, (width, height), count, info = parse_header(file)
    except OSError as error:
        raise unreadable(path, error) from error
    except DAMAGE as error:
        raise InputError(f"{path} has a truncated or damaged SIF header. Copy or save it again.") from error
    shape = (count, height, width)
    if path.suffix.lower() == ".sifx":
        frames = spooled_frames(path, shape)
    else:
        frames = RawArray(str(path), path, offset=info["offset"], shape=shape, dtype="<f4", stride=4 * height * width)
    arrays: dict[str, Array] = {"/frames": frames}
    per_frame = {tuple(value) for key, value in info.items() if key.startswith("Calibration_data_for_frame")}
    if len(per_frame) > 1:
        return NamedArrays(arrays, "its calibration changes from frame to frame")
    coefficients = per_frame.pop() if per_frame else tuple(info.get("Calibration_data") or ())
    if not any(coefficients[1:]) or coefficients[:2] == (0, 1):
        return NamedArrays(arrays, UNCALIBRATED)
    if info["xbin"] != 1 or width != info["DetectorDimensions"][0]:
        return NamedArrays(arrays, CROPPED)
    return NamedArrays(arrays | {"/wavelength": polynomial_axis(path, coefficients, width)})
