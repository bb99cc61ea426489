"""Laplace bands: exact for one shot, and shared between similar shots behind a check."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.model import Model, State, single
from thzinv_cli.inference.optimise import Mode
from thzinv_cli.kernel.call import Packed, call
from thzinv_cli.kernel.matrix import Matrix

CHECKED_OUTPUTS, SPARE_PATTERNS = 48, 6
# Patterns below this share of the strongest are left by single precision.
ROUNDING = 1e-5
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
        self.precision, splits = precision, outputs.splits
        self.fitted = fitted_parameters(self.root, model.precision(precision))
        whitened = self.root[:, : model.rank] @ outputs.of(model.basis).T
        spread = outputs.spread(whitened)
        self.variance = spread.variance
        variance = np.r_[spread.variance, spread.real, spread.imag].astype(np.float32)
        correlation = (spread.cross / np.sqrt(spread.real * spread.imag + 1e-300)).astype(np.float32)

        response = self.root.T @ whitened / np.sqrt(np.sum(whitened**2, axis=0) + 1e-300)
        field, probe = np.split(response := single(response), [model.rank])
        parts = np.array([*(single(model.maps[:2]) @ field), single(model.modes) @ probe])
        seen = single(typical.jacobian) @ response
        # One more column for each frequency: the change in the covariance of the real and the imaginary part.
        (_, real_part, imag_part), (_, real, imag) = (np.split(each, splits, axis=-1) for each in (parts, seen))
        first = np.dstack([2 * parts * seen, real_part * imag + imag_part * real])
        _, real, imag = np.split(field, splits, axis=1)
        by_prior = single(np.hstack([field**2, real * imag]).sum(axis=0))
        checked = np.linspace(0, response.shape[1] - 1, CHECKED_OUTPUTS).astype(int)
        pairs = combinations_with_replacement(range(3), 2)
        second = np.vstack([parts[i][:, checked] * parts[j][:, checked] * (1 + (i != j)) for i, j in pairs])
        # The factors of the real map, the imaginary map and the probe's modes in the whitened Jacobian.
        scales = single(np.r_[(2 * state.fields[0, :2] * state.probe * weight).ravel(), weight * state.power[0]])
        self._widths = splits[0], *[len(correlation)] * 3
        matrices = (_factors(each.reshape(-1, each.shape[-1]), model.rank) for each in (first, second))
        self._packed = Packed(scales, *self._widths[:2], *matrices, by_prior, variance, correlation)

    def spread(self, state: State, weight: np.ndarray, precision: np.ndarray) -> tuple[Spread, np.ndarray]:
        """The spread of each shot, and its remoteness from the typical one: infinite where the spread is of no use."""
        shift = precision - self.precision
        arguments = [weight, state.probe, state.fields, shift[:, None], self._packed]
        *parts, largest, second = call("shared_spread", len(weight), arguments, *self._widths, 1, 1)
        usable = largest[:, 0] < LARGEST_CORRECTION
        return Spread(*parts), np.where(usable, second[:, 0] + (shift / self.precision) ** 2, np.inf)


def _factors(changes: np.ndarray, rank: int) -> Packed:
    """One or two matrices whose product is `changes` (n, outputs), whichever is quicker to apply.

    The outputs are made of `rank` waveforms, so their variances are made of those waveforms' products. That allows
    rank·(rank + 1)/2 patterns, and since the products have only twice the band, hardly more than 4·rank matter.
    """
    count = min(rank * (rank + 1) // 2, 4 * rank) + SPARE_PATTERNS
    if 2 * count * sum(changes.shape) > changes.size:
        return Packed(1, Matrix(changes))
    trials = np.random.default_rng(0).standard_normal((changes.shape[1], count), np.float32)
    basis = np.linalg.qr(changes @ trials)[0]
    mixing, sizes, patterns = svd(basis.T @ changes)
    kept = sizes >= ROUNDING * sizes[0]
    return Packed(2, Matrix(basis @ mixing[:, kept]), Matrix(sizes[kept, None] * patterns[kept]))


def agree(shared: Spread, exact: Spread) -> bool:
    one, other = (np.concatenate(each.parts[:3], axis=-1) for each in (shared, exact))
    return np.allclose(one, other, rtol=2 * AUDIT_TOLERANCE, atol=1e-20)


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
