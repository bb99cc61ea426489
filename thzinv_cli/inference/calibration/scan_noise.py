"""The noise of a scan's steps, which may be far from that of the references.

A step may be an average that was saved as one record, or a ratio to its own blocked spectra. And a wandering probe does
not average out over a step's shots. The pulse is in few bins of any step, so medians see past it.
"""

from dataclasses import replace

import numpy as np

from thzinv_cli.inference.calibration.scan_model import Scan
from thzinv_cli.inference.instrument import Readout
from thzinv_cli.optics.detector import MEDIAN_SQUARE
from thzinv_cli.optics.probe import running_mean

# The detector's noise is measured anew if the scan is rough by less than this share of what the references predict.
MUCH_QUIETER = 0.5
# It is smoothed over this share of the bins, and is not believed to be under this share of the prediction.
SMOOTHING, QUIETEST = 0.05, 1e-6
# The probe's modes get this many times the room that they seem to take, since a few steps show that only roughly.
MODE_ROOM = 2.0


def as_in_scan(readout: Readout, scan: Scan) -> Readout:
    """`readout` with the variance of one record, and the modes of one step, that the scan shows."""
    sigma = np.sqrt(readout.reference_variance)
    white = (scan.ratio - np.median(scan.ratio, axis=0)) / sigma * np.sqrt(scan.shots)[:, None]
    roughness = np.median(np.diff(white, 2, axis=1) ** 2, axis=0) / (6 * MEDIAN_SQUARE)
    share = np.ones(len(sigma))
    if np.median(roughness) < MUCH_QUIETER:
        share = np.clip(running_mean(np.pad(roughness, 1, mode="edge"), int(SMOOTHING * len(sigma))), QUIETEST, 1)
    modes = readout.modes / (sigma * np.sqrt(share / np.median(scan.shots)))[:, None]
    covariance = np.linalg.inv(modes.T @ modes + np.eye(modes.shape[1]))
    weights = white / np.sqrt(share) @ modes @ covariance
    # The pulse itself looks like some of each mode, so none is believed to take more room than in a single shot.
    room = MODE_ROOM * np.sqrt(np.minimum(np.median(weights**2, axis=0) / MEDIAN_SQUARE + np.diag(covariance), 1))
    return replace(
        readout,
        modes=readout.modes * room,
        read_variance=readout.read_variance * share,
        shot_variance=readout.shot_variance * share,
    )
