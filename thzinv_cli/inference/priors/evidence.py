"""The marginal likelihood of linear data, as a function of the prior's envelopes and sizes.

The unknowns are a waveform and some extras, such as changes of the probe. The waveform is a sum of stationary kernels,
one per band of frequency, under smooth envelopes. The extras are a sum of parts of known shape and unknown size.
The data are carried back to the unknowns as least-squares estimates, to whose noise a prior covariance simply adds.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import expit, softmax

from thzinv_cli.inference.model import single
from thzinv_cli.inference.priors.envelopes import Envelopes

# The precision of what the data do not see: a noise far above any modulation or change of the probe, but finite.
UNSEEN_PRECISION = 0.1
# No size grows beyond so many times the usual, so that a search cannot overflow.
LARGEST_SIZE = 1e4
# The values of a standard normal parameter over which it is averaged.
NORMALS = np.linspace(-4, 4, 801)

Tie = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From standard normals (P,) to the parts' log sizes in units of their spreads, and the slopes (P, P) of those."""


def _untied(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return parameters, np.eye(len(parameters))


@dataclass(frozen=True)
class Part:
    """A `covariance` (E, E) of the extras at its usual size. The size's logarithm has the prior `spread`.

    The size levels off at `largest` times the usual.
    """

    covariance: np.ndarray
    spread: float
    largest: float = LARGEST_SIZE

    def among(self, before: int, after: int) -> "Part":
        """With so many other extras on either side."""
        return replace(self, covariance=np.pad(self.covariance, (before, after)))


@dataclass(frozen=True)
class Estimates:
    """Independent `draws` (k, N) of the unknowns, each measured with the covariance `noise` (N, N)."""

    draws: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, precision: np.ndarray, gradients: np.ndarray) -> "Estimates":
        """From the normal equations: JᵀJ (N, N), and Jᵀy (k, N)."""
        values, vectors = np.linalg.eigh(precision)
        noise = vectors / (np.maximum(values, 0) + max(UNSEEN_PRECISION, 1e-11 * values[-1])) @ vectors.T
        return cls(gradients @ noise, noise)


@dataclass(frozen=True)
class Best:
    """The most probable `parameters`, and the negative log-posterior there."""

    parameters: np.ndarray
    value: float


