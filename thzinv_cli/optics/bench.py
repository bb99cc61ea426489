"""How a real bench departs from the ideal one, and how well that is known.

In the crystal, the probe of a channel with the measured spectrum I is Ẽ_c = √I · exp(iφ + field), where φ is the
polynomial of the group delay. So `field` holds the log of the true amplitude over the measured one, and i times the
phase beyond the polynomial. The channel's true coupling is g · exp(coupling), at the colour that is detected.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.probe import Probe

TABLE_POINTS = 2048
# The THz field also brings in light from beyond the lit pixels, so tables reach this share further on each side.
TABLE_MARGIN = 0.25
COUPLING_TERMS = 3
# An error of the field or the coupling below this changes no ratio by as much as the model's own accuracy.
NEGLIGIBLE_ERROR = 3e-4


@dataclass(frozen=True)
class Changes:
    """K ways to change a bench of C channels.

    They add to the group delay's `coefficients` (K, N), to the tables `field` (K, C, Q), and to `coupling` (K, C, 3).
    """

    coefficients: np.ndarray
    field: np.ndarray
    coupling: np.ndarray

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        return self.coefficients, self.field, self.coupling

    def mixed(self, weights: np.ndarray) -> "Changes":
        """The sums with the (K', K) `weights`."""
        return Changes(*(np.tensordot(weights.astype(part.real.dtype), part, 1) for part in self.parts))

    @classmethod
    def join(cls, many: Sequence["Changes"]) -> "Changes":
        return cls(*(np.concatenate(parts) for parts in zip(*(each.parts for each in many), strict=True)))


@dataclass(frozen=True)
class Path:
    """One channel's share of a bench or of its changes: `field` (..., Q) on `omega`, and `coupling` (..., 3)."""

    omega: np.ndarray
    carrier: float
    field: np.ndarray
    coupling: np.ndarray

    def field_at(self, omega: np.ndarray) -> np.ndarray:
        """(..., len(omega)); constant beyond the table."""
        place = np.interp(omega, self.omega, np.arange(len(self.omega)))
        left = np.minimum(place.astype(int), len(self.omega) - 2)
        fraction = (place - left).astype(self.field.real.dtype)
        return self.field[..., left] * (1 - fraction) + self.field[..., left + 1] * fraction

    def coupling_at(self, omega: np.ndarray) -> np.ndarray:
        return self.coupling @ polynomial.polyvander(omega - self.carrier, COUPLING_TERMS - 1).T


@dataclass(frozen=True)
class Bench:
    """`field` (C, Q) is tabulated on the uniform grid `omega`; `coupling` (C, 3) is a polynomial in ω − carrier.

    `errors` are independent, and each is one standard deviation in size. The `light` (C, Q) is no part of the
    calibration: it is the log of one run's amplitude over its references', and adds to the field.
    """

    dispersion: GroupDelay
    omega: np.ndarray
    field: np.ndarray
    coupling: np.ndarray
    errors: Changes
    light: np.ndarray | None = None

    @classmethod
    def ideal(cls, dispersion: GroupDelay, omega: np.ndarray, channels: int = 1) -> "Bench":
        """A bench with nothing but a chirp, whose doubt becomes the errors. Only the first of them changes α."""
        field, coupling = np.zeros((channels, len(omega)), complex), np.zeros((channels, COUPLING_TERMS), complex)
        root = _triangular_root(dispersion.covariance)
        blank = (np.zeros((len(root), *part.shape), np.complex64) for part in (field, coupling))
        return cls(dispersion, omega, field, coupling, Changes(root, *blank))

    def no_changes(self, count: int) -> Changes:
        """Zeros to be filled in."""
        return Changes(*(np.zeros((count, *part.shape[1:]), part.dtype) for part in self.errors.parts))

    def moved(self, changes: Changes, amounts: np.ndarray) -> "Bench":
        coefficients, field, coupling = (part[0] for part in changes.mixed(amounts[None]).parts)
        dispersion = replace(self.dispersion, coefficients=self.dispersion.coefficients + coefficients)
        return replace(self, dispersion=dispersion, field=self.field + field, coupling=self.coupling + coupling)

    def with_errors(self, errors: Changes) -> "Bench":
        covariance = errors.coefficients.T @ errors.coefficients
        return replace(self, dispersion=replace(self.dispersion, covariance=covariance), errors=errors)

    def with_second_order(self) -> "Bench":
        """With one more error: the −δ²/2 in the coupling's size that a phase error δ also causes.

        A slow pulse shows only the cosine of the phase. Near zero that has no slope, so the first order sees nothing.
        """
        further = self.no_changes(1)
        further.coupling[0, :, 0] = np.sqrt(3) / 2 * np.sum(self.errors.coupling[..., 0].imag ** 2, axis=0)
        return self.with_errors(Changes.join([self.errors, further]))

    def path(self, channel: int) -> Path:
        field = self.field[channel] + (0 if self.light is None else self.light[channel])
        return Path(self.omega, self.dispersion.carrier, field, self.coupling[channel])

    def path_changes(self, changes: Changes, channel: int) -> Path:
        """What `changes` do to one channel, with their change of the polynomial counted into the field."""
        phase = (changes.coefficients @ self.dispersion.phase_powers(self.omega).T).astype(np.float32)
        field = changes.field[:, channel] + 1j * phase
        return Path(self.omega, self.dispersion.carrier, field, changes.coupling[:, channel])

    def compacted(self, probes: Sequence[Probe]) -> "Bench":
        """The same doubt in fewer errors, without those that are negligible wherever there is light."""
        columns = []
        for channel, probe in enumerate(probes):
            path, weight = self.path_changes(self.errors, channel), probe.weight(self.omega)
            lit, root = weight > 0, np.sqrt(weight[weight > 0] / weight.sum())
            for table in (path.field[:, lit], path.coupling_at(self.omega[lit])):
                columns += [table.real * root, table.imag * root]
        sizes = np.hstack(columns)
        variances, directions = np.linalg.eigh(sizes @ sizes.T)
        return self.with_errors(self.errors.mixed(directions[:, np.cumsum(variances) > NEGLIGIBLE_ERROR**2].T[::-1]))


def table_grid(probes: Sequence[Probe]) -> np.ndarray:
    lit = np.concatenate([probe.omega[probe.lit] for probe in probes])
    margin = TABLE_MARGIN * np.ptp(lit)
    return np.linspace(lit.min() - margin, lit.max() + margin, TABLE_POINTS)


def _triangular_root(covariance: np.ndarray) -> np.ndarray:
    """The rows of an upper triangular R with RᵀR = `covariance`, which may be singular; zero rows are left out."""
    rest, rows = covariance.copy(), []
    for index in range(len(rest)):
        if rest[index, index] > 1e-12 * covariance[index, index]:
            rows.append(rest[index] / np.sqrt(rest[index, index]))
            rest = rest - np.outer(rows[-1], rows[-1])
    return np.reshape(rows, (len(rows), len(rest)))
