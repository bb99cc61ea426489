"""THz waveforms for the virtual bench: functions of time in ps, with a peak of about 1 near time zero."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

Waveform = Callable[[np.ndarray], np.ndarray]


def bipolar(duration_ps: float = 0.2) -> Waveform:
    """−(t/T) exp(−t²/T²), scaled to a peak of 1."""
    return lambda t: -np.sqrt(2 * np.e) * t / duration_ps * np.exp(-((t / duration_ps) ** 2))


def unipolar(duration_ps: float = 0.25) -> Waveform:
    return lambda t: np.exp(-((t / duration_ps) ** 2))


def multi_cycle(frequency_thz: float = 1.0, cycles: float = 3.0, phase: float = 0.0) -> Waveform:
    """A carrier under a Gaussian envelope that holds `cycles` periods at half maximum."""
    return lambda t: 0.5 ** ((2 * t * frequency_thz / cycles) ** 2) * np.cos(2 * np.pi * frequency_thz * t + phase)


def ringing(duration_ps: float = 0.22, frequency_thz: float = 1.3, decay_ps: float = 1.2) -> Waveform:
    """A single cycle followed by a damped oscillation, as an emitter's phonon or a gas line leaves."""

    def shape(t: np.ndarray) -> np.ndarray:
        main = (1 - 1.2 * (t / duration_ps) ** 2 - 0.5 * t / duration_ps) * np.exp(-((t / duration_ps) ** 2))
        onset = expit((t - 2 * duration_ps) / (0.4 * duration_ps)) * np.exp(-np.maximum(t, 0) / decay_ps)
        return main + 0.3 * onset * np.sin(2 * np.pi * frequency_thz * t)

    peak = np.abs(shape(np.linspace(-3, 3, 2001) * duration_ps)).max()
    return lambda t: shape(t) / peak


def from_samples(time_ps: np.ndarray, field: np.ndarray) -> Waveform:
    """A tabulated waveform, with its largest excursion moved to time zero and faded out at the table's ends."""
    peak = np.argmax(np.abs(field))
    time = time_ps - time_ps[peak]
    spline, fade = CubicSpline(time, field / abs(field[peak])), min(0.3, np.ptp(time) / 20)

    def shape(t: np.ndarray) -> np.ndarray:
        depth = np.clip(np.minimum(t - time[0], time[-1] - t) / fade, 0, 1)
        return spline(np.clip(t, time[0], time[-1])) * np.sin(np.pi / 2 * depth) ** 2

    return shape
