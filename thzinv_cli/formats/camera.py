"""What cameras' own formats share. They open as `/frames` (shot, row, pixel) and, if calibrated, `/wavelength`."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from thzinv_cli.formats.stored_array import Array, MemoryArray

MAX_METADATA_BYTES = 2**26
UNCALIBRATED = "the camera was not calibrated"
CROPPED = "its frames are cropped or binned along the spectrum, and the stored calibration may not allow for that"
# What parsing a damaged header may raise.
DAMAGE = (ArithmeticError, AttributeError, EOFError, LookupError, NameError, SyntaxError, TypeError, ValueError)


def polynomial_axis(path: Path, coefficients: Any, width: int) -> Array:
    """Both vendors give ascending coefficients in nm, for pixels counted from 1."""
    return MemoryArray(f"{path}::/wavelength", polyval(np.arange(1.0, width + 1), coefficients), units="nm")
