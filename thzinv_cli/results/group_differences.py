"""Differences between the groups of a result. The errors that groups share cancel, and their own add."""

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.inference.bands.spectral import spectral_bands
from thzinv_cli.inference.bands.spread import Spread, field_band

Arrays = dict[str, np.ndarray]
LISTED = 8
# A number names the group whose label it matches to this share, which allows for labels stored in single precision.
TOLERANCE = 1e-6


def require_groups(groups: Arrays) -> None:
    if not groups:
        raise InputError(
            "This result has no groups. Name their labels in data.shots.groups, and run again with --force."
        )


def find_group(groups: Arrays, label: str | float) -> int:
    """The row of the group with this label. A number may be given as text."""
    require_groups(groups)
    values = groups["value"]
    if values.dtype == object:
        rows = np.flatnonzero(values == str(label))
    else:
        try:
            miss = np.abs(values - float({"true": 1, "false": 0}.get(str(label).lower(), label)))
        except ValueError:
            miss = np.full(len(values), np.inf)
        rows = np.flatnonzero((miss == miss.min()) & (miss <= TOLERANCE * np.abs(values).max()))
    if not len(rows):
        known = ", ".join(map(label_of, values[:LISTED])) + f" and {len(values) - LISTED} more" * (len(values) > LISTED)
        raise InputError(f"No group is labelled {label}. Choose one of {known}.")
    return int(rows[0])


def label_of(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.7g}" if value % 1 else f"{value:.0f}"


def differences(groups: Arrays, rows: np.ndarray, base: int, level: float) -> Arrays:
    """The groups at `rows` less the one at `base`, under the names of /groups, with bands at the credible `level`."""
    modulation = groups["modulation"][rows].astype(float) - groups["modulation"][base]
    spectra = groups["spectrum/amplitude"] * np.exp(1j * groups["spectrum/phase"].astype(float))
    spectrum, k = spectra[rows] - spectra[base], groups["k"][rows, None]
    error = np.hypot(groups["standard_error"][rows], groups["standard_error"][base])
    found = {"modulation": modulation, "standard_error": error, "k": k[:, 0]}
    if "modulation_own_std" not in groups:
        values = {"field": modulation / k, "spectrum/amplitude": np.abs(spectrum), "spectrum/phase": np.angle(spectrum)}
        return found | values
    std = np.hypot(groups["modulation_own_std"][rows], groups["modulation_own_std"][base]).astype(float)
    own = groups["spectrum/own_covariance"][rows].astype(float) + groups["spectrum/own_covariance"][base]
    scale = np.column_stack([groups[name][rows] for name in ("k", "k_std", "k_lower", "k_upper")])
    amplitude, phase = spectral_bands(spectrum, Spread(std**2, *own.transpose(1, 0, 2)), level)
    bands = {
        "field": field_band(modulation, std, scale, level),
        "spectrum/amplitude": amplitude,
        "spectrum/phase": phase,
    }
    found["modulation_std"] = std
    return found | {
        name + end: band[at] for name, band in bands.items() for at, end in enumerate(("", "_lower", "_upper"))
    }
