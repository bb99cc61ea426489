"""Judging each shot against the probe of its own moment, as the references around it show that."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.instrument import Readout, Shots
from thzinv_cli.inference.probe.wander import Series, Wander

NEIGHBOURS = 24
# A faulty reference is moved this far away in time, where it says nothing.
NEVER = 1e15
# The usual variance of a shot's amount of what the run has in common, whose mean is 1.
FADING_VARIANCE = 0.1


@dataclass(frozen=True)
class Neighbours:
    """For S shots: the `rows` (S, n) of the nearest references, and the `lags` (S, n) from each shot to them."""

    rows: np.ndarray
    lags: np.ndarray

    @classmethod
    def of(cls, shot_times: np.ndarray, reference_times: np.ndarray) -> "Neighbours":
        count = min(NEIGHBOURS, len(reference_times))
        first = np.clip(np.searchsorted(reference_times, shot_times) - count // 2, 0, len(reference_times) - count)
        rows = first[:, None] + np.arange(count)
        return cls(rows, reference_times[rows] - shot_times[:, None])


def measure_weights(readout: Readout, references: Shots) -> np.ndarray:
    """The mode weights (n, M) of THz-blocked records, by least squares."""
    weight = readout.reference_variance**-0.5
    return (references.ratio - 1) * (references.weight > 0) * weight @ unmixing(readout.modes * weight[:, None]).T


def weights_beside_the_mean(readout: Readout, shots: Shots) -> np.ndarray:
    """The same for `shots` that may hold a field, less what goes with each one's amount of their mean change.

    That amount is measured where the modes do not reach. Otherwise a pulse that fades would pass for a wander.
    """
    weight = readout.reference_variance**-0.5
    changes, modes = (shots.ratio - 1) * (shots.weight > 0) * weight, readout.modes * weight[:, None]
    mean, unmix = changes.mean(axis=0), unmixing(modes)
    beyond = mean - modes @ unmix @ mean
    amounts = (changes - mean) @ beyond / (beyond @ beyond + 1 / FADING_VARIANCE)
    return (changes - np.outer(amounts, mean)) @ unmix.T


def unmixing(modes: np.ndarray) -> np.ndarray:
    """(M, B) for noise-weighted `modes` (B, M). The slight damping only matters for modes that the bins cannot see."""
    return np.linalg.solve(modes.T @ modes + 0.01 * np.eye(modes.shape[1]), modes.T)


def kriging(wander: Wander, lags: np.ndarray) -> np.ndarray:
    """The best linear factors (S, n, M) for predicting each mode's weight from references at `lags` (S, n)."""
    patterns, which = np.unique(lags, axis=0, return_inverse=True)
    among = np.moveaxis(wander.covariance(patterns[:, :, None] - patterns[:, None]), -1, 1)
    among = among + wander.white[:, None, None] * np.eye(lags.shape[1])
    return np.linalg.solve(among, wander.covariance(patterns).mT[..., None])[..., 0].mT[which.ravel()]


@dataclass(frozen=True)
class Follower:
    """`wander` predicts a shot's probe. What is left of each mode's standard deviation is the share `left` (M,)."""

    wander: Wander
    left: np.ndarray

    @classmethod
    def of(cls, wander: Wander, neighbours: Neighbours, references: Series) -> "Follower":
        """For shots with such `neighbours`."""
        factors = kriging(wander, neighbours.lags)
        slow = wander.slow.sum(axis=0) - np.sum(factors * wander.covariance(neighbours.lags), axis=1).mean(axis=0)
        # A mode's own variance is 1. What the series has beyond that is the noise of measuring it.
        jitter = np.maximum(1 - references.weights.var(axis=0) + wander.white, np.minimum(0.2 * wander.white, 1))
        return cls(wander, np.sqrt(jitter + np.maximum(slow, 0)))

    def narrowed(self, readout: Readout) -> Readout:
        return replace(readout, modes=readout.modes * self.left)

    def corrected(
        self, readout: Readout, shots: Shots, neighbours: Neighbours, read: Callable[[np.ndarray], Shots]
    ) -> Shots:
        """`shots` over the probe predicted for each. `readout` is the narrowed one, and `read` gets references."""
        whole = replace(readout, modes=readout.modes / self.left)
        needed, where = np.unique(neighbours.rows, return_inverse=True)
        references, where = read(needed), where.reshape(neighbours.rows.shape)
        lags = np.where(references.status[where] == 0, neighbours.lags, NEVER)
        weights = np.sum(kriging(self.wander, lags) * measure_weights(whole, references)[where], axis=1)
        probe = np.maximum(1 + weights @ whole.modes.T, 0.2)
        return replace(shots, ratio=shots.ratio / probe, weight=shots.weight * probe)
