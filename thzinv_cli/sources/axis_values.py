"""Wavelengths in nm and delays in ps, from whatever was stored.

Units come from the config, then from the file, then from the values themselves where only one unit makes sense.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from thzinv_cli.config.sources import Delays, Timed, Wavelength
from thzinv_cli.config.units import (
    DELAY_UNITS,
    MM_PER_LENGTH_UNIT,
    PS_PER_TIME_UNIT,
    SPECTRAL_UNITS,
    canonical_unit,
    unit_in_name,
)
from thzinv_cli.errors import InputError
from thzinv_cli.formats.stored_array import Array, NamedArrays
from thzinv_cli.formats.text_spectra import LABEL_NAME, frame_length, is_monotonic, margins
from thzinv_cli.formats.text_table import TextTable, is_number
from thzinv_cli.sources.axis_order import check_pixel_count
from thzinv_cli.sources.open_files import Files, Member

MAX_AXIS_VALUES = 2_000_000
MAX_SPAN_PS = 1e5
WAVELENGTH_RANGE_NM = (100.0, 20_000.0)
WAVELENGTH_WORDS = r"wavel|^wave(?![a-z])|lambda|λ|^wls?(?![a-z])|wavenum|energy|freq"
DELAY_WORDS = r"delay|time|stage|^pos|^tau|^t(?![a-z])"
_LIGHT_MM_PER_PS = 0.299792458
_NM_PER_UNIT = {"nm": 1.0, "um": 1e3, "m": 1e9, "angstrom": 0.1}
_NM_TIMES_UNIT = {"eV": 1239.8419843320026, "THz": 299_792.458, "1/cm": 1e7}


@dataclass(frozen=True)
class Quantity:
    """Stored numbers (n,) and the units that the file gives them, if any. `lines` place them in a text file."""

    label: str
    values: np.ndarray
    units: str | None = None
    lines: Sequence[int] = ()

    def require_finite(self) -> None:
        if not np.all(finite := np.isfinite(self.values)):
            index = int(np.argmin(finite))
            place = f"on line {self.lines[index]}" if self.lines else f"at index {index}"
            raise InputError(f"{self.label} is {self.values[index]} {place}, not a finite number. Mend or remove it.")


def require_within_limit(label: str, count: int) -> None:
    if count > MAX_AXIS_VALUES:
        raise InputError(f"{label} has {count:,} values, over the limit of {MAX_AXIS_VALUES:,}. Thin it out or cut it.")


def array_quantity(array: Array, name: str, *, flatten: bool = False) -> Quantity:
    """A stored vector; axes of length 1 are dropped. `name` may end in its units, as `delay_ps` does."""
    is_vector = flatten or sum(size > 1 for size in array.shape) <= 1
    require_within_limit(array.label, array.size if is_vector else 0)
    if array.dtype.kind not in "iuf" or not is_vector or not array.size:
        raise InputError(
            f"{array.label} holds {array.dtype} of shape {array.shape}, but a list of "
            "numbers is needed. `thzinv inspect` lists the file's contents."
        )
    return Quantity(array.label, array.read().astype(float).ravel(), array.units or _units_of(name.split("/")[-1]))


def column_quantity(table: TextTable, column: int) -> Quantity:
    return Quantity(table.label(column), table.numbers(column), _units_of(table.names[column]), table.lines)


def _units_of(name: str) -> str | None:
    """A bracketed unit that is unknown is kept, so that it is refused and not replaced by a guess."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]$", name)
    return unit_in_name(name) or (bracketed[1] if bracketed else None)


def columns_like(table: TextTable, words: str) -> list[int]:
    return [index for index, name in enumerate(table.names) if re.search(words, name.lower())]


def stored_quantity(files: Files, member: Member, source: Wavelength | Delays, *, keep: bool = True) -> Quantity:
    """The numbers that `source` points at in one file."""
    handle = files.handle(member.file, keep=keep)
    is_wavelength = isinstance(source, Wavelength)
    if isinstance(handle, TextTable) and member.inner is None and source.attribute is None:
        quantity = text_axis(handle, source.column, is_wavelength=is_wavelength)
        if quantity is not None:
            return quantity
    if isinstance(handle, NamedArrays) and is_wavelength and source.attribute is None:
        member = Member(member.file, _wavelength_path(handle, member))
    array = files.values(member, attribute=source.attribute, column=source.column, keep=keep)
    name = source.attribute or member.inner or ""
    return array_quantity(array, name, flatten=not is_wavelength)


