"""Is a slow offset between the shots and the references a field, or a probe that has drifted?

The data alone cannot always say, so a drift that is not settled is kept in the bands.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.priors.evidence import Evidence

ITERATIONS = 60
# Log Bayes factors: at which a small offset is put down to the probe, and beyond which the matter is settled.
DRIFT_EVIDENCE, DECISIVE = 3.0, 10.0
# A constant modulation that a 6 % change of probe energy would mimic.
SUSPECT_OFFSET = 0.03


@dataclass(frozen=True)
class DriftTest:
    """The `parameters` of the explanation chosen.

    `offset` (T,) is zero unless a drift was chosen that may yet be a field. Then it is that field, and `odds` are
    those that the evidence leaves for it.
    """

    parameters: np.ndarray
    offset: np.ndarray
    odds: float = 0.0


def ways_to_drift(instrument: Instrument, sample: Shots) -> np.ndarray:
    """(B, D): the probe's three strongest modes, its energy, and each channel's own throughput."""
    modes, channel = instrument.readout.modes, instrument.readout.channel
    leading = np.linalg.svd(modes * sample.weight.mean(axis=0)[:, None], full_matrices=False)[2][:3]
    throughputs = 0.003 * (channel[:, None] == np.unique(channel)) if channel.any() else modes[:, :0]
    return np.hstack([modes @ leading.T, np.full((len(modes), 1), 0.01), throughputs])


def weigh_drift(evidence: Evidence, *, possible: bool) -> DriftTest:
    size, settled = evidence.envelopes.size, np.zeros(evidence.times)
    if not possible:
        return DriftTest(evidence.maximise(np.zeros(size), iterations=ITERATIONS)[0], settled)
    # The drift starts large. Otherwise the envelopes take the offset first, and the fit never finds the other answer.
    start = np.r_[np.zeros(size), np.full(evidence.ways, 1.2), np.zeros(evidence.ways)]
    parameters, _ = evidence.maximise(start, iterations=ITERATIONS)
    if np.hypot(*evidence.split(parameters)[1]).max() < 0.9:
        return DriftTest(parameters[:size], settled)
    steady, steady_value = evidence.maximise(parameters[:size], iterations=ITERATIONS)
    drifting, value = evidence.maximise(parameters, iterations=ITERATIONS // 2)
    odds, amount = steady_value - value, np.linalg.norm(evidence.split(drifting)[1][0])
    # THz fields have no large constant part, so the larger the offset, the more the field has to prove.
    margin = odds - np.clip(DRIFT_EVIDENCE - 1.5 * (amount - 3), -2 * DRIFT_EVIDENCE, DRIFT_EVIDENCE)
    if margin > 0:
        offset = evidence.shown(steady) - evidence.shown(drifting) if odds < DECISIVE else settled
        return DriftTest(drifting, offset, float(np.exp(-margin)))
    return DriftTest(steady, settled)


def room_for_offset(instrument: Instrument, modulation: np.ndarray) -> np.ndarray:
    """(B, 1): ample room for the change of probe energy that would mimic a large mean of `modulation`; else (B, 0).

    Where the prior knows of quiet times they pin the probe, and this costs little. Where the field fills the window,
    the bands come to cover both explanations.
    """
    offset = abs(modulation[instrument.trusted].mean()) * instrument.gain
    return np.full((len(instrument.readout.modes), int(offset > SUSPECT_OFFSET)), 6 * offset)
