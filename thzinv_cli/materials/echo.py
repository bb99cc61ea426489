"""A slab's echoes, and how they are measured.

With k = 2πfd/c, each echo is s·r²·exp(2ikñ) times the last. The pulse's delay gives only d(ñ − 1), but the echo's gives
dñ, so a slab that is not as thick as stated leaves a ripple in the index. So does an echo that a wedge or rough faces
have weakened, s < 1. The two are found as those that leave the least ripple.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from thzinv_cli.materials.traces import TAPERED
from thzinv_cli.materials.transmission import Transmission

# At steps of half a period this keeps a ripple whole, and takes out any cubic.
RIPPLE = np.array([1, -4, 6, -4, 1]) / 16
FEWEST_RIPPLES = 3
# The thicknesses and strengths that are tried, as shares of those expected, and the echo's phase between two trials.
STRETCHES, STRENGTHS, TRIAL_RAD = (0.7, 1.4), (0.1, 1.5), 0.5
# The log-likelihood ratio at which the measured echo replaces the expected one.
NEEDED_EVIDENCE = 6.0


@dataclass(frozen=True)
class Echo:
    """It is that of a slab `stretch` times as thick as stated, and has `strength` times a plane slab's.

    Each of `errors` is an independent error of the two. An echo without any is expected, not measured.
    """

    stretch: float = 1.0
    strength: float = 1.0
    errors: tuple[tuple[float, float], ...] = ()

    @property
    def stretch_std(self) -> float:
        return float(np.linalg.norm([stretch for stretch, _ in self.errors]))

    def log_sum(self, index: np.ndarray, k: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the pulse and its echoes, with the shares `weights` (M, F), for the `index` at the stated thickness."""
        own = 1 + (index - 1) / self.stretch
        factor = self.strength * ((own - 1) / (own + 1)) ** 2 * np.exp(2j * k * self.stretch * own)
        return np.log(np.polynomial.polynomial.polyval(factor, weights, tensor=False))


def measured_echo(
    found: Transmission, index: np.ndarray, k: np.ndarray, weights: Callable[[float], np.ndarray], trip_ps: float
) -> Echo:
    """The expected echo, unless the ripple in `index`, which was solved for with it, asks for another.

    `weights` gives the window's shares of the echoes for a stretch. An echo that the window cuts is not measured.
    """
    half = round(0.5 / (trip_ps * (found.frequency_thz[1] - found.frequency_thz[0])))
    places = np.arange(len(k) - 4 * half)[:, None] + half * np.arange(len(RIPPLE))
    places = places[(found.trusted & np.isfinite(index))[places].all(axis=1)]
    if trip_ps > (1 - TAPERED) * found.window.after_ps or not half or len(places) < 2 * half * FEWEST_RIPPLES:
        return Echo()
    smooth = np.interp(k, k[places[:, 2]], index[places[:, 2]] - index[places] @ RIPPLE)
    noise = np.sum(np.abs(found.errors[:, places] @ RIPPLE) ** 2, axis=0) + 1e-16

    def ripple(trial: np.ndarray) -> np.ndarray:
        return (found.log - Echo(*trial).log_sum(smooth, k, shares))[places] @ RIPPLE

    def variance(left: np.ndarray) -> np.ndarray:
        """The material's own structure counts as noise, as far as a ripple is `left` nearby."""
        return noise + uniform_filter1d(np.abs(left) ** 2, 4 * half + 1)

    def misfit(trial: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Each period is one measurement."""
        return (ripple(trial) / np.sqrt(half * variance(left))).view(float)

    shares = weights(1)
    expected = left = ripple(np.ones(2))
    stretches = np.arange(*STRETCHES, TRIAL_RAD / (2 * k[places.max()]))
    best = min((np.array([each, 1]) for each in stretches), key=lambda trial: np.sum(misfit(trial, left) ** 2))
    shares = weights(best[0])
    for _ in range(2):
        fit = least_squares(misfit, best, bounds=np.transpose([STRETCHES, STRENGTHS]), args=(left,))
        best, left = fit.x, ripple(fit.x)
    if not np.sum(np.log(variance(expected) / variance(left))) / (2 * half) > NEEDED_EVIDENCE:
        return Echo()
    errors = np.linalg.inv(np.linalg.cholesky(fit.jac.T @ fit.jac + np.eye(2)))
    return Echo(float(best[0]), float(best[1]), tuple((first, second) for first, second in errors.tolist()))
