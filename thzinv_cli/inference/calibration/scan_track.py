"""The group delay from where a scan's signal lies at each colour, whatever its shape.

This is far cruder than fitting a waveform, but it holds where none fits: where the pulse changes its shape with
colour, a fit may join one lobe in the blue to another in the red, and be sure of it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from thzinv_cli.inference.calibration.scan_model import Scan
from thzinv_cli.optics.dispersion import GroupDelay

COLOURS, SPARE_COLOURS = 16, 3
# A step shows the pulse this many standard deviations from the colour's usual level. The pulse must move by more than
# as many, and keep to its curve within as many.
STANDS_OUT = 3.0
# The middle of the signal may be off from the pulse's own time by this share of the signal's half-width.
SHAPE_DOUBT = 0.5


@dataclass(frozen=True)
class Track:
    """The fitted `dispersion`. For each colour that shows the pulse: its `time_ps` and its `residual_ps`."""

    dispersion: GroupDelay
    time_ps: np.ndarray
    residual_ps: np.ndarray


def follow_pulse(scan: Scan, omega: np.ndarray, *, carrier: float, order: int) -> Track | None:
    """None if the colours `omega` (B,) show no pulse that moves with the delay. The scan's delays must rise.

    The degree is lowered from `order` until each colour has a time of its own.
    """
    signal = scan.ratio - np.median(scan.ratio, axis=0)
    size = np.abs(signal) / np.maximum(1.48 * np.median(np.abs(signal), axis=0), 1e-12)
    found = []
    for bins in np.array_split(np.arange(len(omega)), COLOURS):
        strength = np.maximum(size[:, bins] - STANDS_OUT, 0).mean(axis=1)
        if strength.max(initial=0) > 1:
            found.append((omega[bins].mean(), *_middle_and_half_width(scan.delays_ps, strength)))
    # Where the signal is spread over the whole scan, it is the probe's own changes that stand out.
    found = [each for each in found if each[2] < STANDS_OUT * np.median([other[2] for other in found])]
    for degree in range(min(order, len(found) - SPARE_COLOURS), 0, -1):
        track = _fit(*np.array(found).T, carrier=carrier, order=degree)
        if track is not None and track.dispersion.is_monotonic(omega):
            return replace(track, dispersion=_padded(track.dispersion, order))
    return None


def _padded(dispersion: GroupDelay, order: int) -> GroupDelay:
    more = (0, order - len(dispersion.coefficients))
    return GroupDelay(dispersion.carrier, np.pad(dispersion.coefficients, more), np.pad(dispersion.covariance, more))


def _fit(
    colours: np.ndarray, middle: np.ndarray, half_width: np.ndarray, *, carrier: float, order: int
) -> Track | None:
    units = np.ptp(colours) ** np.arange(order + 1)
    design, sigma = polynomial.polyvander(colours - carrier, order) / units, SHAPE_DOUBT * half_width
    solver = np.linalg.pinv(design / sigma[:, None])
    solution = solver @ (middle / sigma)
    residual = middle - design @ solution
    chi2 = np.sum((residual / sigma) ** 2) / (len(colours) - order - 1)
    # A change of shape is smooth in colour, so the colours' errors do not average down beyond one for each term.
    alike = len(colours) / (order + 1) * max(chi2, 1)
    covariance = alike * (solver @ solver.T) / np.outer(units, units)
    dispersion = GroupDelay(carrier, (solution / units)[1:], covariance[1:, 1:])
    across = np.diff(dispersion.powers(colours[[0, -1]]), axis=0)[0]
    moves = abs(across @ dispersion.coefficients) > STANDS_OUT * np.sqrt(across @ dispersion.covariance @ across)
    return Track(dispersion, dispersion.delay(colours), residual) if moves and chi2 < STANDS_OUT**2 else None


def _middle_and_half_width(delays_ps: np.ndarray, strength: np.ndarray) -> tuple[float, float]:
    """From the quartiles, which two equal lobes do not unsettle as they would the median."""
    edges = np.r_[delays_ps[0], (delays_ps[1:] + delays_ps[:-1]) / 2, delays_ps[-1]]
    share = np.cumsum(np.r_[0, (strength + 1e-9) * np.diff(edges)])
    early, late = np.interp([0.25, 0.75], share / share[-1], edges)
    return (early + late) / 2, (late - early) / 2
