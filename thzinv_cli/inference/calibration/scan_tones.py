"""How many tones a scan's waveform gets.

It needs all that the scan shows. A ripple of the probe that repeats with the steps looks the same from each of them, so
the fit would use one to make the missing tones out of the others, and would move the nulls to suit.
"""

import numpy as np

from thzinv_cli.inference.calibration.scan_descent import Descent
from thzinv_cli.inference.calibration.scan_model import ScanModel, tone_spacing
from thzinv_cli.optics.probe import running_mean

# The most only bounds time and memory. A scan across one window stays below it.
FEWEST_TONES, MOST_TONES = 16, 640
# Tones are seen where the data take away this share of their prior variance. A fit gets so many times those.
SEEN_TONE, BEYOND = 0.3, 1.3
# Bins resolve so many cycles each.
CYCLES_PER_BIN = 0.45


def first_tones(window_ps: np.ndarray, delays_ps: np.ndarray, traces: np.ndarray) -> int:
    """To well above the last frequency at which unit-noise `traces` (D, B) hold signal. The bins are at `window_ps`."""
    frequency = np.linspace(0, _resolved_thz(window_ps), 100)
    spectra = traces @ np.exp(2j * np.pi * np.outer(window_ps, frequency))
    seen = np.mean(np.abs(spectra) ** 2, axis=0) / len(window_ps) > 1.3 + 5 / np.sqrt(len(traces))
    top_thz = min(max(1.5 * frequency[seen].max(initial=0), 1.5), frequency[-1])
    return _up_to(top_thz, tone_spacing(window_ps, delays_ps))


def tones_needed(fit: Descent) -> int:
    """Well past the last that the data determine. A pulse may show again beyond a null, so that can be more."""
    return int(min(BEYOND * np.flatnonzero(_seen(fit)).max(initial=0) + FEWEST_TONES, _most(fit.prediction.model)))


def cut_off_thz(fit: Descent) -> float | None:
    """The last tone's frequency, if the scan still shows signal there and there can be no more."""
    model = fit.prediction.model
    return float(model.frequencies[-1] / (2 * np.pi)) if model.tones == _most(model) and _seen(fit)[-1] else None


def _most(model: ScanModel) -> int:
    return _up_to(_resolved_thz(model.start.dispersion.delay(model.centres)), model.spacing)


def _seen(fit: Descent) -> np.ndarray:
    return running_mean(fit.waveform.determined.reshape(2, -1).mean(axis=0), FEWEST_TONES) > SEEN_TONE


def _resolved_thz(window_ps: np.ndarray) -> float:
    return float(CYCLES_PER_BIN * len(window_ps) / np.ptp(window_ps))


def _up_to(frequency_thz: float, spacing: float) -> int:
    return int(np.clip(2 * np.pi * frequency_thz / spacing, FEWEST_TONES, MOST_TONES))
