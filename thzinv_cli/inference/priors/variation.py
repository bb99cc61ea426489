"""Learning the ways in which a run's shots vary: from shot to shot, in turn, and slowly through the run."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.priors.courses import from_turn_to_turn, through_the_run, trend_of
from thzinv_cli.inference.priors.departures import USUAL_RESHAPING, Departures
from thzinv_cli.inference.priors.drift import SlowChanges
from thzinv_cli.inference.priors.evidence import Estimates, Evidence, posterior
from thzinv_cli.inference.priors.pool import LEEWAY, NEGLIGIBLE, Variation, probe_modes, root_of
from thzinv_cli.inference.priors.scatter import (
    MOST_OWN_EVIDENCE,
    OWN_EVIDENCE,
    Scatter,
    beyond_the_probe,
    fitted,
    leaving_out,
)

# A way of varying stands out if its variance is this far above the Marchenko–Pastur edge of the fitted covariance.
ABOVE_EDGE = 1.15
MOST_FACTORS = 12
# The noise is measured where no waveform reaches, if that leaves so many numbers.
FEWEST_FOR_NOISE = 400


@dataclass(frozen=True)
class Varied:
    """The `variation`, and the probe's `slow` changes if the sample is long enough to show them.

    `fast` (B, B) is the covariance of the noise-weighted data from shot to shot. `evidence` is the log evidence
    that something other than the probe varies so. `reshaping` (T, R) is a root of the covariance of all that the shots
    have beyond their scale and delay, before the trend was measured.
    """

    variation: Variation
    fast: np.ndarray
    slow: SlowChanges | None
    evidence: float
    reshaping: np.ndarray


def learn_variation(scatter: Scatter, noise_level: float) -> Varied:
    """`noise_level` is the instrument's."""
    departures, speeds = scatter.departures, scatter.speeds
    modes = scatter.modes * departures.by_probe[:, None]
    noise = _noise(speeds.fast, np.hstack([departures.columns[:, : departures.probe.start], modes]))
    known = noise**2 * np.eye(len(modes)) + modes @ modes.T
    fast, evidence = _from_shot_to_shot(scatter, scatter.evidence(speeds.fast, known))
    known += departures.columns @ fast @ departures.columns.T
    slow, changes = through_the_run(scatter, known)
    in_turn, turn_evidence = from_turn_to_turn(scatter, known)
    trend = trend_of(speeds, slow.shapes, in_turn.shapes)
    variation = _variation(scatter, fast + slow.left + in_turn.left, trend, noise, noise_level)
    reshaping = _worth_solving(scatter, _own_covariance(departures, fast + slow.whole + in_turn.whole, 1), noise_level)
    return Varied(variation, known, changes, evidence + turn_evidence, reshaping)


def _noise(data: np.ndarray, reached: np.ndarray) -> float:
    """The rms of `data` (k, B) outside the columns that are `reached`, where it is over 1."""
    left, strength, _ = svd(reached / np.maximum(np.linalg.norm(reached, axis=0), 1e-30), full_matrices=True)
    rest = data @ left[:, np.sum(strength > 1e-3) :]
    return max(float(np.sqrt(np.mean(rest**2))), 1.0) if rest.size >= FEWEST_FOR_NOISE else 1.0


def _needed(scatter: Scatter, count: int) -> float:
    """The evidence for an own waveform in so many shots.

    The references' covariance is only a sample's too. Taking it as exact inflates a chance difference between the two.
    """
    inflated = OWN_EVIDENCE * (1 + count / scatter.references)
    return MOST_OWN_EVIDENCE if scatter.wanders else min(inflated, MOST_OWN_EVIDENCE)


