"""Princeton SPE files."""

import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from thzinv_cli.decoding import read_head, unreadable
from thzinv_cli.errors import InputError
from thzinv_cli.formats.camera import CROPPED, DAMAGE, MAX_METADATA_BYTES, UNCALIBRATED, polynomial_axis
from thzinv_cli.formats.stored_array import Array, MemoryArray, NamedArrays, RawArray

NAME = "Princeton SPE"
SPE_HEADER_BYTES = 4100
_SPE2_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}
_SPE3_TYPES = {"MonochromeUnsigned16": "<u2", "MonochromeUnsigned32": "<u4", "MonochromeFloating32": "<f4"}


def recognises(path: Path, head: bytes) -> bool:
    return head[2996:3000] == b"\x67\x45\x23\x01" or path.suffix.lower() == ".spe"


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    """Parse a Princeton SPE file of version 2 or 3. Further regions are `/frames2`, `/wavelength2` and so on."""
    header = read_head(path, SPE_HEADER_BYTES)
    if len(header) < SPE_HEADER_BYTES:
        raise InputError(f"{path} is truncated: it ends inside its SPE header. Copy or save it again.")
    try:
        return _spe3(path, header) if struct.unpack_from("<f", header, 1992)[0] >= 3 else _spe2(path, header)
    except OSError as error:
        raise unreadable(path, error) from error
    except DAMAGE as error:
        raise InputError(
            f"{path} is truncated, damaged or still being written: its SPE header or footer cannot be read. "
            "Wait for the acquisition to end, or copy it again."
        ) from error


def _spe2(path: Path, header: bytes) -> NamedArrays:
    def field(layout: str, offset: int) -> Any:
        return struct.unpack_from("<" + layout, header, offset)

    (width,), (height,), (count,) = field("H", 42), field("H", 656), field("i", 1446)
    dtype = _SPE2_TYPES[field("h", 108)[0]]
    stride = width * height * np.dtype(dtype).itemsize
    frames = RawArray(
        str(path), path, offset=SPE_HEADER_BYTES, shape=(count, height, width), dtype=dtype, stride=stride
    )
    coefficients = field("6d", 3263)[: header[3101] + 1]
    if not any(coefficients[1:]) or coefficients[:2] == (0, 1):
        return NamedArrays({"/frames": frames}, UNCALIBRATED)
    first_pixel, _, binning = field("3H", 1512)
    if first_pixel > 1 or binning > 1:
        return NamedArrays({"/frames": frames}, CROPPED)
    return NamedArrays({"/frames": frames, "/wavelength": polynomial_axis(path, coefficients, width)})


def _spe3(path: Path, header: bytes) -> NamedArrays:
    with path.open("rb") as file:
        footer_offset = struct.unpack_from("<Q", header, 678)[0]
        file.seek(footer_offset)
        footer: Any = ElementTree.fromstring(file.read(MAX_METADATA_BYTES))
    frame = footer.find("{*}DataFormat/{*}DataBlock")
    count, stride, dtype = int(frame.get("count")), int(frame.get("stride")), _SPE3_TYPES[frame.get("pixelFormat")]
    if SPE_HEADER_BYTES + (count - 1) * stride + int(frame.get("size")) > footer_offset:
        raise ValueError("the frames overlap the footer")
    calibrations = {element.get("id"): element for element in footer.findall("{*}Calibrations/*")}
    arrays: dict[str, Array] = {}
    offset = SPE_HEADER_BYTES
    for number, region in enumerate(frame.findall("{*}DataBlock"), 1):
        suffix = str(number) if number > 1 else ""
        shape = (count, int(region.get("height")), int(region.get("width")))
        label = f"{path}::/frames{suffix}"
        arrays[f"/frames{suffix}"] = RawArray(label, path, offset=offset, shape=shape, dtype=dtype, stride=stride)
        offset += int(region.get("stride"))
        ids = f"{frame.get('calibrations', '')},{region.get('calibrations', '')}".replace(" ", "").split(",")
        axis = _spe3_axis({_tag(calibrations[i]): calibrations[i] for i in ids if i in calibrations}, shape[2])
        if axis is not None:
            arrays[f"/wavelength{suffix}"] = MemoryArray(f"{path}::/wavelength{suffix}", axis, units="nm")

    offset = SPE_HEADER_BYTES + int(frame.get("size"))
    for block in footer.findall("{*}MetaFormat/{*}MetaBlock"):
        for item in block if block.get("id") == frame.get("metaFormat") else ():
            name = "/" + (item.get("event") or _tag(item) + item.get("component", ""))
            kind = "<f8" if item.get("type") == "Double" else "<i8"
            arrays[name] = RawArray(f"{path}::{name}", path, offset=offset, shape=(count,), dtype=kind, stride=stride)
            offset += int(item.get("bitDepth", 64)) // 8
    return NamedArrays(arrays, "it holds no calibration that fits this region and its orientation")


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _spe3_axis(calibration: dict[str, Any], width: int) -> np.ndarray | None:
    """A region's wavelengths (width,). The stored list may span the whole sensor.

    It holds for the orientation that the frames had when it was made, which need not be the one that they have now.
    """
    if "WavelengthMapping" not in calibration:
        return None
    then = calibration["WavelengthMapping"].get("orientation", "Normal")
    now = calibration["SensorInformation"].get("orientation", then) if "SensorInformation" in calibration else then
    if ("Rotated" in then) != ("Rotated" in now):
        return None
    # Flips come before the rotation, so in a rotated frame it is the vertical one that lies along the spectrum.
    flip = "Vertically" if "Rotated" in now else "Horizontally"
    listed = calibration["WavelengthMapping"][0]
    if _tag(listed) == "WavelengthError":
        axis = np.array([pair.split(",")[0] for pair in listed.text.split()], float)
    else:
        axis = np.array(listed.text.split(","), float)
    if (flip in then) != (flip in now):
        axis = axis[::-1]
    if axis.size != width and "SensorMapping" in calibration:
        first, span, binning = (int(calibration["SensorMapping"].get(key)) for key in ("x", "width", "xBinning"))
        if span == width * binning and first + span <= axis.size:
            axis = axis[first : first + span].reshape(width, binning).mean(axis=1)
    return axis if axis.size == width else None
