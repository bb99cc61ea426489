"""netCDF's conventions for numbers that are stored scaled, and for missing ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Packing:
    """value = stored · `scale` + `offset`, and NaN where the stored one is among `missing`."""

    scale: float
    offset: float
    missing: np.ndarray
    unsigned: bool

    @classmethod
    def of(cls, attributes: Mapping[str, Any], dtype: np.dtype) -> "Packing | None":
        """None if the stored values are the true ones. Long integers, such as IDs, stay exact unless scaled."""

        def numbers(name: str) -> np.ndarray:
            values = np.ravel(attributes.get(name, ()))
            return values if values.dtype.kind in "iuf" else np.empty(0)

        if not attributes or dtype.kind not in "iuf":
            return None
        scale, offset = float(np.r_[numbers("scale_factor"), 1][0]), float(np.r_[numbers("add_offset"), 0][0])
        missing = np.r_[numbers("_FillValue"), numbers("missing_value")]
        unsigned = dtype.kind == "i" and "true" in str(attributes.get("_Unsigned", "")).lower()
        marks_missing = np.isfinite(missing).any() and (dtype.kind == "f" or dtype.itemsize < 8)
        return cls(scale, offset, missing, unsigned) if (scale, offset) != (1, 0) or marks_missing or unsigned else None

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        return np.where(np.isin(stored, self.missing), np.nan, values.astype(float) * self.scale + self.offset)
