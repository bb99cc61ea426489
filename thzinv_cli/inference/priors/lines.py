"""Room for one narrow line: one that rings after the run's pulse, or a mode that a pump sets ringing in some groups.

Envelopes judge a frequency by its neighbours. A line on a null, or in the shape of the probe's jitter, has quiet
neighbours and hardly shows, so envelopes alone would rule it out with confidence.
"""

import numpy as np
from scipy.special import expit

from thzinv_cli.inference.priors.evidence import Evidence
from thzinv_cli.inference.priors.grid import Grid

# A line keeps its phase over so many periods.
PERIODS = 3.0
# The usual size of a line, as a share of the rms of the run's waveform.
USUAL_LINE = 0.05
# The sizes that are tried, in e-folds from the usual. Their prior is a standard normal.
LOG_SIZES = np.linspace(-2, 3, 11)


def room_for_a_line(
    evidence: Evidence, covariance: np.ndarray, grid: Grid, usual: float, start_ps: float = -np.inf
) -> np.ndarray:
    """The covariance (N, N) to add to `covariance`: that of every frequency and size, by its posterior chance."""
    lowest, highest = grid.centres_thz[[0, -1]]
    count = int(2 * np.pi * PERIODS * np.log(highest / lowest)) + 1
    roots = [_root(grid.time_ps, frequency, start_ps) for frequency in np.geomspace(lowest, highest, count)]
    inverse, times = np.linalg.inv(covariance + evidence.estimates.noise), slice(evidence.times)
    pulls, variances = evidence.estimates.draws @ inverse[:, times], (usual * np.exp(LOG_SIZES)) ** 2
    log_odds = np.empty((count, len(LOG_SIZES)))
    for row, root in zip(log_odds, roots, strict=True):
        strengths, directions = np.linalg.eigh(root.T @ inverse[times, times] @ root)
        matches, odds = np.sum((pulls @ root @ directions) ** 2, axis=0), np.outer(variances, strengths.clip(0))
        row[:] = 0.5 * (variances * (1 / (1 + odds) @ matches) - evidence.count * np.log1p(odds).sum(axis=1))
    log_odds -= LOG_SIZES**2 / 2
    shares = np.exp(log_odds - np.logaddexp.reduce(log_odds.ravel())) @ variances
    together = np.hstack([root * np.sqrt(share) for root, share in zip(roots, shares, strict=True)])
    room = np.zeros_like(covariance)
    room[times, times] = together @ together.T
    return room


def _root(time_ps: np.ndarray, frequency_thz: float, start_ps: float) -> np.ndarray:
    """(C, r): oscillations of unit variance, under overlapping Gaussians. They rise within a period of the start."""
    length = PERIODS / frequency_thz
    centres = np.arange(time_ps[0] - length, time_ps[-1] + 2 * length, 0.7 * length)
    envelopes = np.exp(-np.minimum(((time_ps[:, None] - centres) / length) ** 2, 60))
    envelopes /= np.linalg.norm(envelopes, axis=1, keepdims=True)
    envelopes *= expit(2 * np.pi * frequency_thz * (time_ps[:, None] - start_ps))
    phase = 2 * np.pi * frequency_thz * time_ps[:, None]
    return np.hstack([envelopes * np.cos(phase), envelopes * np.sin(phase)])
