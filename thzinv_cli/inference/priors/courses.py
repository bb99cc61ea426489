"""The changes of a waveform that go with the place in the run: slowly, or in every other shot."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.priors.averaging import mean_prior
from thzinv_cli.inference.priors.departures import Departures
from thzinv_cli.inference.priors.drift import SlowChanges
from thzinv_cli.inference.priors.evidence import Estimates, posterior
from thzinv_cli.inference.priors.pool import NEGLIGIBLE, root_of
from thzinv_cli.inference.priors.scatter import OWN_EVIDENCE, Scatter, beyond_the_probe, fitted, leaving_out
from thzinv_cli.inference.priors.speeds import Speeds


@dataclass(frozen=True)
class Course:
    """Changes `shapes` (k, T) of the waveform that go with the place in the run.

    They add the covariance `whole` (N, N) to a shot's unknowns, of which so much is `left` once they are known.
    """

    shapes: np.ndarray
    whole: np.ndarray
    left: np.ndarray

    @classmethod
    def none(cls, departures: Departures) -> "Course":
        return cls(np.zeros((0, len(departures.fields))), np.zeros(1), np.zeros(1))


def through_the_run(scatter: Scatter, known: np.ndarray) -> tuple[Course, SlowChanges | None]:
    """The slow changes of the waveform, and those of the probe."""
    departures, shape, speeds = scatter.departures, scatter.departures.shape, scatter.speeds
    directions, shapes = departures.directions, np.zeros((len(speeds.slow), len(departures.fields)))
    if not len(speeds.slow):
        return Course.none(departures), None
    wandered = scatter.slow_modes * departures.by_probe[:, None]
    evidence = scatter.evidence(speeds.slow, known + wandered @ wandered.T)
    fit = fitted(evidence, OWN_EVIDENCE, scatter)
    (means, doubt), left = posterior(fit.prior, evidence.estimates), fit.prior.copy()
    if _evidence_for(shape, fit.prior, evidence.estimates) > OWN_EVIDENCE:
        shapes = means[:, shape] @ departures.fields[:, shape].T
        left[shape, shape] = doubt[shape, shape]
    seen = departures.columns[:, : evidence.times]
    others = root_of(seen @ fit.waveform @ seen.T, NEGLIGIBLE) / departures.by_probe[:, None]
    sizes = zip(directions.ways, fit.sizes[departures.probe_parts], strict=True)
    changes = SlowChanges(speeds.cosines, [way.times(size) for way, size in sizes if way.unfamiliar], others)
    share = len(speeds.slow) / len(scatter.data)
    return Course(shapes, share * fit.prior, share * left), changes


def from_turn_to_turn(scatter: Scatter, known: np.ndarray) -> tuple[Course, float]:
    """A change in every other shot, as a chopped pump gives, and what it adds to the evidence of `Varied`.

    Its scale and delay stay each shot's own. A slow change of shape could as well be the probe's, and the best fit
    would choose one of them. So once anything but the probe's familiar ways is seen to take turns, the two are averaged
    over, with the room that a difference between groups has.
    """
    departures, speeds = scatter.departures, scatter.speeds
    shape, placing = departures.shape, departures.placing
    change = np.zeros((len(speeds.in_turn), len(departures.fields)))
    if not len(change):
        return Course.none(departures), 0.0
    evidence = scatter.evidence(speeds.in_turn, known)
    fit = fitted(evidence, OWN_EVIDENCE, scatter)
    whole, left, familiar = fit.prior, fit.prior, evidence.only(waveform=False, parts=departures.familiar_parts)
    if familiar.best(iterations=25).value - fit.value > OWN_EVIDENCE:
        if not scatter.rough:
            summed = replace(scatter, level=scatter.level * np.sqrt(len(scatter.data)))
            whole = mean_prior(summed.evidence(speeds.in_turn, known), scatter.seed)
        (means, doubt), left = posterior(whole, evidence.estimates), whole.copy()
        change, tangents = means[:, shape] @ departures.fields[:, shape].T, departures.fields[:, placing]
        placed = np.linalg.lstsq(tangents[scatter.trusted], change[0, scatter.trusted])[0]
        change -= tangents @ placed
        left[shape, shape] = doubt[shape, shape]
        left[placing, placing] = np.diag((means[0, placing] + placed) ** 2 + np.diag(doubt)[placing])
    share = 1 / len(scatter.data)
    return Course(change, share * whole, share * left), beyond_the_probe(scatter, evidence, fit)


def trend_of(speeds: Speeds, slow: np.ndarray, in_turn: np.ndarray) -> np.ndarray:
    """(terms, T), for no more of the `courses` than these changes need."""
    trend, cosines = speeds.to_trend @ np.vstack([slow, in_turn]), 1 + len(slow)
    trend[1:cosines] *= slow.any()
    return trend if in_turn.any() else trend[: cosines * slow.any()]


def _evidence_for(unknowns: slice, prior: np.ndarray, estimates: Estimates) -> float:
    """The log Bayes factor of `prior` over the same without these `unknowns`."""
    first, second = (each + estimates.noise for each in (prior, leaving_out(prior, unknowns)))
    fit = np.sum(
        estimates.draws.T * (np.linalg.solve(second, estimates.draws.T) - np.linalg.solve(first, estimates.draws.T))
    )
    return 0.5 * float(fit + len(estimates.draws) * (np.linalg.slogdet(second)[1] - np.linalg.slogdet(first)[1]))