def _wavelength_path(handle: NamedArrays, member: Member) -> str | None:
    if handle.free_names and (member.inner or len(handle.arrays) == 1):
        return member.inner
    named = [name for name in handle.arrays if re.search(WAVELENGTH_WORDS, name.rpartition("/")[2].lower())]
    inner = (
        named[0]
        if handle.free_names and len(named) == 1
        else (member.inner or "/frames").replace("/frames", "/wavelength")
    )
    if inner not in handle.arrays:
        raise InputError(
            f"{member.file} gives no wavelengths: {handle.no_wavelength}. Give them as a text file, or as "
            "`wavelength: {polynomial: [first, step, ...], units: nm}`."
        )
    return inner


def text_axis(table: TextTable, column: str | None, *, is_wavelength: bool) -> Quantity | None:
    """The column that is named, or else the margin of the spectra that fits. None if that leaves a choice."""
    if len(table.rows) == 1 and column is None and not any(map(is_number, table.names)):
        return Quantity(str(table.path), np.array([table.numbers(at)[0] for at in range(len(table.names))]))
    start, side, top = margins(table)
    named = columns_like(table, WAVELENGTH_WORDS if is_wavelength else DELAY_WORDS)
    named = [at for at in named if table.names[at].lower().startswith("wavel")][:1] or named
    chosen = [table.find(column)] if column is not None else [0] if len(table.names) == 1 else named
    length = frame_length(table, start, side) if is_wavelength else len(table.rows)

    def down(index: int) -> Quantity:
        values = table.numbers(index, start)[:length]
        return Quantity(table.label(index), values, _units_of(table.names[index]), table.lines[start:])

    if len(chosen) == 1:
        return down(chosen[0])
    found = [down(at) for at in side if table.is_numeric(at, start) and not LABEL_NAME.match(table.names[at].lower())]
    found += [] if top is None else [Quantity(f"{table.path}, top row", top)]
    # The likeliest wavelengths come first. Delays are the margin that is left.
    found.sort(
        key=lambda each: (
            looks_like_pixel_numbers(each.values),
            not evident_spectral_unit(each.values),
            -len(each.values),
        )
    )
    if is_wavelength:
        return found[0] if found else None
    return found[1] if top is not None and len(found) == 2 else None


def _file_unit(quantity: Quantity, known: tuple[str, ...], key: str) -> str | None:
    if quantity.units is None:
        return None
    unit = canonical_unit(quantity.units)
    if unit not in known:
        raise InputError(
            f"{quantity.label} is labelled {quantity.units!r}, which is not one of {', '.join(known)}. "
            f"Check that it is the right data; if only the label is wrong, set {key}."
        )
    return unit


def _note_override(quantity: Quantity, given: str | None, key: str, notes: list[str]) -> None:
    if given and quantity.units and canonical_unit(quantity.units) not in (None, given):
        notes.append(f"{quantity.label} is labelled {quantity.units}, but is read as {given} because {key} says so.")


def looks_like_pixel_numbers(values: np.ndarray, *, units_given: bool = False) -> bool:
    """Even steps of whole pixels. With units in the config, only an axis that starts at the first pixel counts."""
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    if len(steps) < 2 or steps[0] < 1 or steps[0] % 1 or np.any(steps != steps[0]):
        return False
    return bool(values.min() <= steps[0] or not (units_given or np.any(values % 0.5)))


def evident_spectral_unit(values: np.ndarray) -> str | None:
    """0.8 or 1.55 may be um or eV, 375 may be nm or THz, and 8000 may be angstrom or 1/cm: none of them is guessed."""
    middle = np.median(values)
    return "m" if 1e-7 <= middle <= 2e-5 else "nm" if 480 <= middle <= 2600 else None


def to_nm(quantity: Quantity, given: str | None, key: str, notes: list[str]) -> np.ndarray:
    """Convert to nm. `key` is where the config would give the units."""
    quantity.require_finite()
    values = quantity.values
    _note_override(quantity, given, key, notes)
    unit = given or _file_unit(quantity, SPECTRAL_UNITS, key)
    if unit is None:
        unit = evident_spectral_unit(values)
        if unit is None:
            raise InputError(
                f"{quantity.label} runs from {values[0]:g} to {values[-1]:g} and has no units. "
                f"Set {key} to one of {', '.join(SPECTRAL_UNITS)}."
            )
        notes.append(f"{quantity.label} has no units; {unit} is assumed. Set {key} to confirm or change that.")
    with np.errstate(divide="ignore", over="ignore"):
        nm = values * _NM_PER_UNIT[unit] if unit in _NM_PER_UNIT else _NM_TIMES_UNIT[unit] / values
    if not WAVELENGTH_RANGE_NM[0] <= nm.min() <= nm.max() <= WAVELENGTH_RANGE_NM[1]:
        raise InputError(
            f"{quantity.label}, read as {unit}, runs from {nm.min():g} to {nm.max():g} nm, outside the limits of "
            f"100 to 20,000 nm. Check {key}; the axis must be absolute, not a shift."
        )
    return nm


