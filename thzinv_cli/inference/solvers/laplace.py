"""Laplace bands: exact for one shot, and shared between similar shots behind a check."""

import numpy as np

from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.model import Model, State, single
from thzinv_cli.inference.optimise import Mode

CHECKED_OUTPUTS = 48
# Beyond this first-order change in a log-variance, the shared covariance is not used.
LARGEST_CORRECTION = 0.25


def covariance_root(hessian: np.ndarray) -> np.ndarray:
    """R with RᵀR = H⁻¹."""
    return _invert_lower(np.linalg.cholesky(hessian))


def _invert_lower(lower: np.ndarray) -> np.ndarray:
    """By halves. NumPy has no triangular solve, and importing SciPy's would double the start-up of `invert`."""
    if (half := len(lower) // 2) < 16:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    top = inverse[:half, :half] = _invert_lower(lower[:half, :half])
    bottom = inverse[half:, half:] = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


def fitted_parameters(root: np.ndarray, prior_precision: np.ndarray) -> float:
    """How many of the parameters the data rather than the prior determine."""
    return float(len(root) - np.sum(root**2, axis=0) @ prior_precision)


def data_strengths(model: Model, mode: Mode, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues (R,) and eigenvectors (R, R) of the data's precision on z, with the probe integrated out."""
    field, probe = slice(model.rank), slice(model.rank, None)
    hessian = mode.hessian
    reduced = hessian[field, field] - hessian[field, probe] @ np.linalg.solve(
        hessian[probe, probe], hessian[probe, field]
    )
    values, vectors = np.linalg.eigh(reduced)
    return np.maximum(values - precision, 0), vectors


class SharedLaplace:
    """The covariance Σ at the run's typical shot, carried to other shots by first-order perturbation.

    An output φ·x has the variance φᵀΣφ. With v = Σφ, a change ΔJ of the whitened Jacobian changes it by −2 Jv·ΔJv.
    ΔJv is a sum of three fixed vectors, scaled bin by bin by what differs in the shot, so the change of every output
    of every shot is one matrix product. The next order is at most a few times |ΔJv|², the shot's `remoteness`.
    """

    def __init__(self, model: Model, outputs: Outputs, typical: Mode, weight: np.ndarray, precision: float):
        self.root = covariance_root(typical.hessian)
        self.covariance = self.root.T @ self.root
        self.precision, self.splits = precision, outputs.splits
        self.fitted = fitted_parameters(self.root, model.precision(precision))
        whitened = self.root[:, : model.rank] @ outputs.of(model.basis).T
        spread = outputs.spread(whitened)
        self.variance = np.r_[spread.variance, spread.real, spread.imag].astype(np.float32)
        self.correlation = (spread.cross / np.sqrt(spread.real * spread.imag + 1e-300)).astype(np.float32)

        response = self.root.T @ whitened / np.sqrt(np.sum(whitened**2, axis=0) + 1e-300)
        field = response[: model.rank]
        parts = np.array([model.maps[0] @ field, model.maps[1] @ field, model.modes @ response[model.rank :]])
        self.scales = _scales(model.state(typical.x[None]), weight[None]).astype(np.float32)
        seen = typical.jacobian @ response
        # One more column for each frequency: the change in the covariance of the real and the imaginary part.
        (_, real_part, imag_part), (_, real, imag) = (np.split(each, self.splits, axis=-1) for each in (parts, seen))
        first = np.dstack([2 * parts * seen, real_part * imag + imag_part * real])
        self.first = single(first.reshape(-1, first.shape[-1]))
        _, real, imag = np.split(field, self.splits, axis=1)
        self.by_prior = single(np.hstack([field**2, real * imag]).sum(axis=0))
        checked = np.linspace(0, response.shape[1] - 1, CHECKED_OUTPUTS).astype(int)
        self.pairs = np.triu_indices(3)
        self.second = single(
            np.vstack(
                [parts[i][:, checked] * parts[j][:, checked] * (1 + (i != j)) for i, j in zip(*self.pairs, strict=True)]
            )
        )

    def spread(self, state: State, weight: np.ndarray, precision: np.ndarray) -> tuple[Spread, np.ndarray]:
        """The spread of each shot, and its remoteness from the typical one: infinite where the spread is of no use."""
        change = _scales(state, weight.astype(np.float32)) - self.scales
        shift = (precision - self.precision).astype(np.float32)[:, None]
        relative = change.reshape(len(change), -1) @ self.first + shift * self.by_prior
        second = (change[:, self.pairs[0]] * change[:, self.pairs[1]]).reshape(len(change), -1) @ self.second
        usable = (np.abs(relative).max(axis=1) < LARGEST_CORRECTION) & weight.all(axis=1)
        remoteness = np.where(usable, second.max(axis=1) + (shift[:, 0] / self.precision) ** 2, np.inf)
        relative, mixed = np.split(np.clip(relative, -2, 2), [len(self.variance)], axis=1)
        time, real, imag = np.split(self.variance * np.exp(-relative), self.splits, axis=1)
        _, by_real, by_imag = np.split(relative, self.splits, axis=1)
        correlation = np.clip(self.correlation * (1 + (by_real + by_imag) / 2) - mixed, -1, 1)
        return Spread(time, real, imag, correlation * np.sqrt(real) * np.sqrt(imag)), remoteness


def _scales(state: State, weight: np.ndarray) -> np.ndarray:
    """(S, 3, B): the factors of the real map, the imaginary map and the probe modes in the whitened Jacobian."""
    scales = np.empty((len(weight), 3, weight.shape[1]), weight.dtype)
    scales[:, :2] = state.fields[:, :2] * (2 * weight * state.probe)[:, None]
    scales[:, 2] = weight * state.power
    return scales
