"""The scan's waveform, given the bench. Its prior is stationary, with a spectrum that the evidence sets.

Under a white prior, the noise left in the waveform would pass for information about the bench. But the spectrum must
not become information either: where a change of the bench only filters the waveform smoothly, the spectrum can follow.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.calibration.scales import Belief, infer

# The log of the spectrum is linear between knots this many tones apart.
KNOT_TONES = 8
UPDATES, LARGEST_UPDATE = 6, 2.0
# How far the spectrum may follow the bench at each knot, in e-folds.
KNOT_ROOM = 2.0
# Keeps a knot still once the data determine less than this many degrees of freedom near it.
DORMANT = 0.01


@dataclass(frozen=True)
class Waveform:
    """The `belief` under the spectrum as it is.

    With the spectrum free to follow, the prior has the `loose_precision` and the posterior the `loose_covariance`.
    """

    belief: Belief
    loose_precision: np.ndarray
    loose_covariance: np.ndarray


def infer_waveform(information: np.ndarray, pull: np.ndarray, scales: np.ndarray) -> Waveform:
    """The unknowns are the tones' real parts, then their imaginary parts. The spectrum starts from `scales`."""
    hats, belief = _hats(len(scales) // 2), infer(information, pull, scales)
    for _ in range(UPDATES):
        # MacKay's fixed point, at which no knot's change would raise the evidence.
        ratio = ((belief.mean / belief.scales) ** 2 @ hats + DORMANT) / (belief.determined @ hats + DORMANT)
        change = np.clip(np.log(ratio) / 2, -LARGEST_UPDATE, LARGEST_UPDATE)
        belief = infer(information, pull, belief.scales * np.exp(hats @ change))
    filtered = KNOT_ROOM * hats * (belief.mean / belief.scales)[:, None]
    loose = np.linalg.inv(np.eye(len(scales)) + filtered @ filtered.T)
    units = np.outer(belief.scales, belief.scales)
    return Waveform(belief, loose / units, np.linalg.inv(information * units + loose) * units)


def _hats(tones: int) -> np.ndarray:
    """(2·tones, knots)."""
    distance = np.abs(np.arange(tones)[:, None] / KNOT_TONES - np.arange(np.ceil((tones - 1) / KNOT_TONES) + 1))
    return np.tile(np.maximum(1 - distance, 0), (2, 1))
