"""A film far thinner than the wavelength, on a substrate of index n, against the bare substrate (Tinkham's formula):

    T = (1 + n) / (1 + n + Z₀σ)

σ is the sheet conductivity. A Drude metal's has a positive imaginary part.
"""

import numpy as np

from thzinv_cli.inference.bands.spread import Band
from thzinv_cli.materials.slab import LIGHT_SPEED_MM_PER_PS
from thzinv_cli.materials.transmission import Transmission, gaussian_band

VACUUM_OHM = 376.730313


def film(
    found: Transmission,
    level: float,
    *,
    substrate_index: float,
    substrate_mismatch_um: float,
    thickness_mm: float | None,
    thickness_std_mm: float,
) -> dict[str, Band]:
    """The sheet conductivity in S, and with a thickness the conductivity in S/m, each as a real and an imaginary part.

    `substrate_mismatch_um` is the standard deviation of the difference between the two substrates' thicknesses.
    """
    admittance, inverse = (1 + substrate_index) / VACUUM_OHM, np.exp(-found.log)
    late_ps = 1e-3 * substrate_mismatch_um * (substrate_index - 1) / LIGHT_SPEED_MM_PER_PS
    sheet = admittance * (inverse - 1)
    errors = -admittance * inverse * np.vstack([found.with_cut(), 2j * np.pi * found.frequency_thz * late_ps])
    quantities = {"sheet_conductivity": (sheet, errors)}
    if thickness_mm is not None:
        errors = np.vstack([errors, sheet * thickness_std_mm / thickness_mm])
        quantities["conductivity"] = (1e3 * sheet / thickness_mm, 1e3 * errors / thickness_mm)
    return {
        f"{name}_{part}": gaussian_band(getattr(value, part), getattr(rows, part), level)
        for name, (value, rows) in quantities.items()
        for part in ("real", "imag")
    }
