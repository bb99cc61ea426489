"""What is kept of a scan's waveform once the bench has been fitted."""

import numpy as np

from thzinv_cli.inference.calibration.scan_descent import Descent
from thzinv_cli.inference.scanned import ScanPulse

# The likelihood is kept for so many of the slowest tones.
SLOW_TONES = 48


def pulse_of(fit: Descent) -> ScanPulse:
    """The faster tones, the bench and the steps' own unknowns are integrated out."""
    model, local = fit.prediction.model, fit.likelihood.linearise(fit.prediction).under(fit.due_inflation)
    slow = model.slots.waveform.reshape(2, -1)[:, :SLOW_TONES].ravel()
    rest = np.setdiff1d(np.arange(model.slots.size), slow)
    scales = fit.scales[rest]
    across = local.information[np.ix_(rest, slow)] * scales[:, None]
    among = local.information[np.ix_(rest, rest)] * np.outer(scales, scales) + np.eye(len(rest))
    information = local.information[np.ix_(slow, slow)] - across.T @ np.linalg.solve(among, across)
    pull = information @ fit.x[slow] + local.scores.sum(axis=0)[slow]
    window = fit.prediction.bench.dispersion.delay(model.centres)
    span = np.array([window.min() - model.delays_ps.max(), window.max() - model.delays_ps.min()])
    # A tone and its mirror image add up to twice its amount.
    tones = 2 * fit.x[model.slots.waveform].reshape(2, -1)
    return ScanPulse(span, model.frequencies[model.tones + 1 :], tones, information / 4, pull / 2)