def wavelength_quantity(files: Files, source: Wavelength) -> Quantity | None:
    """The stored axis, or None for a polynomial. Of a pattern, the first and last members must agree."""
    if source.path is None:
        return None
    members = files.members(source.path)
    quantity = stored_quantity(files, members[0], source)
    if len(members) > 1:
        last = stored_quantity(files, members[-1], source, keep=False)
        if not np.array_equal(quantity.values, last.values, equal_nan=True):
            raise InputError(
                f"{quantity.label} and {last.label} differ, so the spectrometer was moved during the run. "
                "Analyse each setting on its own."
            )
    check_pixel_count(quantity.values.size, quantity.label)
    return quantity


def wavelength_nm(stored: Quantity | None, source: Wavelength, pixels: int, key: str, notes: list[str]) -> np.ndarray:
    """A channel's axis (pixels,), finite and strictly monotonic."""
    with np.errstate(over="ignore", invalid="ignore"):
        numbers = np.arange(pixels, dtype=float) + source.first_pixel
        quantity = stored or Quantity(f"{key}.polynomial", polyval(numbers, source.polynomial or ()))
    quantity.require_finite()
    values = quantity.values
    if looks_like_pixel_numbers(values, units_given=source.units is not None or stored is None):
        raise InputError(
            f"{quantity.label} holds pixel numbers ({values[0]:g} to {values[-1]:g}), not wavelengths. Calibrate "
            f"the spectrometer, and give {key} as a file or as {{polynomial: [first, step, ...], units: nm}}."
        )
    if not is_monotonic(values):
        steps = np.sign(np.diff(values))
        pixel = int(np.argmax((steps != np.sign(steps.sum())) | (steps == 0)))
        raise InputError(
            f"{quantity.label} must rise or fall steadily, but goes from {values[pixel]:.8g} to "
            f"{values[pixel + 1]:.8g} after pixel {pixel}. Check that it is the wavelength axis, with all its digits."
        )
    return to_nm(quantity, source.units, f"{key}.units", notes)


def to_ps(quantity: Quantity, source: Timed, key: str, notes: list[str]) -> np.ndarray:
    """Convert times or stage positions to ps, a larger value being later. `key` is the source's place in the config."""
    quantity.require_finite()
    span = float(quantity.values.max()) - float(quantity.values.min())
    if not span:
        raise InputError(f"{quantity.label} is {quantity.values[0]:g} throughout. Point {key} at values that vary.")
    _note_override(quantity, source.units, f"{key}.units", notes)
    unit = source.units or _file_unit(quantity, DELAY_UNITS, f"{key}.units") or ("s" if span < 1e-8 else None)
    if unit is None:
        raise InputError(
            f"{quantity.label} spans {span:g} and has no units, so it could be in ps, fs or mm. Set {key}.units, "
            "or label the data: a `units` attribute, or a column name such as time_ps."
        )
    if unit in PS_PER_TIME_UNIT:
        if source.passes is not None:
            raise InputError(f"{key}.passes is for stage positions, but {quantity.label} is in {unit}. Remove it.")
        scale = PS_PER_TIME_UNIT[unit]
    elif source.passes is None or source.direction is None:
        raise InputError(
            f"{quantity.label} is a stage position in {unit}. Set {key}.passes (2 for one retroreflector) and "
            f"{key}.direction (1 if a larger position means that the THz pulse is later, otherwise -1)."
        )
    else:
        scale = MM_PER_LENGTH_UNIT[unit] * source.passes / _LIGHT_MM_PER_PS
    if not 1e-3 <= span * scale <= MAX_SPAN_PS:
        raise InputError(
            f"{quantity.label}, read as {unit}, spans {span * scale:g} ps, outside the limits of 0.001 to "
            f"{MAX_SPAN_PS:,.0f} ps. Check {key}.units."
        )
    return quantity.values * scale * (source.direction or 1)
