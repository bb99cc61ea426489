"""Which axis of a stored array is which. Only what cannot be read another way is inferred."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.config.sources import MAX_PIXELS, MIN_PIXELS
from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.formats.stored_array import Array

# A profile has a shape if its range is so many usual steps; that of noise is three. One shape is clearly the stronger
# by this factor.
SHAPED, CLEARLY = 6.0, 2.5
LARGE = 2**22


@dataclass(frozen=True)
class Expected:
    """What is known of a source before it is opened.

    `key` is its place in the config, `delays` the length of a scan, and `frame_rows` the height of the shots' frames.
    """

    key: str
    axes: tuple[str, ...] | None = None
    pixels: int | None = None
    rows: tuple[int, int] | None = None
    delays: int | None = None
    frame_rows: int | None = None


def check_pixel_count(count: int, label: str) -> None:
    if not MIN_PIXELS <= count <= MAX_PIXELS:
        mend = "bin or crop the spectra" if count > MAX_PIXELS else "check that it is the right data"
        raise InputError(f"{label} has {count:,} pixels, outside the limits of {MIN_PIXELS} to {MAX_PIXELS:,}; {mend}.")


def name_axes(array: Array, expected: Expected, notes: list[str], *, one_of_many: bool) -> tuple[str, ...]:
    """The name of each axis. `one_of_many` marks a member of a pattern, which is most often a single shot."""
    if array.dtype.kind not in "iuf":
        raise InputError(f"{array.label} holds {array.dtype} values, not counts. Point {expected.key} at spectra.")
    if not array.shape or not array.size:
        raise InputError(f"{array.label} holds no spectra (shape {array.shape}). Point {expected.key} at spectra.")
    axes = expected.axes or array.axes or _infer(array, expected, notes, one_of_many)
    if len(axes) != len(array.shape):
        raise InputError(
            f"{expected.key}.axes names {len(axes)} axes, but {array.label} has shape {array.shape}. Name each one."
        )
    pixels = array.shape[axes.index("pixel")]
    check_pixel_count(pixels, array.label)
    if expected.pixels not in (None, pixels):
        raise _mismatch(array, expected)
    height = array.shape[axes.index("row")] if "row" in axes else 1
    if expected.rows is None and height > 1 and expected.axes is None:
        raise InputError(
            f"{array.label} holds frames of {height} rows. Say which to sum, beside `shots` in the channel: "
            f"`rows: [first, last]`, or `rows: [0, {height - 1}]` for all."
        )
    if "row" in axes and expected.axes is None and expected.frame_rows not in (None, height):
        raise InputError(
            f"{array.label} has shape {array.shape}, but the shots are frames of {expected.frame_rows} rows. "
            f"Name its axes with {expected.key}.axes; leave out row if its rows are already summed."
        )
    if expected.rows is not None and "row" in axes and expected.rows[1] >= height:
        raise InputError(
            f"rows is {list(expected.rows)}, but the frames of {array.label} have rows 0 to {height - 1}. Mend the "
            f"range, or set {expected.key}.axes if its shape {array.shape} was misunderstood."
        )
    return axes


def _mismatch(array: Array, expected: Expected) -> InputError:
    return InputError(
        f"{array.label} has shape {array.shape}, but the wavelength axis has {expected.pixels} pixels. Check that "
        f"{expected.key} and the wavelengths come from the same camera setting (crop and binning), and `axes` if given."
    )


def _pixel_axis(array: Array, expected: Expected, notes: list[str], one_of_many: bool) -> int:
    shape = array.shape
    long = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    if expected.pixels is None:
        return _by_content(
            array, [axis for axis in long if MIN_PIXELS <= shape[axis] <= MAX_PIXELS] or long[-1:], expected, notes
        )
    fitting = [axis for axis in long if shape[axis] == expected.pixels]
    if not fitting:
        raise _mismatch(array, expected)
    if len(fitting) == 1:
        return fitting[0]
    if len(shape) == 2 and expected.rows is None and not one_of_many:
        # Spectra resemble each other more than the pixels of one spectrum do.
        step = max(1, shape[0] // 24)
        sample = np.nan_to_num(array.read((slice(0, None, step),) * 2).astype(float), posinf=0, neginf=0)
        down, across = (np.median(np.abs(sample - np.median(sample, axis, keepdims=True))) for axis in (0, 1))
        if max(down, across) > 3 * min(down, across):
            return int(across > down)
    notes.append(
        Caution(
            f"Several axes of {array.label} are {expected.pixels} long; the last is taken as the pixels. "
            f"Set {expected.key}.axes to confirm or change that."
        )
    )
    return fitting[-1]


def _by_content(array: Array, candidates: list[int], expected: Expected, notes: list[str]) -> int:
    """Along the pixels the light changes greatly but smoothly. So it does across a camera's rows, which are fewer."""
    if len(candidates) == 1:
        return candidates[0]
    shaped = {axis: _shapeliness(array, axis) for axis in candidates}
    best = max(shaped.values())
    sizes = sorted(
        (array.shape[axis], axis)
        for axis in candidates
        if CLEARLY * shaped[axis] > best or (expected.rows and shaped[axis] > SHAPED)
    )
    if best > SHAPED and (len(sizes) == 1 or (expected.rows and sizes[-1][0] >= 2 * sizes[-2][0])):
        return sizes[-1][1]
    notes.append(
        Caution(
            f"The content of {array.label}, of shape {array.shape}, does not show which axis holds the pixels; the "
            f"last is taken. Set {expected.key}.axes to confirm or change that."
        )
    )
    return candidates[-1]


