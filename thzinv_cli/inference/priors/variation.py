"""Learning the ways in which a run's shots vary: from shot to shot, in turn, and slowly through the run."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.priors.averaging import mean_prior
from thzinv_cli.inference.priors.departures import USUAL_RESHAPING, Departures
from thzinv_cli.inference.priors.drift import SlowChanges
from thzinv_cli.inference.priors.evidence import Estimates, Evidence, posterior
from thzinv_cli.inference.priors.mixture import HELD
from thzinv_cli.inference.priors.pool import LEEWAY, NEGLIGIBLE, Variation, probe_modes, root_of
from thzinv_cli.inference.priors.speeds import Speeds, split_by_speed

# The log evidence at which shots are as likely as not to have a waveform of their own.
# The flaws of the probe's modes gain less. Over all the shots of a probe that has wandered away from them, or with few
# references, they may gain as much as the second.
OWN_EVIDENCE, MOST_OWN_EVIDENCE = 9.0, 25.0
# A way of varying stands out if its variance is this far above the Marchenko–Pastur edge of the fitted covariance.
ABOVE_EDGE = 1.15
MOST_FACTORS = 12
# The noise is measured where no waveform reaches, if that leaves so many numbers.
FEWEST_FOR_NOISE = 400
# A search starts within so many prior standard deviations. A fit that lacks a waveform can drive the probe's sizes to
# where they level off, and the way back from there is too long for a short search.
PLAUSIBLE = 3.0


@dataclass(frozen=True)
class Scatter:
    """A sample's noise-weighted departures `data` (S, B), at `rows` of a run of `count`.

    `modes` (B, M) are the probe's, from so many `references`. `level` is the usual size of a shot's own waveform. The
    probe `wanders` or not, and is bright at the `trusted` times (T,). A change between even and odd shots is
    fitted apart if it takes `turns`. The scales are about their `mean_scale`. About a `rough` waveform, close fits are
    not worth their time.
    """

    departures: Departures
    data: np.ndarray
    rows: np.ndarray
    count: int
    modes: np.ndarray
    references: int
    level: float
    wanders: bool
    trusted: np.ndarray
    turns: bool
    seed: int
    mean_scale: float
    rough: bool = False

    @property
    def speeds(self) -> Speeds:
        return split_by_speed(self.data, self.rows, self.count, turns=self.turns)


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


@dataclass(frozen=True)
class _Course:
    """Changes `shapes` (k, T) of the waveform that go with the place in the run.

    They add the covariance `whole` (N, N) to a shot's unknowns, of which so much is `left` once they are known.
    """

    shapes: np.ndarray
    whole: np.ndarray
    left: np.ndarray

    @classmethod
    def none(cls, departures: Departures) -> "_Course":
        return cls(np.zeros((0, len(departures.fields))), np.zeros(1), np.zeros(1))


def learn_variation(scatter: Scatter, noise_level: float) -> Varied:
    """`noise_level` is the instrument's."""
    departures, speeds = scatter.departures, scatter.speeds
    modes = scatter.modes * departures.by_probe[:, None]
    noise = _noise(speeds.fast, np.hstack([departures.columns[:, : departures.probe.start], modes]))
    known = noise**2 * np.eye(len(modes)) + modes @ modes.T
    fast, evidence = _from_shot_to_shot(scatter, _evidence(scatter, speeds.fast, known))
    known += departures.columns @ fast @ departures.columns.T
    slow, changes = _through_the_run(scatter, speeds, known)
    in_turn, turn_evidence = _in_turn(scatter, speeds, known)
    trend = _trend(speeds, slow.shapes, in_turn.shapes)
    variation = _variation(scatter, fast + slow.left + in_turn.left, trend, noise, noise_level)
    reshaping = _worth_solving(scatter, _own_covariance(departures, fast + slow.whole + in_turn.whole, 1), noise_level)
    return Varied(variation, known, changes, evidence + turn_evidence, reshaping)


def slow_changes(scatter: Scatter, varied: Varied) -> SlowChanges | None:
    """For a `scatter` about another waveform than the one that `varied` was learned about."""
    return _through_the_run(scatter, scatter.speeds, varied.fast)[1]


def _through_the_run(scatter: Scatter, speeds: Speeds, known: np.ndarray) -> tuple[_Course, SlowChanges | None]:
    """The slow changes of the waveform, and those of the probe."""
    departures, shape = scatter.departures, scatter.departures.shape
    directions, shapes = departures.directions, np.zeros((len(speeds.slow), len(departures.fields)))
    if not len(speeds.slow):
        return _Course.none(departures), None
    evidence = _evidence(scatter, speeds.slow, known)
    fit = _fitted(evidence, OWN_EVIDENCE, scatter)
    (means, doubt), left = posterior(fit.prior, evidence.estimates), fit.prior.copy()
    if _evidence_for(shape, fit.prior, evidence.estimates) > OWN_EVIDENCE:
        shapes = means[:, shape] @ departures.fields[:, shape].T
        left[shape, shape] = doubt[shape, shape]
    seen = departures.columns[:, : evidence.times]
    others = root_of(seen @ fit.waveform @ seen.T, NEGLIGIBLE) / departures.by_probe[:, None]
    sizes = zip(directions.ways, fit.sizes[departures.probe_parts], strict=True)
    changes = SlowChanges(speeds.cosines, [way.times(size) for way, size in sizes if way.unfamiliar], others)
    share = len(speeds.slow) / len(scatter.data)
    return _Course(shapes, share * fit.prior, share * left), changes


