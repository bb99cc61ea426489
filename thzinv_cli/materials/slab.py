"""A plane slab in air, at normal incidence. With ñ = n + iκ, k = 2πfd/c and r = (ñ − 1)/(ñ + 1):

    T = (1 − r²) · exp(ik(ñ − 1)) · Σ_m w_m (r² exp(2ikñ))^m

w_m(f) is the share of echo m that the window lets through, going by the reference's pulse. Those beyond it have none.
`echo.py` allows for echoes that differ from these.
"""

from dataclasses import replace

import numpy as np

from thzinv_cli.inference.bands.spread import Band
from thzinv_cli.materials.echo import Echo, measured_echo
from thzinv_cli.materials.traces import Window
from thzinv_cli.materials.transmission import SHORTER, Transmission, gaussian_band
from thzinv_cli.optics.fourier import LIGHT_SPEED_NM_PER_PS

LIGHT_SPEED_MM_PER_PS = 1e-6 * LIGHT_SPEED_NM_PER_PS
MOST_ECHOES = 100
# Newton's method: its steps, the most that one may change ln T or (relatively) ñ, and the misfit that counts as solved.
STEPS, LONGEST_STEP, SOLVED = 80, 0.3, 1e-7
SMALL = 1e-6


def log_transmission(index: np.ndarray, k: np.ndarray, weights: np.ndarray, echo: Echo) -> np.ndarray:
    """ln T for the complex `index` and the phase `k` across as much air, each (F,). `weights` (M, F) are w."""
    return np.log(1 - ((index - 1) / (index + 1)) ** 2) + 1j * k * (index - 1) + echo.log_sum(index, k, weights)


def echo_weights(found: Transmission, window: Window, round_trip_ps: float) -> np.ndarray:
    count = min(int(window.after_ps / round_trip_ps) + 2, MOST_ECHOES)
    spectra = found.spectrometer.seen(window, round_trip_ps * np.arange(count))
    return spectra / spectra[0]


def round_trip_ps(found: Transmission, thickness_mm: float) -> float:
    return 2 * (thickness_mm / LIGHT_SPEED_MM_PER_PS + max(found.lag_ps, 0))


def unseen_echo(found: Transmission, thickness_mm: float | None) -> np.ndarray:
    """(F,): the relative size of the echoes that the window misses. The transmission's bands allow for them.

    Without a thickness, the faces are taken to cause all of the loss where the sample is clearest.
    """
    amplitude = np.exp(found.log.real)
    if found.lag_ps <= 0 or not found.trusted.any():
        return np.zeros_like(amplitude)
    if thickness_mm is None:
        face = np.sqrt(np.clip(1 - np.quantile(amplitude[found.trusted], 0.9), 1e-6, 0.5))
        thickness_mm = LIGHT_SPEED_MM_PER_PS * found.lag_ps * (1 - face) / (2 * face)
    reflected = (found.lag_ps / (found.lag_ps + 2 * thickness_mm / LIGHT_SPEED_MM_PER_PS)) ** 2
    ratio = reflected * np.minimum(amplitude / (1 - reflected), 1) ** 2
    arrivals = found.window.pulse_ps + round_trip_ps(found, thickness_mm) * np.arange(MOST_ECHOES)
    return np.polynomial.polynomial.polyval(ratio, 1 - found.window.at(arrivals))


def echo_of(found: Transmission, thickness_mm: float) -> Echo:
    def weights(stretch: float) -> np.ndarray:
        return echo_weights(found, found.window, round_trip_ps(found, stretch * thickness_mm))

    k, trip = _air_phase(found, thickness_mm), round_trip_ps(found, thickness_mm)
    with np.errstate(all="ignore"):
        return measured_echo(found, _index(found.log, k, weights(1), Echo()), k, weights, trip)


def slab(
    found: Transmission, level: float, *, thickness_mm: float, thickness_std_mm: float, echo: Echo
) -> dict[str, Band]:
    """`n`, `kappa`, and the power's `absorption` in 1/cm. They are NaN where no index gives the transmission."""
    k, trip = _air_phase(found, thickness_mm), round_trip_ps(found, echo.stretch * thickness_mm)
    weights = echo_weights(found, found.window, trip)
    with np.errstate(all="ignore"):
        index = _index(found.log, k, weights, echo)
        model = log_transmission(index, k, weights, echo)
        shorter = [echo_weights(found, found.window.shortened(*shares), trip) for shares in SHORTER]
        cuts = np.array([np.expm1(log_transmission(index, k, each, echo) - model) for each in shorter])
        # A measured echo stays where it was seen, whatever the thickness is.
        thicker = replace(echo, stretch=echo.stretch / (1 + SMALL)) if echo.errors else echo
        by_thickness = (log_transmission(index, k * (1 + SMALL), weights, thicker) - model) / SMALL
        others = [Echo(echo.stretch + stretch, echo.strength + strength) for stretch, strength in echo.errors]
        by_echo = [log_transmission(index, k, weights, other) - model for other in others]
        errors = np.vstack([found.with_cut(cuts), by_thickness * thickness_std_mm / thickness_mm, *by_echo])
        errors /= _slope(index, k, weights, echo)
    kappa, per_cm = gaussian_band(index.imag, errors.imag, level), 20 * k / thickness_mm
    absorption = (per_cm * kappa[0], per_cm * kappa[1], per_cm * kappa[2])
    return {"n": gaussian_band(index.real, errors.real, level), "kappa": kappa, "absorption": absorption}


def _air_phase(found: Transmission, thickness_mm: float) -> np.ndarray:
    return 2 * np.pi * found.frequency_thz * thickness_mm / LIGHT_SPEED_MM_PER_PS


def _slope(index: np.ndarray, k: np.ndarray, weights: np.ndarray, echo: Echo) -> np.ndarray:
    more, less = (log_transmission(index + step, k, weights, echo) for step in (SMALL, -SMALL))
    return (more - less) / (2 * SMALL)


def _index(log: np.ndarray, k: np.ndarray, weights: np.ndarray, echo: Echo) -> np.ndarray:
    """From the index that the phase alone suggests."""
    index = np.maximum(1 + log.imag / k, 0.2) + 0j
    for _ in range(STEPS):
        misfit = log - log_transmission(index, k, weights, echo)
        if not np.any(np.abs(misfit) > SOLVED):
            break
        step = misfit / _slope(index, k, weights, echo)
        index = index + step / np.maximum(np.maximum(np.abs(step / index), np.abs(misfit)) / LONGEST_STEP, 1)
    return np.where((np.abs(misfit) <= SOLVED) & (index.real > 0), index, complex(np.nan, np.nan))
