"""What cameras' own formats share. They open as `/frames` (shot, row, pixel) and, if calibrated, `/wavelength`."""

from pathlib import Path
from typing import Any

import numpy as np

from thzinv_cli.formats.stored_array import Array, MemoryArray

MAX_METADATA_BYTES = 2**26
UNCALIBRATED = "the camera was not calibrated"
CROPPED = "its frames are cropped or binned along the spectrum, and the stored calibration may not allow for that"
# What parsing a damaged header may raise.
DAMAGE = (ArithmeticError, AttributeError, EOFError, LookupError, NameError, SyntaxError, TypeError, ValueError)


def polynomial_axis(path: Path, coefficients: Any, width: int) -> Array:
    """Both vendors give ascending coefficients in nm, for pixels counted from 1."""
    wavelength = np.polynomial.polynomial.polyval(np.arange(1.0, width + 1), coefficients)
    return MemoryArray(f"{path}::/wavelength", wavelength, units="nm")
