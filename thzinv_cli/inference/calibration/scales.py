"""Letting the evidence say how much freedom each group of unknowns gets.

A group's unknowns are Gaussian with one scale, whose logarithm is uniform between two limits. Under the linearised
model the posterior of one scale, given the others, is a one-dimensional integral. The group then gets the scale that
leaves it as uncertain as it is with the scale integrated out. Unlike the most probable scale, this
is never zero: a fault too small to be seen stays in the errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

TRIAL_SCALES = 80
SWEEPS = 2


@dataclass(frozen=True)
class Group:
    """The unknowns `rows`, whose common standard deviation lies between `low` and `high`."""

    rows: np.ndarray
    low: float
    high: float


@dataclass(frozen=True)
class Belief:
    """A Gaussian posterior, and the prior's standard deviations `scales` (N,) behind it."""

    mean: np.ndarray
    covariance: np.ndarray
    scales: np.ndarray

    @property
    def determined(self) -> np.ndarray:
        """For each unknown, the share of its prior variance that the data removed."""
        return 1 - np.diag(self.covariance) / self.scales**2


def infer(information: np.ndarray, pull: np.ndarray, scales: np.ndarray, groups: Sequence[Group] = ()) -> Belief:
    """The posterior under the likelihood exp(pull·x − x·information·x / 2), with the `groups`' scales set anew."""
    belief, scales = _posterior(information, pull, scales), scales.copy()
    mean, covariance = belief.mean, belief.covariance
    adapting = [group for group in groups if group.low < group.high]
    for group in adapting * SWEEPS:
        rows, old = group.rows, scales[group.rows[0]]
        variances, axes, strengths, pulls = _seen(Belief(mean, covariance, scales), rows)
        scales[rows] = new = _matched_scale(strengths, pulls, group)
        change = new**-2 - old**-2
        gain = covariance[:, rows] @ (axes * (change / (1 + change * variances)) @ axes.T)
        mean = mean - gain @ mean[rows]
        covariance -= gain @ covariance[rows]
    # Afresh, since the updates gather rounding errors.
    return _posterior(information, pull, scales) if adapting else belief


def cost_of_scales(belief: Belief, groups: Sequence[Group]) -> float:
    """What −log evidence gains if each group's scale is integrated out, in place of being the `belief`'s."""
    cost = 0.0
    for group in (group for group in groups if group.low < group.high):
        trials = np.r_[belief.scales[group.rows[0]], np.geomspace(group.low, group.high, TRIAL_SCALES)]
        *_, strengths, pulls = _seen(belief, group.rows)
        own, *others = _log_evidence(strengths, pulls, trials[:, None])
        cost += own - np.logaddexp.reduce(others) + np.log(TRIAL_SCALES)
    return cost


def towards_zero(belief: Belief, row: int, low: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean if the unknown `row` had any scale from `low` to its own, and a covariance about that mean.

    The estimate so falls back to zero unless the data object, while the errors still cover all that the data allow.
    """
    variance, high = belief.covariance[row, row], belief.scales[row]
    strength, pull = max(1 / variance - high**-2, 0), belief.mean[row] / variance
    trials, weights = _scale_posterior(np.array([strength]), np.array([pull]), low, high)
    shrunk = weights @ (pull / (strength + trials[:, 0] ** -2))
    move = belief.covariance[row] / variance * (shrunk - belief.mean[row])
    return belief.mean + move, belief.covariance + np.outer(move, move)


def _posterior(information: np.ndarray, pull: np.ndarray, scales: np.ndarray) -> Belief:
    factor = cho_factor(information * np.outer(scales, scales) + np.eye(len(scales)))
    covariance = cho_solve(factor, np.diag(scales)) * scales[:, None]
    return Belief(scales * cho_solve(factor, scales * pull), covariance, scales)


def _seen(belief: Belief, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The posterior's variances and axes for `rows` of one scale, and the data's strengths and pulls along those."""
    variances, axes = np.linalg.eigh(belief.covariance[np.ix_(rows, rows)])
    variances = np.maximum(variances, 1e-12 * belief.scales[rows[0]] ** 2)
    strengths = np.maximum(1 / variances - belief.scales[rows[0]] ** -2, 0)
    return variances, axes, strengths, belief.mean[rows] @ axes / variances


def _log_evidence(strengths: np.ndarray, pulls: np.ndarray, trials: np.ndarray) -> np.ndarray:
    odds = strengths * trials**2
    return 0.5 * np.sum(pulls**2 * trials**2 / (1 + odds) - np.log1p(odds), axis=1)


def _scale_posterior(
    strengths: np.ndarray, pulls: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Trial scales (G, 1) and their probabilities, where the data have `strengths` and `pulls` along some axes."""
    trials = np.geomspace(low, high, TRIAL_SCALES)[:, None]
    log_evidence = _log_evidence(strengths, pulls, trials)
    weights = np.exp(np.maximum(log_evidence - log_evidence.max(), -60))
    return trials, weights / weights.sum()


def _matched_scale(strengths: np.ndarray, pulls: np.ndarray, group: Group) -> float:
    trials, weights = _scale_posterior(strengths, pulls, group.low, group.high)
    odds = strengths * trials**2
    # In units of the noise: the posterior variance under each scale, and the scatter of the means between scales.
    # The last term decides only where the data say nothing. The group then gets its prior's variance.
    variance = np.sum(odds / (1 + odds), axis=1) + 1e-6 * (trials[:, 0] / group.high) ** 2
    means = np.sqrt(strengths) * pulls * trials**2 / (1 + odds)
    scatter = np.sum((means - weights @ means) ** 2, axis=1)
    return float(np.exp(np.interp(weights @ (variance + scatter), variance, np.log(trials[:, 0]))))
