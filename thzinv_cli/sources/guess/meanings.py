"""What each entry of a survey probably is, going by its name, units, shape and values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thzinv_cli.config.sources import MIN_PIXELS
from thzinv_cli.config.units import DELAY_UNITS, canonical_unit, unit_in_name
from thzinv_cli.formats.text_spectra import is_monotonic
from thzinv_cli.sources.axis_values import (
    DELAY_WORDS,
    WAVELENGTH_WORDS,
    evident_spectral_unit,
    looks_like_pixel_numbers,
)
from thzinv_cli.sources.guess.survey import Entry, Survey

# In order of precedence: `dark_shots` are darks, and `scan/shots` are a scan.
SPECTRA_WORDS = {
    "dark": {"dark", "darks", "background", "backgrounds", "bkg", "bg"},
    "reference": {"reference", "references", "ref", "refs", "blocked", "off", "nothz", "without"},
    "scan": {"scan", "scans", "calibration", "calib", "delayscan"},
    "shots": {"shots", "signal", "sig", "sample", "on", "with"},
}
# In these formats the user names each array.
OWN_NAMES = ("HDF5", "MATLAB v7.3", "MATLAB", "NumPy", "netCDF", "TDMS")
_VECTOR_WORDS = {
    "timestamps": r"stamp|epoch|unix",
    "ids": r"\b(ids?|uniqueid|(shot|train|pulse|frame) ?(id|ids|number|index|no))\b|tracking number",
    "flag": r"\b(flags?|on|chopper|shutter|blocked|state)\b",
}
_GROUP_WORDS = r"\b(pump|pumped|groups?|labels?)$"


@dataclass(frozen=True)
class Guess:
    """`role` is a config key, `spectra` where the kind of spectra is unknown, `pixel numbers`, or None."""

    entry: Entry
    role: str | None
    note: str = ""


def words(name: str) -> list[str]:
    """The lower-case words and numbers of a name. PyMoDAQ calls every acquisition Scan000, so that is left out."""
    name = re.sub(r"/RawData/Scan[\d*]+", "", name)
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def stated_unit(entry: Entry) -> str | None:
    """The unit as the readers will find it: from the label, or else from the end of the name."""
    return canonical_unit(entry.units) if entry.units else unit_in_name(_leaf(entry))


def _leaf(entry: Entry) -> str:
    return entry.attribute or entry.column or (entry.inner or "").rpartition("/")[2]


def _axis_guess(entry: Entry, sizes: set[int]) -> Guess | None:
    """The role of something that is not spectra. `sizes` are the lengths of the stacks' axes."""
    names = [_leaf(entry).lower(), entry.title.lower()]
    spaced = " ".join(words(f"{_leaf(entry)} {entry.title}"))
    unit, values = stated_unit(entry), entry.values
    if entry.title.startswith("dotTHz"):
        return Guess(entry, "delay_line", entry.title.removeprefix("dotTHz "))
    if values is not None and len(values) >= MIN_PIXELS and np.all(np.isfinite(values)) and is_monotonic(values):
        named = any(re.search(WAVELENGTH_WORDS, name) for name in names) or unit in ("nm", "eV", "1/cm", "pixel")
        fits = len(values) in sizes or entry.column == "0"
        if looks_like_pixel_numbers(values):
            if named:
                return Guess(entry, "pixel numbers", "Pixel numbers, not wavelengths: a calibration is needed.")
        elif named or (unit is None and fits and (evident_spectral_unit(values) or _spans_a_probe(entry))):
            return Guess(entry, "wavelength", f"{values[0]:.7g} to {values[-1]:.7g}")
    is_series_of_spectra = entry.count > 1 and entry.long_axes and entry.attribute is None and entry.column is None
    for role, pattern in _VECTOR_WORDS.items():
        is_flag_like = entry.dtype.kind == "b" or values is None or len(np.unique(values)) <= 4
        is_small = len(entry.long_axes) <= 1 or (role == "flag" and entry.dtype.itemsize == 1)
        if re.search(pattern, spaced) and is_small and not is_series_of_spectra and (role != "flag" or is_flag_like):
            return Guess(entry, role)
    is_timed = unit in DELAY_UNITS or any(re.search(DELAY_WORDS, name) for name in names)
    if is_timed and (values is not None or (entry.count > 1 and not entry.long_axes)):
        if values is not None and (abs(values[0]) > 1e8 or (unit == "s" and abs(values[-1] - values[0]) > 1e-6)):
            return Guess(entry, "timestamps")
        return Guess(entry, "delays", "" if values is None else f"{values[0]:.7g} to {values[-1]:.7g}")
    return (
        Guess(entry, "groups")
        if re.search(_GROUP_WORDS, " ".join(words(_leaf(entry)))) and _holds_labels(entry)
        else None
    )


