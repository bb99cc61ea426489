"""The family of waveforms: octave bands of frequency, each under a smooth envelope in time."""

from dataclasses import dataclass

import numpy as np

BAND_WIDTH = 0.4
# The usual size of the envelopes, as shares of a signal's rms: for a run's waveform, and for a shot's own part.
COMMON_LEVEL, OWN_LEVEL = 0.1, 0.02
# Spreads of the hyperprior, in e-folds of amplitude.
OVERALL_SPREAD, BAND_SPREAD, SHARED_CURVE_SPREAD, OWN_CURVE_SPREAD = 2.0, 1.2, 2.2, 0.8
# The baseline's correlation length as a share of the window, its least usual size over the level, and its spread.
BASELINE_LENGTH, LEAST_BASELINE, BASELINE_SPREAD = 0.3, 0.1, 0.7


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


@dataclass(frozen=True)
class Envelopes:
    """Log-envelopes (K, T) of the bands' `kernels`, as log `level` + `slopes` (K, T, P) · standard normal parameters.

    A log-envelope is a level for its band, a curve shared by all bands, and a curve of the band's own. The curves are
    Ornstein–Uhlenbeck processes, which allow a pulse's sudden onset as well as its slow decay. A slow band follows the
    shared curve only as closely as its period allows, so that it keeps room for the long tails of a short pulse.
    """

    level: float
    kernels: np.ndarray
    slopes: np.ndarray

    @classmethod
    def none(cls) -> "Envelopes":
        return cls(1.0, np.empty((0, 0, 0)), np.empty((0, 0, 0)))

    @classmethod
    def over(cls, time_ps: np.ndarray, centres_thz: np.ndarray, *, level: float) -> "Envelopes":
        bands, period = np.arange(len(centres_thz)), 3 / centres_thz[-1]
        levels = np.linalg.cholesky(OVERALL_SPREAD**2 + BAND_SPREAD**2 * np.exp(-np.abs(bands[:, None] - bands) / 3))
        shared = SHARED_CURVE_SPREAD * _curves(time_ps, spacing=period / 3, memory=4 * period)
        parts = [
            np.repeat(levels[:, None], len(time_ps), axis=1),
            np.array([_blur(time_ps, time_ps, 0.15 / centre) @ shared for centre in centres_thz]),
        ]
        for band, centre in enumerate(centres_thz):
            curves = _curves(time_ps, spacing=max(0.5 / centre, period / 3), memory=4 / centre)
            parts.append(OWN_CURVE_SPREAD * (bands == band)[:, None, None] * curves)
        slopes = np.concatenate(parts, axis=2)
        return cls(level, band_kernels(time_ps, centres_thz), slopes * (np.abs(slopes) > 1e-12))

    def with_baseline(self, time_ps: np.ndarray, usual: float) -> "Envelopes":
        """With a last band of the `usual` size, which fills the window evenly and barely changes across it.

        Envelopes favour a quiet stretch, and a drift can nearly always be found that flattens one. The baseline keeps
        room for the slow field that would be lost so.
        """
        kernel = np.exp(-0.5 * ((time_ps[:, None] - time_ps) / (BASELINE_LENGTH * np.ptp(time_ps))) ** 2)
        kernel *= LEAST_BASELINE**2 + (usual / self.level) ** 2
        slopes = np.pad(self.slopes, ((0, 1), (0, 0), (0, 1)))
        slopes[-1, :, -1] = BASELINE_SPREAD
        return Envelopes(self.level, np.concatenate([self.kernels, kernel[None]]), slopes)

    @property
    def size(self) -> int:
        return self.slopes.shape[2]

    def at(self, parameters: np.ndarray) -> np.ndarray:
        """The envelopes (K, T). No modulation exceeds 1, and that bound keeps a search from overflowing."""
        return np.exp(np.minimum(self.slopes @ parameters + np.log(self.level), 0))

    def covariances(self, parameters: np.ndarray) -> np.ndarray:
        """(K, T, T): each band's part of the covariance."""
        envelopes = self.at(parameters)
        parts = self.kernels * envelopes[:, :, None]
        parts *= envelopes[:, None]
        return parts


def _blur(time_ps: np.ndarray, knots: np.ndarray, width: float) -> np.ndarray:
    weights = np.exp(-np.minimum(((time_ps[:, None] - knots) / width) ** 2, 60))
    return weights / weights.sum(axis=1, keepdims=True)


def _curves(time_ps: np.ndarray, *, spacing: float, memory: float) -> np.ndarray:
    """(T, knots): a unit Ornstein–Uhlenbeck process on knots, smoothed between them."""
    knots = np.linspace(time_ps[0], time_ps[-1], int(np.clip(np.ptp(time_ps) / spacing, 2, 150)) + 1)
    root = np.linalg.cholesky(np.exp(-np.abs(knots[:, None] - knots) / memory))
    return _blur(time_ps, knots, 0.85 * (knots[1] - knots[0])) @ root
