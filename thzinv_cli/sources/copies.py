"""Records that are exact copies of others, as when a camera sends a frame twice or files overlap.

A copy brings no new draw of the noise. Learning from it would take that noise for something that records share.
"""

from collections.abc import Sequence

import numpy as np


def originals(records: Sequence[np.ndarray]) -> np.ndarray:
    """Which rows (n,) of the channels' `records` (n, P) repeat no earlier one. Blank and broken rows never do."""
    joined, first = np.hstack(records), dict[bytes, int]()
    varied = (joined != joined[:, :1]).any(axis=1) & np.isfinite(joined).any(axis=1)
    return ~varied | np.array([first.setdefault(each.tobytes(), row) == row for row, each in enumerate(joined)], bool)
