"""A uniform Drude plasma, whose edges are too soft to reflect:

    ñ² = 1 − ω_p² / (ω² + iνω)        T = exp(iω(ñ − 1)d/c)        ω_p² = n_e e² / (ε₀ m_e)

ω_p² and ν are fitted over the trusted band, and the transmission's correlated errors are carried through that fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import constants
from scipy.optimize import least_squares

from thzinv_cli.inference.bands.spread import Band
from thzinv_cli.materials.slab import LIGHT_SPEED_MM_PER_PS
from thzinv_cli.materials.transmission import OVERSAMPLING, Transmission, gaussian_band

DENSITY_PER_SQUARE = 1e24 * constants.epsilon_0 * constants.m_e / constants.e**2
# The fit also takes this share of each frequency's variance as independent, so that it does not lean on combinations
# that the correlations call almost exact.
HEDGE = 0.5
# A plasma's phase does not tend to zero at low frequencies, so these whole turns are tried.
TURNS = (0, -1, 1, -2)
FEWEST_FREQUENCIES, HIGHEST_RATE = 6, 300.0
SMALL = 1e-6


@dataclass(frozen=True)
class Plasma:
    """The `bands` of `electron_density` (1/m³) and `collision_rate` (1/ps); NaN if too little is trusted.

    The phase needs so many more `turns`. The model's `log` (F,) misses by `misfit` times the variance expected.
    """

    bands: dict[str, Band]
    turns: int
    log: np.ndarray
    misfit: float


def log_transmission(frequency_thz: np.ndarray, square: float, rate: float, thickness_mm: float) -> np.ndarray:
    """`square` is ω_p² in ps⁻²."""
    omega = 2 * np.pi * frequency_thz
    index = np.sqrt(1 - square / (omega**2 + 1j * rate * omega))
    return 1j * omega * (index - 1) * thickness_mm / LIGHT_SPEED_MM_PER_PS


def plasma(found: Transmission, level: float, *, thickness_mm: float, thickness_std_mm: float) -> Plasma:
    """A plasma rings on past the window, and the cut would pass for collisions. A first fit tells how much is cut."""
    first = _fitted(found, level, thickness_mm, thickness_std_mm)
    if np.isnan(first.misfit):
        return first
    square, rate = (
        float(first.bands["electron_density"][0] / DENSITY_PER_SQUARE),
        float(first.bands["collision_rate"][0]),
    )
    uncut = found.without_cut(lambda frequency: log_transmission(frequency, square, rate, thickness_mm))
    return _fitted(uncut, level, thickness_mm, thickness_std_mm)


def _fitted(found: Transmission, level: float, thickness_mm: float, thickness_std_mm: float) -> Plasma:
    used = np.flatnonzero(found.trusted)[:: OVERSAMPLING // 2]
    if len(used) < FEWEST_FREQUENCIES:
        unknown = gaussian_band(np.array(np.nan), np.zeros(1), level)
        return Plasma({"electron_density": unknown, "collision_rate": unknown}, 0, found.log * np.nan, np.nan)
    frequency, errors = found.frequency_thz[used], _parts(found.with_cut()[:, used])
    covariance = errors.T @ errors
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + HEDGE * np.diag(np.diag(covariance) + 1e-18)))

    def model(point: np.ndarray, thickness: float = thickness_mm) -> np.ndarray:
        return whiten @ _parts(log_transmission(frequency, point[0], point[1], thickness))

    def fit(turns: int) -> tuple[float, int, np.ndarray, np.ndarray]:
        log = found.turned(turns).log[used]
        start, data = _thin_guess(frequency, log, found.power[used], thickness_mm), whiten @ _parts(log)
        best = least_squares(lambda point: model(point) - data, start, bounds=([-np.inf, 1e-6], [np.inf, HIGHEST_RATE]))
        return 2 * best.cost, turns, best.x, best.jac

    expected = np.sum((errors @ whiten.T) ** 2)
    fits = [fit(0)]
    fits += [fit(turns) for turns in TURNS[1:] if fits[0][0] > 2 * expected]
    chi2, turns, point, slopes = min(fits, key=lambda each: each[0])
    # The rate's bounds act as its prior: without a plasma, the data say nothing about it.
    gain = np.linalg.solve(slopes.T @ slopes + np.diag([0, HIGHEST_RATE**-2]), slopes.T)
    by_thickness = (model(point, thickness_mm * (1 + SMALL)) - model(point)) / SMALL * thickness_std_mm / thickness_mm
    rows = np.vstack([np.sqrt(max(chi2 / expected, 1)) * errors @ whiten.T, by_thickness]) @ gain.T
    bands = {}
    for name, value, column, unit in zip(
        ("electron_density", "collision_rate"), point, rows.T, (DENSITY_PER_SQUARE, 1), strict=True
    ):
        middle, lower, upper = np.maximum(gaussian_band(unit * value, unit * column, level), 0)
        bands[name] = (middle, lower, upper)
    log = log_transmission(found.frequency_thz, point[0], point[1], thickness_mm)
    return Plasma(bands, turns, log, float(chi2 / expected))


def _parts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], axis=-1)


def _thin_guess(frequency_thz: np.ndarray, log: np.ndarray, weight: np.ndarray, thickness_mm: float) -> np.ndarray:
    """(ω_p², ν) from (1 − ñ²)(ω² + iνω) = ω_p², which is linear in both."""
    omega = 2 * np.pi * frequency_thz
    deficit = 1 - (1 + log * LIGHT_SPEED_MM_PER_PS / (1j * omega * thickness_mm)) ** 2
    root = np.sqrt(weight / weight.max())
    design = _parts(root * np.array([np.ones(len(omega)), -1j * omega * deficit])).T
    square, rate = np.linalg.lstsq(design, _parts(root * deficit * omega**2))[0]
    return np.array([square, np.clip(rate, 0.01, HIGHEST_RATE / 2)])
