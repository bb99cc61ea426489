"""Laplace bands: exact for one shot, and shared between similar shots behind a check."""

from collections.abc import Callable
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.model import Model, State, single
from thzinv_cli.inference.optimise import Mode

CHECKED_OUTPUTS, SPARE_PATTERNS = 48, 6
# Beyond this first-order change in a log-variance, the shared covariance is not used.
LARGEST_CORRECTION = 0.25
# Shots less remote than this provably share the covariance; beyond it, an audit decides, to this error in band width.
SAFE_REMOTENESS, AUDIT_TOLERANCE = 0.01, 0.025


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

    def __init__(
        self, model: Model, outputs: Outputs, typical: Mode, state: State, weight: np.ndarray, precision: float
    ):
        self.root = covariance_root(typical.hessian)
        self.covariance = self.root.T @ self.root
        self.precision, self.splits = precision, outputs.splits
        self.fitted = fitted_parameters(self.root, model.precision(precision))
        whitened = self.root[:, : model.rank] @ outputs.of(model.basis).T
        spread = outputs.spread(whitened)
        self.variance = np.r_[spread.variance, spread.real, spread.imag].astype(np.float32)
        self.correlation = (spread.cross / np.sqrt(spread.real * spread.imag + 1e-300)).astype(np.float32)

        response = self.root.T @ whitened / np.sqrt(np.sum(whitened**2, axis=0) + 1e-300)
        field, probe = np.split(response := single(response), [model.rank])
        parts = np.array([*(single(model.maps[:2]) @ field), single(model.modes) @ probe])
        self.scales = _scales(state, weight[None]).astype(np.float32)
        seen = single(typical.jacobian) @ response
        # One more column for each frequency: the change in the covariance of the real and the imaginary part.
        (_, real_part, imag_part), (_, real, imag) = (np.split(each, self.splits, axis=-1) for each in (parts, seen))
        first = np.dstack([2 * parts * seen, real_part * imag + imag_part * real])
        self.first = _factors(first.reshape(-1, first.shape[-1]), model.rank)
        _, real, imag = np.split(field, self.splits, axis=1)
        self.by_prior = single(np.hstack([field**2, real * imag]).sum(axis=0))
        checked = np.linspace(0, response.shape[1] - 1, CHECKED_OUTPUTS).astype(int)
        self.second = {
            (i, j): single(parts[i][:, checked] * parts[j][:, checked] * (1 + (i != j)))
            for i, j in combinations_with_replacement(range(3), 2)
        }

    def spread(self, state: State, weight: np.ndarray, precision: np.ndarray) -> tuple[Spread, np.ndarray]:
        """The spread of each shot, and its remoteness from the typical one: infinite where the spread is of no use."""
        change = _scales(state, weight.astype(np.float32, copy=False))
        change -= self.scales
        shift = (precision - self.precision).astype(np.float32)[:, None]
        relative = reduce(np.matmul, self.first, change.reshape(len(change), -1)) + shift * self.by_prior
        second = sum((change[:, i] * change[:, j] @ form for (i, j), form in self.second.items()), np.float32(0))
        usable = (np.abs(relative).max(axis=1) < LARGEST_CORRECTION) & weight.all(axis=1)
        remoteness = np.where(usable, second.max(axis=1) + (shift[:, 0] / self.precision) ** 2, np.inf)
        relative, mixed = np.split(np.clip(relative, -2, 2), [len(self.variance)], axis=1)
        time, real, imag = np.split(self.variance * np.exp(-relative), self.splits, axis=1)
        _, by_real, by_imag = np.split(relative, self.splits, axis=1)
        correlation = np.clip(self.correlation * (1 + (by_real + by_imag) / 2) - mixed, -1, 1)
        return Spread(time, real, imag, correlation * np.sqrt(real) * np.sqrt(imag)), remoteness


def _factors(changes: np.ndarray, rank: int) -> list[np.ndarray]:
    """One or two matrices whose product is `changes` (3B, outputs), whichever is quicker to apply.

    The outputs are made of `rank` waveforms, so their variances are made of those waveforms' products. That allows
    rank·(rank + 1)/2 patterns, and since the products have only twice the band, hardly more than 4·rank matter.
    """
    count = min(rank * (rank + 1) // 2, 4 * rank) + SPARE_PATTERNS
    if 2 * count * sum(changes.shape) > changes.size:
        return [single(changes)]
    trials = np.random.default_rng(0).standard_normal((changes.shape[1], count), np.float32)
    basis = np.linalg.qr(changes @ trials)[0]
    return [single(basis), single(basis.T @ changes)]


def _scales(state: State, weight: np.ndarray) -> np.ndarray:
    """(S, 3, B): the factors of the real map, the imaginary map and the probe modes in the whitened Jacobian."""
    scales = np.empty((len(weight), 3, weight.shape[1]), weight.dtype)
    np.multiply(state.fields[:, :2], (2 * weight * state.probe)[:, None], out=scales[:, :2])
    np.multiply(weight, state.power, out=scales[:, 2])
    return scales


def agree(shared: Spread, exact: Spread) -> bool:
    pairs = zip(shared.parts[:3], exact.parts[:3], strict=True)
    return all(np.allclose(one, other, rtol=2 * AUDIT_TOLERANCE, atol=1e-20) for one, other in pairs)


def audited_limit(remoteness: np.ndarray, audit: Callable[[int], bool]) -> float:
    """The remoteness up to which the shared covariance serves.

    Remoteness overstates the error, often a hundredfold. So the most remote shot's bands are compared with its exact
    ones; if they fail, the limit is halved until a shot passes, and then halved once more.
    """
    limit, margin = np.inf, 1.0
    while (doubtful := np.flatnonzero((remoteness > SAFE_REMOTENESS) & (remoteness < limit))).size:
        worst = int(doubtful[np.argmax(remoteness[doubtful])])
        if audit(worst):
            return max(float(remoteness[worst]) * margin, SAFE_REMOTENESS)
        limit, margin = remoteness[worst] / 2, 0.5
    return SAFE_REMOTENESS