def _shapeliness(array: Array, axis: int) -> float:
    """The range of the mean profile along `axis`, in its usual steps. A bounded part of the array is read."""
    index = [slice(size // 16, None, max(size // 8, 1)) for size in array.shape]
    start = array.shape[0] // 4 * (axis == 0 and array.size > LARGE)
    index[axis] = slice(start, start + 128) if start else slice(None)
    if axis and array.size > LARGE:
        index[0] = slice(array.shape[0] // 2, array.shape[0] // 2 + 8)
    sample = np.nan_to_num(array.read(tuple(index)).astype(float), posinf=0, neginf=0)
    profile = np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1).mean(axis=1)
    return float(np.ptp(np.quantile(profile, [0.05, 0.95])) / (np.mean(np.abs(np.diff(profile))) + 1e-30))


def _infer(array: Array, expected: Expected, notes: list[str], one_of_many: bool) -> tuple[str, ...]:
    shape = array.shape
    pixel = _pixel_axis(array, expected, notes, one_of_many)
    names = ["pixel" if axis == pixel else "shot" for axis in range(len(shape))]
    # From the slowest axis to the fastest; writers that put the pixels first have reversed all of them.
    others = [axis for axis, size in enumerate(shape) if axis != pixel and size > 1]
    reversed_order = bool(others) and pixel < others[0]
    in_the_middle = bool(others) and others[0] < pixel < others[-1]
    if reversed_order:
        others.reverse()
    is_scan = expected.delays is not None

    spare = len(others) > (2 if is_scan else 1) or (one_of_many and others and 1 not in shape)
    if expected.rows and (expected.rows != (0, 0) or spare or (expected.frame_rows or 1) > 1):
        could_be_a_stack = len(others) == 1 and len(shape) == 2 and not one_of_many
        if not others or in_the_middle or could_be_a_stack or abs(others[-1] - pixel) > 1:
            raise _ambiguous(array, expected, "it is not clear which axis holds the camera's rows")
        names[others.pop()] = "row"
    if one_of_many and others and not is_scan and "row" not in names and 1 not in shape:
        raise _ambiguous(array, expected, "it could be one camera frame or several shots")
    if len(others) > (2 if is_scan and not one_of_many else 1):
        raise _ambiguous(array, expected, "it could hold camera frames or groups of shots")
    if is_scan and len(others) == 2:
        fitting = [axis for axis in others if shape[axis] == expected.delays]
        if len(fitting) == 2:
            notes.append(
                Caution(
                    f"Two axes of {array.label} are {expected.delays} long; axis {fitting[0]} is taken as the delay. "
                    f"Set {expected.key}.axes to confirm or change that."
                )
            )
        if fitting:
            names[fitting[0]] = "delay"
    return tuple(names)


def _ambiguous(array: Array, expected: Expected, doubt: str) -> InputError:
    example = ["shot"] * (len(array.shape) - 1) + ["pixel"]
    return InputError(
        f"{array.label} has shape {array.shape}, and {doubt}. For camera frames give the channel "
        f"`rows: [first, last]`; name the axes with `{expected.key}: {{path: ..., axes: [{', '.join(example)}]}}`, "
        f"choosing from {'delay, ' * (expected.delays is not None)}shot, row and pixel."
    )
