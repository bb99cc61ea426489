"""Whether a run's shots are copies of one waveform, as what is learned from the run takes them to be."""

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.inference.decompose import svd

# Shots are of two kinds if one change of shape has this share of their rms, and most of the energy of all changes.
UNLIKE = 0.3
# A pulse changes its sign if so many of the shots have it at least half as strong the other way up.
FEWEST_TURNED = 0.02


def check_kinds(waveforms: np.ndarray, own: np.ndarray) -> Tally:
    """Of the usual shots' `waveforms` (S, T), and their `own` parts (S, T) beyond a scale and a delay."""
    first, *others = svd(own - own.mean(axis=0))[1]
    share = first / (np.linalg.norm(waveforms) or np.inf)
    if share < UNLIKE or first < np.linalg.norm(others):
        return Tally()
    caution = Caution(
        f"The shots are of two kinds: beyond their scale and delay, they differ by {share:.0%} of their size. They "
        "have no common waveform, so the bands may be too narrow, and delays and scales mean little. Invert each kind "
        "as a run of its own, with data.shots.pattern or flag, or set prior.kind to null-rule."
    )
    return Tally(findings=[caution])


def check_signs(scales: np.ndarray) -> Tally:
    """Of the usual shots' `scales` (S,), whose mean size is 1."""
    if (turned := np.mean(scales < -0.5)) < FEWEST_TURNED:
        return Tally()
    note = (
        f"The pulse has the opposite sign in {turned:.0%} of the shots, so it cancels in the run's mean and counts as "
        "amplitude jitter. Each sign has a mean of its own if data.shots.groups labels the shots with it."
    )
    return Tally(findings=[note])
