"""How the probe wanders in time.

Each mode's weight is white jitter plus Ornstein–Uhlenbeck processes with memories from two records to far beyond the
run, where they act as a random walk. Times count records.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# The wander's variance within the records, as a share of the mode's, is log-uniform on this grid.
SIZES = np.geomspace(0.002, 4, 14)
# Besides a single memory there may be all of them, with variances that go as these powers of the memory.
POWERS = (0.0, 0.5)
# Before any record is seen: the chance that the probe wanders at all, and then that a given mode does.
WANDERS, MODE_WANDERS = 0.5, 0.5
# Whatever moves one mode mostly moves others. The share of modes that wander alike is one of these, at even odds.
ALIKE = np.array([0.0, 0.5, 0.9])
# Such modes have one memory, and sizes whose logarithms differ from the common one by this much.
SIZE_SPREAD = 0.8
FEWEST_RECORDS = 8


@dataclass(frozen=True)
class Series:
    """Mode `weights` (n, M) measured at rising `times` (n,)."""

    times: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Wander:
    """Per mode: the variance `white` (M,) of one measured weight, and `slow` (K, M) for each of `memories` (K,).

    These are posterior means for a probe that wanders, as every laser does at some level: what the records cannot
    exclude is allowed for. `chance` is the probability of that against a probe that is perfectly steady.
    """

    memories: np.ndarray
    slow: np.ndarray
    white: np.ndarray
    chance: float

    @property
    def seen(self) -> bool:
        return self.chance > 0.5

    def covariance(self, lags: np.ndarray) -> np.ndarray:
        """Of the slow part: (..., M) for `lags` (...)."""
        return np.exp(-np.abs(lags)[..., None] / self.memories) @ self.slow

    def variance_of_sum(self, times: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Of the slow part (M,) of Σ factors·w, for distinct rising `times` (n,) and `factors` (n,) or (n, M)."""
        factors = factors.reshape(len(times), -1)
        carried, total = np.zeros((2, len(self.memories), factors.shape[1]))
        for decay, factor in zip(
            np.exp(-np.diff(times, prepend=times[0])[:, None] / self.memories), factors, strict=True
        ):
            carried *= decay[:, None]
            total += factor * (2 * carried + factor)
            carried += factor
        return np.maximum(np.sum(total * self.slow, axis=0), 0)

    def variance_of_subsets(self, times: np.ndarray, members: Sequence[np.ndarray]) -> np.ndarray:
        """Of the slow part (G, M) of the mean over each of `members`, rising indices of `times`, less that over all."""
        scaled = (times - times[0]) / self.memories[:, None]
        to_all = _decayed_counts(scaled) / len(times)
        units = [
            _decayed_counts(scaled[:, rows]).mean(axis=1) / len(rows) - 2 * to_all[:, rows].mean(axis=1)
            for rows in members
        ]
        return np.maximum(np.array(units) + to_all.mean(axis=1), 0) @ self.slow


def _decayed_counts(times: np.ndarray) -> np.ndarray:
    """Σ_j exp(−|t_i − t_j|) for each t_i in rising `times` (K, n)."""
    earlier = np.exp(np.logaddexp.accumulate(times, axis=1) - times)
    later = np.exp(np.logaddexp.accumulate(-times[:, ::-1], axis=1)[:, ::-1] + times)
    return earlier + later - 1


