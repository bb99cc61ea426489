"""The posterior under draws of a prior's parameters, from one model or two, and how far the draws have settled it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from thzinv_cli.inference.priors.evidence import Evidence, posterior

# The Monte Carlo error is judged by the scatter of so many stretches of the draws.
STRETCHES = 4
# The Gaussian that stands for a mixture must hold this much of it within its own band of that level.
HELD = 0.95


@dataclass(frozen=True)
class Averaged:
    """Under each draw of a model: the unknowns' `means` (D, N). On average: the `doubt` (N, N) about those, and the
    logarithms of the envelopes (K, T) and of the extras' prior standard deviations (E,).
    """

    means: np.ndarray
    doubt: np.ndarray
    log_envelopes: np.ndarray
    log_extras: np.ndarray

    @classmethod
    def over(cls, model: Evidence, draws: np.ndarray, room: np.ndarray | float) -> "Averaged":
        """Of `draws` (D, P). `room` (N, N) is added to every prior."""
        family, means, doubt, envelopes, extras = model.envelopes, [], np.zeros_like(model.estimates.noise), [], []
        for parameters in draws:
            prior = model.prior(parameters)
            mean, covariance = posterior(prior + room, model.estimates)
            means.append(mean[0])
            doubt += covariance / len(draws)
            envelopes.append(np.log(family.at(parameters[: family.size])))
            extras.append(np.log(np.maximum(np.diag(prior)[model.times :], np.finfo(float).tiny)) / 2)
        return cls(np.array(means), doubt, np.mean(envelopes, axis=0), np.mean(extras, axis=0))

    @classmethod
    def mixed(cls, models: Sequence["Averaged"], chances: Sequence[float], along: np.ndarray) -> "Averaged":
        """With a single mean, and all the scatter in the doubt.

        A second mode with a chance of 5 to 20 % lies outside the band of a Gaussian with the mixture's variance. So
        the doubt is widened where that happens to the sum of the unknowns with the weights `along` (N,).
        """
        mean = np.average([each.means.mean(axis=0) for each in models], axis=0, weights=chances)
        doubts = [each.doubt + (each.means - mean).T @ (each.means - mean) / len(each.means) for each in models]
        doubt = np.average(doubts, axis=0, weights=chances)
        moved, variance = doubt @ along, along @ doubt @ along
        widening = max(_reach(models, chances, mean, along) ** 2 / (variance * ndtri(0.5 + HELD / 2) ** 2) - 1, 0)
        return cls(
            mean[None],
            doubt + widening / variance * np.outer(moved, moved),
            np.average([each.log_envelopes for each in models], axis=0, weights=chances),
            np.average([each.log_extras for each in models], axis=0, weights=chances),
        )


def _reach(models: Sequence[Averaged], chances: Sequence[float], mean: np.ndarray, along: np.ndarray) -> float:
    """The distance from the `mean` within which the mixture holds `HELD`."""
    centres = np.array([(each.means - mean) @ along for each in models])
    widths = np.sqrt([[along @ each.doubt @ along] for each in models])

    def excess(reach: float) -> float:
        within = ndtr((reach - centres) / widths) - ndtr((-reach - centres) / widths)
        return float(within.mean(axis=1) @ chances) - HELD

    farthest = float(np.max(np.abs(centres) + 4 * widths))
    return float(brentq(excess, 0, farthest, xtol=1e-9 * farthest))


def stretches(values: np.ndarray) -> list[np.ndarray]:
    """Of `values` (D, ...), one for each draw."""
    return np.array_split(values, STRETCHES)


def monte_carlo_error(models: Sequence[Averaged], chances: np.ndarray) -> np.ndarray:
    """(N,): that of the mixture's mean. `chances` (stretches, models) are as each stretch alone would give them."""
    means = np.array([[part.mean(axis=0) for part in stretches(each.means)] for each in models])
    return np.einsum("sm,msn->sn", chances, means).std(axis=0, ddof=1) / np.sqrt(STRETCHES)
