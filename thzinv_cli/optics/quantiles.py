"""A quantile for the set-up of `invert`. NumPy's own first imports its masked arrays, a hundredth of a short run."""

import numpy as np


def quantile(values: np.ndarray, share: float) -> float:
    """Of finite `values` (N,), interpolated as NumPy does by default."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))
