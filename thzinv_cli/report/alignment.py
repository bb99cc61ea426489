"""Comparing a reconstruction with a delay-line trace, whose time origin, scale and sign are its own."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar


@dataclass(frozen=True)
class Alignment:
    """`trace` (T,) is scale · delay_line(t + offset_ps) on the result's times; `overlap` marks where it exists."""

    offset_ps: float
    scale: float
    trace: np.ndarray
    overlap: np.ndarray


def align(
    time_ps: np.ndarray, waveform: np.ndarray, trusted: np.ndarray, line_ps: np.ndarray, line: np.ndarray
) -> Alignment:
    """Least squares over the trusted window. Every offset is tried, so that no other lobe can trap the fit."""
    step, spline = time_ps[1] - time_ps[0], CubicSpline(line_ps, line)
    target = waveform * trusted

    def shifted(offset: float) -> tuple[np.ndarray, np.ndarray]:
        exists = (time_ps + offset >= line_ps[0]) & (time_ps + offset <= line_ps[-1])
        return np.where(exists, spline(np.clip(time_ps + offset, line_ps[0], line_ps[-1])), 0), exists

    def unexplained(offset: float) -> float:
        trace = shifted(offset)[0] * trusted
        return float(-((trace @ target) ** 2) / (trace @ trace + 1e-300))

    # The trace's own peak must fall inside the window, or a weak echo could be scaled up to match.
    offsets = line_ps[np.argmax(np.abs(line))] - np.arange(time_ps[trusted][0], time_ps[trusted][-1], step / 2)
    start = min(offsets, key=unexplained)
    change = minimize_scalar(lambda by: unexplained(start + by), bounds=(-step, step), method="bounded").x
    trace, exists = shifted(start + change)
    scale = trace @ target / (trace**2 @ trusted)
    return Alignment(float(start + change), float(scale), scale * trace, exists & trusted)
