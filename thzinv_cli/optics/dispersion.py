"""The probe's group delay: which colour arrives when."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial


@dataclass(frozen=True)
class GroupDelay:
    """τ(ω) = Σ c_n (ω − ω₀)ⁿ for n = 1..N, in ps. Time zero is the arrival of the carrier ω₀.

    `coefficients` is (N,) and `covariance` is their (N, N) uncertainty.
    """

    carrier: float
    coefficients: np.ndarray
    covariance: np.ndarray

    @property
    def alpha(self) -> float:
        """The chirp rate at the carrier, α = 1 / (2 dτ/dω), in ps⁻²."""
        return float(0.5 / self.coefficients[0])

    @property
    def alpha_std(self) -> float:
        return float(2 * self.alpha**2 * np.sqrt(self.covariance[0, 0]))

    def powers(self, omega: np.ndarray) -> np.ndarray:
        """∂τ/∂c at absolute angular frequencies: (..., N)."""
        return (omega - self.carrier)[..., None] ** np.arange(1, len(self.coefficients) + 1)

    def phase_powers(self, omega: np.ndarray) -> np.ndarray:
        """∂φ/∂c: (..., N)."""
        orders = np.arange(2, len(self.coefficients) + 2)
        return (omega - self.carrier)[..., None] ** orders / orders

    def delay(self, omega: np.ndarray) -> np.ndarray:
        return polynomial.polyval(omega - self.carrier, np.r_[0, self.coefficients])

    def slope(self, omega: np.ndarray) -> np.ndarray:
        """dτ/dω."""
        return polynomial.polyval(omega - self.carrier, polynomial.polyder(np.r_[0, self.coefficients]))

    def delay_std(self, omega: np.ndarray) -> np.ndarray:
        powers = self.powers(omega)
        return np.sqrt(np.maximum(np.sum(powers @ self.covariance * powers, axis=-1), 0))

    def phase(self, omega: np.ndarray) -> np.ndarray:
        return polynomial.polyval(omega - self.carrier, polynomial.polyint(np.r_[0, self.coefficients]))

    def is_monotonic(self, omega: np.ndarray) -> bool:
        """Whether each of these colours has a time of its own, in the order that α says."""
        return bool(np.all(np.diff(self.delay(np.sort(omega))) * self.alpha > 0))


def from_chirp_rate(
    carrier: float,
    *,
    alpha: float,
    alpha_std: float = 0,
    tod_ps3: float = 0,
    tod_std_ps3: float = 0,
    fod_ps4: float = 0,
    given_at: float,
) -> GroupDelay:
    """From α and the third and fourth derivatives of the phase at the angular frequency `given_at`."""
    given = polynomial.Polynomial([0, 0.5 / alpha, tod_ps3 / 2, fod_ps4 / 6])
    shifted = given(polynomial.Polynomial([carrier - given_at, 1])).coef[1:]
    shifted = np.pad(shifted, (0, int(len(shifted) == 1 and tod_std_ps3 > 0)))
    errors = np.zeros((2, 3))
    errors[0, 0], errors[1, :2] = alpha_std / (2 * alpha**2), tod_std_ps3 * np.array([carrier - given_at, 0.5])
    covariance = (errors.T @ errors)[: len(shifted), : len(shifted)]
    return GroupDelay(carrier, shifted, covariance)


def from_table(carrier: float, omega: np.ndarray, delay_ps: np.ndarray, *, order: int) -> tuple[GroupDelay, np.ndarray]:
    """Fit a polynomial to tabulated delays, whose origin is free. Returns it and the residuals in ps."""
    order = min(order, len(omega) - 1)
    scale = np.ptp(omega) ** np.arange(order + 1)
    design = polynomial.polyvander(omega - carrier, order) / scale
    solver = np.linalg.pinv(design)
    solution = solver @ delay_ps
    residual = delay_ps - design @ solution
    variance = residual @ residual / max(len(omega) - order - 1, 1)
    covariance = variance * (solver @ solver.T) / np.outer(scale, scale)
    return GroupDelay(carrier, (solution / scale)[1:], covariance[1:, 1:]), residual