def _in_turn(scatter: Scatter, speeds: Speeds, known: np.ndarray) -> tuple[_Course, float]:
    """A change in every other shot, as a chopped pump gives, and what it adds to the evidence of `Varied`.

    Its scale and delay stay each shot's own. A slow change of shape could as well be the probe's, and the best fit
    would choose one of them. So once anything but the probe's familiar ways is seen to take turns, the two are averaged
    over, with the room that a difference between groups has.
    """
    departures, shape, placing = scatter.departures, scatter.departures.shape, scatter.departures.placing
    change = np.zeros((len(speeds.in_turn), len(departures.fields)))
    if not len(change):
        return _Course.none(departures), 0.0
    evidence = _evidence(scatter, speeds.in_turn, known)
    fit = _fitted(evidence, OWN_EVIDENCE, scatter)
    whole, left, familiar = fit.prior, fit.prior, evidence.only(waveform=False, parts=departures.familiar_parts)
    if familiar.best(iterations=25).value - fit.value > OWN_EVIDENCE:
        if not scatter.rough:
            summed = replace(scatter, level=scatter.level * np.sqrt(len(scatter.data)))
            whole = mean_prior(_evidence(summed, speeds.in_turn, known), scatter.seed)
        (means, doubt), left = posterior(whole, evidence.estimates), whole.copy()
        change, tangents = means[:, shape] @ departures.fields[:, shape].T, departures.fields[:, placing]
        placed = np.linalg.lstsq(tangents[scatter.trusted], change[0, scatter.trusted])[0]
        change -= tangents @ placed
        left[shape, shape] = doubt[shape, shape]
        left[placing, placing] = np.diag((means[0, placing] + placed) ** 2 + np.diag(doubt)[placing])
    share = 1 / len(scatter.data)
    return _Course(change, share * whole, share * left), _beyond_the_probe(scatter, evidence, fit)


def _beyond_the_probe(scatter: Scatter, evidence: Evidence, fit: "_Fit") -> float:
    """The log evidence for the `fit` over the probe's ways alone."""
    return evidence.only(waveform=False, parts=scatter.departures.probe_parts).best(iterations=25).value - fit.value


def _trend(speeds: Speeds, slow: np.ndarray, in_turn: np.ndarray) -> np.ndarray:
    """(terms, T), for no more of the `courses` than these changes need."""
    trend, cosines = speeds.to_trend @ np.vstack([slow, in_turn]), 1 + len(slow)
    trend[1:cosines] *= slow.any()
    return trend if in_turn.any() else trend[: cosines * slow.any()]


def _evidence(scatter: Scatter, draws: np.ndarray, noise: np.ndarray) -> Evidence:
    precision = np.linalg.inv(noise)
    return scatter.departures.evidence(precision, draws @ precision, level=scatter.level)


def _noise(data: np.ndarray, reached: np.ndarray) -> float:
    """The rms of `data` (k, B) outside the columns that are `reached`, where it is over 1."""
    left, strength, _ = svd(reached / np.maximum(np.linalg.norm(reached, axis=0), 1e-30), full_matrices=True)
    rest = data @ left[:, np.sum(strength > 1e-3) :]
    return max(float(np.sqrt(np.mean(rest**2))), 1.0) if rest.size >= FEWEST_FOR_NOISE else 1.0


@dataclass(frozen=True)
class _Fit:
    """The `prior` (N, N) of the unknowns, its parts' `sizes`, and the `chance` that it needs a `waveform` (C, C).

    `value` is the negative log-posterior of the better fit.
    """

    prior: np.ndarray
    sizes: np.ndarray
    chance: float
    waveform: np.ndarray
    value: float


def _fitted(evidence: Evidence, needed: float, scatter: Scatter) -> _Fit:
    """The best fits with a waveform and without, averaged by their evidence."""
    without = evidence.only(waveform=False)
    plain = without.best(iterations=25)
    full = evidence.best(plain.parameters.clip(-PLAUSIBLE, PLAUSIBLE), iterations=40)
    if plain.value - full.value > needed and not scatter.rough:
        # A short search shows that a waveform is needed. Where it stops, short of the best, would depend on rounding.
        full = evidence.best(full.parameters, iterations=150)
    # A chance that is smaller than what a band leaves out would not move the band's edges.
    chance = max(1 - float(expit(full.value - plain.value + needed)) / HELD, 0.0)
    octaves, sizes = (
        len(scatter.departures.grid.centres_thz),
        evidence.sizes((full if chance > 0.5 else plain).parameters),
    )
    whole = evidence.prior(evidence.centred(full.parameters, octaves))
    prior = chance * whole + (1 - chance) * without.prior(without.centred(plain.parameters, octaves))
    return _Fit(prior, sizes, chance, whole[: evidence.times, : evidence.times], min(plain.value, full.value))


def _without(prior: np.ndarray, unknowns: slice) -> np.ndarray:
    others = prior.copy()
    others[unknowns, unknowns] = 0
    return others


def _evidence_for(unknowns: slice, prior: np.ndarray, estimates: Estimates) -> float:
    """The log Bayes factor of `prior` over the same without these `unknowns`."""
    first, second = (each + estimates.noise for each in (prior, _without(prior, unknowns)))
    fit = np.sum(
        estimates.draws.T * (np.linalg.solve(second, estimates.draws.T) - np.linalg.solve(first, estimates.draws.T))
    )
    return 0.5 * float(fit + len(estimates.draws) * (np.linalg.slogdet(second)[1] - np.linalg.slogdet(first)[1]))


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
    fit = _fitted(evidence, needed, scatter)
    prior, others = fit.prior, _without(fit.prior, own)
    gained = _beyond_the_probe(scatter, evidence, fit)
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
    return factors + _fitted(rest, needed, scatter).prior, gained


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
    probe = scatter.modes @ scatter.modes.T + columns @ covariance[departures.probe, departures.probe] @ columns.T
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
