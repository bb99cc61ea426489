"""The family that the learned prior comes from: octave bands of frequency, each under a smooth envelope in time."""

import numpy as np

BAND_WIDTH = 0.4
# Spreads of the hyperprior, in e-folds of amplitude.
OVERALL_SPREAD, BAND_SPREAD, SHARED_CURVE_SPREAD, OWN_CURVE_SPREAD = 2.0, 1.2, 2.2, 0.8


def band_centres(top_thz: float, window_ps: float) -> np.ndarray:
    """Octaves down from `top_thz` to about one cycle per window."""
    return top_thz / 2.0 ** np.arange(max(int(np.log2(top_thz * window_ps)), 1), -1, -1)


def band_kernels(time_ps: np.ndarray, centres_thz: np.ndarray) -> np.ndarray:
    """(K, T, T): a low-pass kernel, then Gaussian bands about the other centres."""
    lag = time_ps[:, None] - time_ps
    kernels = np.exp(-np.minimum(2 * (np.pi * BAND_WIDTH * centres_thz[:, None, None] * lag) ** 2, 60))
    kernels[1:] *= np.cos(2 * np.pi * centres_thz[1:, None, None] * lag)
    return kernels


def covariance(kernels: np.ndarray, envelopes: np.ndarray) -> np.ndarray:
    """Σ_k e_k(t) K_k(t, t') e_k(t') for `envelopes` (K, T)."""
    total = np.zeros(kernels.shape[1:])
    for kernel, envelope in zip(kernels, envelopes, strict=True):
        total += kernel * np.outer(envelope, envelope)
    return total


class Envelopes:
    """The linear map from standard normal parameters to log-envelopes (2, K, T): common, then own.

    A log-envelope is a level for its band, a curve shared by all bands, and a curve of the band's own. The curves are
    Ornstein–Uhlenbeck processes, which allow a pulse's sudden onset as well as its slow decay. A slow band follows the
    shared curve only as closely as its period allows, so that it keeps room for the long tails of a short pulse.
    """

    def __init__(self, time_ps: np.ndarray, centres_thz: np.ndarray, *, level: float):
        self.level, period = level, 3 / centres_thz[-1]
        distance = np.abs(np.subtract.outer(*[np.arange(len(centres_thz))] * 2))
        self.levels = np.linalg.cholesky(OVERALL_SPREAD**2 + BAND_SPREAD**2 * np.exp(-distance / 3))
        shared = SHARED_CURVE_SPREAD * _curves(time_ps, spacing=period / 3, memory=4 * period)
        self.shared = np.array([_blur(time_ps, time_ps, 0.15 / centre) @ shared for centre in centres_thz])
        self.own = [
            OWN_CURVE_SPREAD * _curves(time_ps, spacing=max(0.5 / centre, period / 3), memory=4 / centre)
            for centre in centres_thz
        ]
        self.splits = np.cumsum([len(centres_thz), shared.shape[1], *(curve.shape[1] for curve in self.own)])
        self.size = 2 * int(self.splits[-1])

    def logs(self, parameters: np.ndarray) -> np.ndarray:
        levels, shared, *own = np.split(parameters.reshape(2, -1), self.splits[:-1], axis=1)
        curves = np.stack([part @ curve.T for part, curve in zip(own, self.own, strict=True)], axis=1)
        logs = curves + (levels @ self.levels.T)[..., None] + (self.shared @ shared.T).transpose(2, 0, 1)
        return logs + np.log(self.level * np.array([1, 0.2]))[:, None, None]

    def pull_back(self, slope: np.ndarray) -> np.ndarray:
        """A gradient with respect to the log-envelopes, as one with respect to the parameters."""
        own = [slope[:, band] @ curve for band, curve in enumerate(self.own)]
        return np.hstack([slope.sum(axis=2) @ self.levels, np.tensordot(slope, self.shared), *own]).ravel()


def _blur(time_ps: np.ndarray, knots: np.ndarray, width: float) -> np.ndarray:
    weights = np.exp(-np.minimum(((time_ps[:, None] - knots) / width) ** 2, 60))
    return weights / weights.sum(axis=1, keepdims=True)


def _curves(time_ps: np.ndarray, *, spacing: float, memory: float) -> np.ndarray:
    """(T, knots): a unit Ornstein–Uhlenbeck process on knots, smoothed between them."""
    knots = np.linspace(time_ps[0], time_ps[-1], int(np.clip(np.ptp(time_ps) / spacing, 2, 150)) + 1)
    root = np.linalg.cholesky(np.exp(-np.abs(knots[:, None] - knots) / memory))
    return _blur(time_ps, knots, 0.85 * (knots[1] - knots[0])) @ root
