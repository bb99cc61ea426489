"""Edges in one set of records that the other lacks, as pixels that have failed or changed their gain leave.

A field reaches the spectrum through the chirp, which spreads anything sharp over 1/√α of group delay and makes it ring.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.optics.probe import Probe, running_median

# With fewer lit pixels, 1/√α may be as little as one of them.
FEWEST_PIXELS = 128
# An edge is so many times a record's noise, and so many times the usual step among the pixels within this reach.
OVER_NOISE, OVER_STEPS, REACH = 3.0, 8.0, 7
# A field fills a notch in the probe right up to its walls. So beside an edge, the steps of the probe's logarithm must
# be lower than the edge, and than this.
STEEPEST_PROBE = 0.3


def find_edges(counts: np.ndarray, probe: Probe, noise: np.ndarray) -> np.ndarray:
    """(P,): the edge before each pixel as a share of the `probe`, or else 0.

    Of typical `counts` (P,) above the dark, where a record has this `noise` (P,). Up to three pixels that stand out
    are a spike, which the screening masks.
    """
    edges, used = np.zeros(len(counts)), np.flatnonzero(probe.lit & (probe.counts > 0) & np.isfinite(counts))
    if len(used) < FEWEST_PIXELS:
        return edges
    level = probe.counts[used]
    ratio = counts[used] / level
    steps, usual = np.diff(running_median(ratio)), np.quantile(_around(np.abs(np.diff(ratio)), REACH), 0.75, axis=1)
    sharp = np.abs(steps) > np.maximum(OVER_NOISE * (noise[used] / level)[1:], OVER_STEPS * usual)
    walls = _around(np.abs(np.diff(np.log(level))), 2).max(axis=1)
    smooth = walls < np.minimum(np.abs(steps), STEEPEST_PROBE)
    edges[used[1:]] = steps * (sharp & smooth & (np.diff(used) == 1))
    return edges


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    return sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)