def _holds_labels(entry: Entry) -> bool:
    """Values that come again and again, unlike a measured energy. Of a long vector only the type is known."""
    if entry.values is not None:
        return 1 < len(np.unique(entry.values)) <= len(entry.values) / 2
    return entry.dtype.kind in "biuOSU" and len(entry.long_axes) + (entry.count > 1) == 1


def _spans_a_probe(entry: Entry) -> bool:
    """An unnamed first column of a text export, in a range that could be nm."""
    return entry.column == "0" and entry.values is not None and 190 <= entry.values.min() <= entry.values.max() <= 3000


def _named_role(name: str) -> str | None:
    found = set(words(name))
    return next((role for role, known in SPECTRA_WORDS.items() if known & found), None)


def _could_be_spectra(entry: Entry) -> bool:
    return entry.dtype.kind in "iuf" and entry.attribute is None and max(entry.shape, default=0) >= MIN_PIXELS


def guess_roles(surveys: Sequence[Survey]) -> list[list[Guess]]:
    """A guess for each entry of each survey. The files are taken to belong to one experiment."""
    stacks = [e for s in surveys for e in s.entries if _could_be_spectra(e) and (len(e.long_axes) > 1 or e.count > 1)]
    sizes = {size for entry in stacks for size in entry.shape}
    axes = [[_axis_guess(entry, sizes) for entry in survey.entries] for survey in surveys]
    pixels = {max(g.entry.shape) for row in axes for g in row if g and g.role in ("wavelength", "pixel numbers")}
    return [_guess_file(survey, row, pixels) for survey, row in zip(surveys, axes, strict=True)]


def _guess_file(survey: Survey, axes: list[Guess | None], pixels: set[int]) -> list[Guess]:
    roles = [guess.role for guess in axes if guess]
    if (
        survey.format == "text"
        and "delays" in roles
        and len(axes) > 1
        and not {"ids", "flag"} & set(roles)
        and not survey.entries[0].part
    ):
        role = "table" if "wavelength" in roles else "delay_line" if len(survey.entries[0].shape) == 1 else None
        return [Guess(entry, role, entry.fault) for entry in survey.entries]
    spectra = [
        entry
        for entry, guess in zip(survey.entries, axes, strict=True)
        if guess is None and _could_be_spectra(entry) and (not pixels or pixels & set(entry.shape))
    ]
    steps = {max(guess.entry.shape, default=guess.entry.count) for guess in axes if guess and guess.role == "delays"}
    file_role = _named_role(survey.path.stem) or (_named_role(survey.path.parent.name) if survey.count > 1 else None)
    guesses = []
    for entry, guess in zip(survey.entries, axes, strict=True):
        if guess is None and any(entry is other for other in spectra):
            role = _named_role(entry.inner or entry.column or "")
            # A program writes the same dataset name into each of its files, so there the file's name tells more.
            if role is None or (len(spectra) == 1 and role == "shots"):
                role = file_role if file_role and (len(spectra) == 1 or survey.format not in OWN_NAMES) else role
            if role is None and steps & ({*entry.long_axes, entry.count} - pixels):
                role = "scan"
            is_stack = len(entry.long_axes) > 1 or entry.count > 1 or survey.format not in OWN_NAMES
            guess = Guess(entry, role or ("spectra" if is_stack else None), entry.title)
        guess = guess or Guess(entry, None, entry.title)
        guesses.append(Guess(entry, guess.role, entry.fault) if entry.fault else guess)
    return guesses