def _from_shot_to_shot(scatter: Scatter, evidence: Evidence) -> tuple[np.ndarray, float]:
    """The covariance (N, N) of the unknowns, and the evidence of `Varied`.

    Envelopes allow any waveform under them. Where the shots vary in a few set ways, those stand out above the
    envelopes; they are taken out as factors, and the envelopes are fitted to what is left.
    """
    estimates, own = evidence.estimates, slice(evidence.times)
    if not evidence.count:
        return np.zeros_like(estimates.noise), 0.0
    needed = _needed(scatter, evidence.count)
    fit = fitted(evidence, needed, scatter)
    prior, others = fit.prior, leaving_out(fit.prior, own)
    gained = beyond_the_probe(scatter, evidence, fit)
    excess, scores = _excess(estimates, prior)
    scores = scores[:, : min(np.sum(excess > ABOVE_EDGE), MOST_FACTORS, evidence.count // 4)]
    if not (fit.chance > 0.5 and scores.size):
        return prior, gained

    # A factor's shape is measured far better than a shot, but not perfectly, and its doubt is kept.
    loadings = scores.T @ estimates.draws / np.sqrt(evidence.count)
    shapes, doubt = posterior(prior, Estimates(loadings, (estimates.noise + others) / evidence.count))
    factors = np.zeros_like(prior)
    factors[own, own] = (shapes.T @ shapes + len(shapes) * doubt)[own, own]
    rest = evidence.given(replace(estimates, noise=estimates.noise + factors))
    return factors + fitted(rest, needed, scatter).prior, gained


def _excess(estimates: Estimates, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws' principal variances over the most that `prior` and noise would show, and their scores (k, ·)."""
    count, size = estimates.draws.shape
    white = np.linalg.solve(np.linalg.cholesky(prior + estimates.noise), estimates.draws.T).T
    scores, strength, _ = svd(white)
    return (strength / (np.sqrt(count) + np.sqrt(size))) ** 2, scores


def _variation(
    scatter: Scatter, covariance: np.ndarray, trend: np.ndarray, noise: float, noise_level: float
) -> Variation:
    departures, columns = scatter.departures, scatter.departures.directions.columns
    field = _own_covariance(departures, covariance, 1.0 if scatter.rough else LEEWAY)
    basis = _worth_solving(scatter, field, noise_level)
    known = np.hstack([scatter.modes, scatter.slow_modes * np.sqrt(len(scatter.speeds.slow) / len(scatter.data))])
    probe = known @ known.T + columns @ covariance[departures.probe, departures.probe] @ columns.T
    # A lone shot has no jitter, but its coordinates need a unit.
    jitter = np.sqrt(np.maximum(np.diag(covariance)[departures.placing], 1e-12))
    remainder = np.maximum(np.diag(field) - np.sum(basis**2, axis=1), 0)
    modes = probe_modes(probe, departures.by_probe)
    return Variation(jitter, basis, remainder, trend, modes, noise, scatter.mean_scale)


def _own_covariance(departures: Departures, covariance: np.ndarray, leeway: float) -> np.ndarray:
    """(T, T). A sample that changes shows in the octaves, so what is measured of them gets `leeway`, like the scale.

    About a rough waveform they also take up the jitter, and with leeway could take the whole pulse from the run.
    """
    fields, shape = departures.fields[:, departures.shape], covariance[departures.shape, departures.shape].copy()
    octaves = np.arange(len(departures.grid.time_ps), len(shape))
    shape[octaves, octaves] += (leeway**2 - 1) * np.maximum(shape[octaves, octaves] - 2 * USUAL_RESHAPING**2, 0)
    return fields @ shape @ fields.T


def _worth_solving(scatter: Scatter, covariance: np.ndarray, noise_level: float) -> np.ndarray:
    """A root (T, Z) of a `covariance` (T, T). Where the probe is dark, much may be neither seen nor of interest."""
    basis = root_of(covariance, NEGLIGIBLE * noise_level**2)
    felt = np.vstack([scatter.departures.by_field @ basis, basis[scatter.trusted] / noise_level])
    values, vectors = np.linalg.eigh(felt.T @ felt)
    return basis @ vectors[:, values > 10 * NEGLIGIBLE][:, ::-1]
