"""Unit names as labs spell them."""

import re

SPECTRAL_UNITS = ("nm", "um", "m", "angstrom", "eV", "THz", "1/cm")
PS_PER_TIME_UNIT = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "s": 1e12}
MM_PER_LENGTH_UNIT = {"um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3}
DELAY_UNITS = (*PS_PER_TIME_UNIT, *MM_PER_LENGTH_UNIT)

_SPELLINGS = {
    "nm": "nanometer nanometre",
    "um": "µm μm micron micrometer micrometre",
    "mm": "millimeter millimetre",
    "cm": "centimeter centimetre",
    "m": "meter metre",
    "angstrom": "å ångström",
    "eV": "electronvolt",
    "THz": "terahertz",
    "1/cm": "cm-1 cm^-1 cm**-1 cm⁻¹ cm^{-1} wn wavenumber",
    "fs": "fsec femtosecond",
    "ps": "psec picosecond",
    "ns": "nsec nanosecond",
    "s": "sec second",
    "pixel": "px pix",
}
_CANONICAL = {
    spelling: unit
    for unit, others in _SPELLINGS.items()
    for word in (unit.lower(), *others.split())
    for spelling in ((word, word + "s") if len(word) > 4 else (word,))
}


def canonical_unit(text: str) -> str | None:
    """The standard spelling of a unit, or None if it is not one that an axis can have."""
    return _CANONICAL.get(text.strip(" []()").replace(" ", "").lower())


def unit_in_name(name: str) -> str | None:
    """The unit that ends a name such as `time_ps`, `Time (ps)`, `t/ps` or `Wavenumber [1/cm]`."""
    name = name.strip()
    if bracketed := re.search(r"[(\[]([^()\[\]]+)[)\]]$", name):
        return canonical_unit(bracketed[1])
    tails = [name[separator.end() :] for separator in re.finditer(r"[_/\s,]", name)]
    whole = [name] if len(name) > 1 else []
    return next(filter(None, map(canonical_unit, whole + tails)), None)