class Evidence:
    """The negative log-posterior of standard normal parameters: those of the `envelopes`, then a size for each part.

    A model may leave out the waveform or some parts. Their parameters remain, and follow their prior.
    """

    def __init__(self, estimates: Estimates, envelopes: Envelopes, parts: Sequence[Part], tie: Tie = _untied):
        self.estimates, self.envelopes, self.tie = estimates, envelopes, tie
        self.times, self.size = envelopes.kernels.shape[1], envelopes.size + len(parts)
        self.count, extras = len(estimates.draws), len(estimates.noise) - self.times
        self.shapes = np.array([part.covariance for part in parts]).reshape(len(parts), extras, extras)
        self.spreads = np.array([part.spread for part in parts])
        self.largest = np.array([part.largest for part in parts])
        self.has_waveform, self.has_part = True, np.ones(len(parts), bool)

    def only(self, *, waveform: bool = True, parts: np.ndarray | None = None) -> "Evidence":
        other = copy(self)
        other.has_waveform, other.has_part = waveform, self.has_part if parts is None else parts
        return other

    def given(self, estimates: Estimates) -> "Evidence":
        other = copy(self)
        other.estimates, other.count = estimates, len(estimates.draws)
        return other

    def sizes(self, parameters: np.ndarray) -> np.ndarray:
        """Of each part, in units of its usual size."""
        return self._sizes(parameters)[0]

    def _sizes(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And the slopes (P, P) of their logarithms."""
        tied, slopes = self.tie(parameters[self.envelopes.size :])
        sizes = self.has_part * self.largest * np.sqrt(expit(2 * (self.spreads * tied - np.log(self.largest))))
        return sizes, (self.spreads * (1 - (sizes / self.largest) ** 2))[:, None] * slopes

    def prior(self, parameters: np.ndarray) -> np.ndarray:
        """The covariance (N, N) of the unknowns."""
        return self._added(np.zeros_like(self.estimates.noise), *self._pieces(parameters)[:2])

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        bands, variances, size_slopes = self._pieces(parameters)
        inverse, log_det = self._inverse(bands, variances)
        pulls = self.estimates.draws @ inverse
        value = np.vdot(pulls, self.estimates.draws) + self.count * log_det + parameters @ parameters
        field, extra = slice(self.times), slice(self.times, None)
        by_field, by_extra = (self.count * inverse[at, at] - pulls[:, at].T @ pulls[:, at] for at in (field, extra))
        by_size = variances * np.tensordot(self.shapes, by_extra) @ size_slopes
        by_envelope = np.tensordot(np.vecdot(bands, by_field), self.envelopes.slopes[: len(bands)])
        return 0.5 * float(value), np.r_[by_envelope, by_size] + parameters

    def curvature(self, parameters: np.ndarray) -> np.ndarray:
        """The expected Hessian (P, P): the prior's, plus the Fisher information ½ tr(K⁻¹ ∂K K⁻¹ ∂K) of each draw.

        It only shapes the steps of a search, so single precision serves for the waveform's part. Rounding can then
        make the information negative in some directions, which are left with the prior's.
        """
        bands, variances, size_slopes = self._pieces(parameters)
        inverse, _ = self._inverse(bands, variances)
        field, extra, slopes = slice(self.times), slice(self.times, None), self.envelopes.slopes
        parts = np.tensordot(size_slopes.T * variances, self.shapes, 1)
        pulled, pulled_parts = bands @ inverse[field, field], parts @ inverse[extra, extra]
        felt = inverse[field, extra] @ parts @ inverse[extra, field]
        across = 2 * np.tensordot(slopes[: len(bands)], np.einsum("kij,pij->kip", bands, felt), ((0, 1), (0, 1)))
        among = _among_envelopes(bands, pulled, inverse[field, field], slopes)
        fisher = np.block([[among, across], [across.T, 2 * np.einsum("pij,qji->pq", pulled_parts, pulled_parts)]])
        values, vectors = np.linalg.eigh((fisher + fisher.T) / 2)
        return vectors * (1 + self.count * np.maximum(values, 0)) @ vectors.T

    def best(self, start: np.ndarray | None = None, *, iterations: int = 60, slope: float = 0.05) -> Best:
        """The search ends where no `slope` is steeper than this."""
        options = {"maxiter": iterations, "maxfun": iterations + 20, "maxcor": 40, "ftol": 0, "gtol": slope}
        start = np.zeros(self.size) if start is None else start
        if self.times and not self.has_waveform:
            sizes = start[self.envelopes.size :]
            sizes = self._of_extras().best(sizes, iterations=iterations).parameters if len(sizes) else sizes
            parameters = np.r_[np.zeros(self.envelopes.size), sizes]
            return Best(parameters, self(parameters)[0])
        result = minimize(self, start, jac=True, method="L-BFGS-B", options=options)
        return Best(result.x, float(result.fun))

    def mode(self, start: np.ndarray | None = None, *, iterations: int) -> Best:
        """The `best`, found so closely that draws which start from it do not depend on rounding."""
        return self.best(start, iterations=iterations, slope=1e-4)

    def centred(self, parameters: np.ndarray, parts: int) -> np.ndarray:
        """With the log sizes of the first so many `parts`, which must be untied, at their means given the others.

        A size that the data barely show has a broad mode at its usual value, and often a narrow one far above it.
        Which of those a search finds is luck.
        """
        bands, variances, _ = self._pieces(parameters)
        inverse, centred = self._inverse(bands, variances)[0], parameters.copy()
        for part, shape in enumerate(self.shapes[:parts]):
            own = np.flatnonzero(np.diag(shape))
            columns, root = inverse[:, self.times + own], np.linalg.cholesky(shape[np.ix_(own, own)])
            seen, vectors = np.linalg.eigh(root.T @ columns[self.times + own] @ root)
            power = np.sum((self.estimates.draws @ columns @ root @ vectors) ** 2, axis=0)
            more = np.exp(2 * self.spreads[part] * NORMALS[:, None]) - variances[part]
            grown = np.maximum(1 + more * seen, np.finfo(float).eps)
            log_odds = np.sum(more * power / grown - self.count * np.log(grown), axis=1) - NORMALS**2
            centred[self.envelopes.size + part] = softmax(log_odds / 2) @ NORMALS
        return centred

    def _of_extras(self) -> "Evidence":
        """The same but for a constant where the waveform is known to be zero, and far smaller."""
        field, extra, draws, noise = (
            slice(self.times),
            slice(self.times, None),
            self.estimates.draws,
            self.estimates.noise,
        )
        gain = np.linalg.solve(noise[field, field], noise[field, extra])
        other = copy(self)
        other.estimates = Estimates(
            draws[:, extra] - draws[:, field] @ gain, noise[extra, extra] - noise[extra, field] @ gain
        )
        other.envelopes, other.times, other.size = Envelopes.none(), 0, len(self.spreads)
        return other

    def _pieces(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariances of the bands (K, T, T), the factors (P,) on those of the parts, and their sizes' slopes."""
        envelopes = self.envelopes
        bands = envelopes.covariances(parameters[: envelopes.size]) if self.has_waveform else envelopes.kernels[:0]
        sizes, slopes = self._sizes(parameters)
        return bands, sizes**2, slopes

    def _added(self, whole: np.ndarray, bands: np.ndarray, variances: np.ndarray) -> np.ndarray:
        whole[: self.times, : self.times] += np.tensordot(np.ones(len(bands)), bands, 1)
        whole[self.times :, self.times :] += np.tensordot(variances, self.shapes, 1)
        return whole

    def _inverse(self, bands: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, float]:
        return _invert(self._added(self.estimates.noise.copy(), bands, variances))


def _among_envelopes(bands: np.ndarray, pulled: np.ndarray, inverse: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Twice the block triangle of the envelopes' Fisher information, whose symmetric part is the whole."""
    unit = np.sqrt(np.diag(inverse))
    bands, inverse = single(bands * np.outer(unit, unit)), single(inverse / np.outer(unit, unit))
    pulled, slopes = single(pulled * np.outer(unit, 1 / unit)), single(slopes)
    among = np.zeros((slopes.shape[2],) * 2)
    for one, left in enumerate(pulled):
        blocks = left * pulled[one:].mT + left @ bands[one:] * inverse
        blocks[1:] *= 2
        among += slopes[one].T @ np.sum(single(blocks) @ slopes[one : len(bands)], axis=0, dtype=float)
    return among


def posterior(prior: np.ndarray, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's mean (k, N) under the covariance `prior`, and the covariance (N, N) about it."""
    gain = np.linalg.solve(prior + estimates.noise, prior)
    covariance = estimates.noise @ gain
    return estimates.draws @ gain, (covariance + covariance.T) / 2


def _invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """And the log determinant. LAPACK works in place on the transpose, which is the same matrix."""
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite")
    log_det = 2 * float(np.log(np.diag(root)).sum())
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    inverse = lower.T + lower
    np.fill_diagonal(inverse, np.diag(lower))
    return inverse, log_det
