"""A sample's departures from its waveform, and the fit of their variances with and without a waveform of their own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from thzinv_cli.inference.priors.departures import Departures
from thzinv_cli.inference.priors.evidence import Evidence
from thzinv_cli.inference.priors.mixture import HELD
from thzinv_cli.inference.priors.pool import SLOW_TERMS
from thzinv_cli.inference.priors.speeds import Speeds, split_by_speed

# The log evidence at which shots are as likely as not to have a waveform of their own.
# The flaws of the probe's modes gain less. Over all the shots of a probe that has wandered away from them, or with few
# references, they may gain as much as the second.
OWN_EVIDENCE, MOST_OWN_EVIDENCE = 9.0, 25.0
# A search starts within so many prior standard deviations. A fit that lacks a waveform can drive the probe's sizes to
# where they level off, and the way back from there is too long for a short search.
PLAUSIBLE = 3.0


@dataclass(frozen=True)
class Scatter:
    """A sample's noise-weighted departures `data` (S, B), at `rows` of a run of `count`.

    `modes` (B, M) are the probe's, from so many `references`. Where the first of them have a measured wander that no
    interleaved references took out, `wandered` gives their variances in some patterns (k, S) of the shots.
    `level` is the usual size of a shot's own waveform. The probe `wanders` or not, and is bright at the `trusted`
    times (T,). A change between even and odd shots is fitted apart if it takes `turns`. The scales are about their
    `mean_scale`. About a `rough` waveform, close fits are not worth their time.
    """

    departures: Departures
    data: np.ndarray
    rows: np.ndarray
    count: int
    modes: np.ndarray
    references: int
    wandered: Callable[[np.ndarray], np.ndarray] | None
    level: float
    wanders: bool
    trusted: np.ndarray
    turns: bool
    seed: int
    mean_scale: float
    rough: bool = False

    @cached_property
    def speeds(self) -> Speeds:
        return split_by_speed(self.data, self.rows, self.count, turns=self.turns)

    @cached_property
    def slow_modes(self) -> np.ndarray:
        """(B, ·): what the wander adds to each slow speed. In a rough fit the shots have not yet shown how much."""
        if self.rough or self.wandered is None:
            return self.modes[:, :0]
        variances = self.wandered(self.speeds.cosines)
        return self.modes[:, : len(variances)] * np.sqrt(variances)

    def evidence(self, draws: np.ndarray, noise: np.ndarray) -> Evidence:
        """Of some of its `speeds`, `draws` (k, B), beside what is known to vary with the covariance `noise` (B, B)."""
        precision = np.linalg.inv(noise)
        return self.departures.evidence(precision, draws @ precision, level=self.level)


@dataclass(frozen=True)
class Fit:
    """The `prior` (N, N) of the unknowns, its parts' `sizes`, and the `chance` that it needs a `waveform` (C, C).

    `value` is the negative log-posterior of the better fit.
    """

    prior: np.ndarray
    sizes: np.ndarray
    chance: float
    waveform: np.ndarray
    value: float


def fitted(evidence: Evidence, needed: float, scatter: Scatter) -> Fit:
    """The best fits with a waveform and without, averaged by their evidence."""
    without = evidence.only(waveform=False)
    plain = without.best(iterations=25)
    start = plain.parameters.clip(-PLAUSIBLE, PLAUSIBLE)
    if evidence.count <= SLOW_TERMS:
        # In a few draws the probe's unfamiliar ways can take a whole waveform, and would not give it back.
        start[evidence.envelopes.size :][scatter.departures.probe_parts & ~scatter.departures.familiar_parts] = 0
    full = evidence.best(start, iterations=40)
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
    return Fit(prior, sizes, chance, whole[: evidence.times, : evidence.times], min(plain.value, full.value))


def beyond_the_probe(scatter: Scatter, evidence: Evidence, fit: Fit) -> float:
    """The log evidence for the `fit` over the probe's ways alone."""
    return evidence.only(waveform=False, parts=scatter.departures.probe_parts).best(iterations=25).value - fit.value


def leaving_out(prior: np.ndarray, unknowns: slice) -> np.ndarray:
    others = prior.copy()
    others[unknowns, unknowns] = 0
    return others