def fit_wander(series: Sequence[Series], span: float) -> Wander:
    """From the references' series, and perhaps the shots', of an experiment that lasts `span` records.

    Cosine coefficients of such processes are all but independent. Each series has its own mean and white noise.
    """
    memories = 2.0 * 3.0 ** np.arange(int(np.ceil(np.log(4 * span) / np.log(3))) + 1)
    usable = [each for each in series if len(each.times) >= FEWEST_RECORDS]
    if not usable:
        modes = series[0].weights.shape[1]
        return Wander(memories, np.zeros((len(memories), modes)), np.ones(modes), WANDERS)
    spectra = [_spectra(each, memories) for each in usable]
    shapes = np.vstack([np.eye(len(memories)), *(memories**power for power in POWERS)])
    # A size is the variance that a shape shows within the series that it fills most.
    shapes /= np.max([shapes @ units.mean(axis=1) for units, _ in spectra], axis=0)[:, None]
    candidates = np.vstack([np.zeros(len(memories)), (SIZES[:, None, None] * shapes).reshape(-1, len(memories))])
    fits = [_log_likelihood(candidates @ units, power) for units, power in spectra]
    log = np.sum([fit for fit, _ in fits], axis=0)

    posterior, evidence = _over_modes(log, _priors(len(shapes)))
    log_odds = evidence - log[0].sum() + np.log(WANDERS / (1 - WANDERS))
    chance = float(np.exp(-np.logaddexp(0, -log_odds)))
    return Wander(memories, candidates.T @ posterior, np.sum(fits[0][1] * posterior, axis=0), chance)


def _priors(shapes: int) -> np.ndarray:
    """(H, G): a mode's chances of no wander and of each size and shape, under H equally likely kinds of probe."""
    near = np.exp(-0.5 * (np.log(SIZES[:, None] / SIZES) / SIZE_SPREAD) ** 2)
    common = np.pad(np.kron(near / near.sum(axis=1, keepdims=True), np.eye(shapes)), ((0, 0), (1, 0)))
    alone = np.r_[1 - MODE_WANDERS, np.full(len(common), MODE_WANDERS / len(common))]
    return np.vstack([share * common + (1 - share) * alone for share in ALIKE])


def _over_modes(log: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, float]:
    """The posterior (G, M) and the log evidence, for modes with the `log` likelihoods (G, M) and one of `priors`."""
    likelihood = np.exp(log - log.max(axis=0))
    each = priors @ likelihood
    whole = np.log(each).sum(axis=1)
    total = np.logaddexp.reduce(whole)
    posterior = likelihood * (priors.T @ (np.exp(whole - total)[:, None] / each))
    return posterior, float(total - np.log(len(priors)) + log.max(axis=0).sum())


def cosines(count: int) -> np.ndarray:
    """(count − 1, count): orthonormal, from the slowest to the fastest, without the constant."""
    return np.sqrt(2 / count) * np.cos(np.pi * np.arange(1, count)[:, None] * (np.arange(count) + 0.5) / count)


def _spectra(series: Series, memories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance (K, bands) of cosine coefficients under each memory, and the measured (M, n − 1) squares."""
    basis = cosines(len(series.times))
    carried, units = np.zeros((2, len(memories), len(basis)))
    decays = np.exp(-np.diff(series.times, prepend=series.times[0])[:, None] / memories)
    for decay, column in zip(decays, basis.T, strict=True):
        carried *= decay[:, None]
        units += column * (2 * carried + column)
        carried += column
    return np.maximum(units, 0), (basis @ series.weights).T ** 2


def _log_likelihood(slow: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of `power` (M, n) under each candidate's `slow` (G, n) variances, and the white variance that fits: (G, M)."""
    starts = np.unique(np.geomspace(1, power.shape[1], 40, endpoint=False).astype(int)) - 1
    counts = np.diff(starts, append=power.shape[1])
    slow, power = (np.add.reduceat(each, starts, axis=1) / counts for each in (slow, power))
    slow, least = slow[:, None], 1e-3 * (power @ counts / counts.sum())[:, None] + 1e-12
    white = np.broadcast_to(1e3 * least, (len(slow), len(power), 1))
    for _ in range(6):
        weight = counts / (white + slow) ** 2
        white = np.maximum(np.sum(weight * (power - slow), axis=2, keepdims=True) / weight.sum(2, keepdims=True), least)
    return -0.5 * (np.log(white + slow) + power / (white + slow)) @ counts, white[..., 0]
