"""The evidence for a waveform over a drift alone: for any waveform, and for the one that the delay scan saw."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from thzinv_cli.inference.priors.common import Common
from thzinv_cli.inference.priors.evidence import Best, Evidence

# What a waveform gains for each amount of a drift in new shapes, if their variance is r = 3 times their room:
# ½(r - 1 - ln r).
MISJUDGED = 0.45
# The shots' pulse is about one of these times the scan's, at even odds, and has either sign.
SCALES = np.array([[1.0], [0.1], [0.01]])
# That pulse and the drift's sizes are fitted in turn so often.
TURNS = 2


def for_any_waveform(common: Common, without: Best) -> float:
    """The log evidence at the best envelopes over the fit `without` one, less what a misjudged drift gains."""
    model = common.steps.stepping
    best = min(model.best(), model.best(without.parameters, iterations=20), key=lambda fit: fit.value)
    prior, drift = model.prior(best.parameters), slice(len(common.fold.T) - len(common.directions.columns.T), None)
    measured = np.trace(np.linalg.solve(prior + model.estimates.noise, prior)[drift, drift])
    return without.value - best.value - MISJUDGED * max(float(measured) - common.room.known, 0)


def for_a_known_waveform(common: Common, without: Best, copies: np.ndarray) -> float:
    """The log evidence for some amount of one of its `copies` (n, C), over the fit `without` any."""
    drift, copies = common.steps.drift_alone, np.pad(copies, ((0, 0), (0, len(common.fold.T) - common.times)))
    return without.value - min(_cost(drift, copies, start) for start in (np.zeros(drift.size), without.parameters))


def _cost(drift: Evidence, copies: np.ndarray, parameters: np.ndarray) -> float:
    """At the `drift`'s best sizes, where the data also hold one of the `copies` (n, N)."""
    for _ in range(TURNS):
        rest = drift.estimates.draws - _matched(drift, copies, parameters)[0]
        parameters = drift.given(replace(drift.estimates, draws=rest)).best(parameters).parameters
    return drift(parameters)[0] - _matched(drift, copies, parameters)[1]


def _matched(drift: Evidence, copies: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest amount of the likeliest copy (N,), and the log Bayes factor with both integrated out."""
    weighted = np.linalg.solve(drift.prior(parameters) + drift.estimates.noise, copies.T).T
    pulls, odds = weighted @ drift.estimates.draws[0], SCALES**2 * np.vecdot(weighted, copies)
    amounts = SCALES**2 * pulls / (1 + odds)
    factors = (amounts * pulls - np.log1p(odds)) / 2
    scale, copy = np.unravel_index(factors.argmax(), factors.shape)
    return amounts[scale, copy] * copies[copy], float(logsumexp(factors, b=1 / factors.size))
