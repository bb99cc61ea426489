"""One posterior for all that a run's shots share: the waveform, the probe's drift, the references' noise, the bench.

The probe's log level is a drift of unknown size, plus the errors of the mean reference. The bench keeps the doubt that
the calibration left: the waveform's prior cannot judge it, as a stretched waveform is as likely as the true one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from thzinv_cli.inference.instrument import Readout
from thzinv_cli.inference.priors.averaging import chance_of_second, doublings_for, draws_for, log_bayes_factor, walk
from thzinv_cli.inference.priors.drift import Room
from thzinv_cli.inference.priors.envelopes import covariance as under_envelopes
from thzinv_cli.inference.priors.equations import Equations
from thzinv_cli.inference.priors.evidence import Best, Estimates, Evidence
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.lines import USUAL_LINE, room_for_a_line
from thzinv_cli.inference.priors.mixture import STRETCHES, Averaged, monte_carlo_error, stretches
from thzinv_cli.inference.priors.pool import Shared, root_of
from thzinv_cli.inference.priors.tails import Outline, Tails
from thzinv_cli.inference.priors.ways import Directions

# A model that is this many e-folds less probable at its best than the other is not explored.
HOPELESS = 25.0
# The search starts from tails of the usual height, and from so many spreads lower. Tails that have taken a unipolar
# pulse do not give it back to the envelopes, however much better those would fit.
TAIL_STARTS = (0.0, -2.5)
# The draws suffice once they fix the waveform to this share of its standard deviation.
SETTLED = 0.15
# What a waveform gains for each amount of a drift in new shapes, if their variance is r = 3 times their room:
# ½(r - 1 - ln r).
MISJUDGED = 0.45
# Errors with less than this share of the variance of the sample's mean are dropped.
NEGLIGIBLE = 1e-4


def reference_errors(readout: Readout) -> np.ndarray:
    """(B, K): the noise and the jitter that are left in the mean reference."""
    noise = np.diag(np.sqrt(readout.reference_variance))
    return np.hstack([noise, readout.modes]) / np.sqrt(readout.references)


@dataclass(frozen=True)
class Belief:
    """The `mean` (N,) and `covariance` (N, N) of the waveform's samples and the drift's amounts.

    `prior` (C, C) and `envelopes` (K, C) are the waveform's: the geometric mean, with no baseline or line.
    `step_chance` is that of a drift beyond wander.
    """

    mean: np.ndarray
    covariance: np.ndarray
    prior: np.ndarray
    envelopes: np.ndarray
    step_chance: float


class Common:
    """The posterior for given `equations`, `errors` (B, K) of known size and `room` for drift.

    `level` is the waveform's usual size, and `outline` what is known of it so far.
    """

    def __init__(
        self, equations: Equations, errors: np.ndarray, room: Room, grid: Grid, *, level: float, outline: Outline
    ):
        self.equations, self.grid, self.room, self.times = equations, grid, room, len(grid.time_ps)
        self.outline, self.tails = outline, Tails.of(grid.time_ps, grid.centres_thz[-1], outline.arrival_ps)
        offset = slice(self.times, None)
        self.weight = np.sqrt(np.diag(equations.precision)[offset])
        self.weight = np.maximum(self.weight, 1e-3 * self.weight.max())
        self.directions = Directions.of([*room.wander, *room.steps], self.weight)
        # `spread` takes the waveform and the drift's amounts to (m, o). The known errors are then integrated out.
        self.spread = np.zeros((len(equations.gradient), self.times + self.directions.columns.shape[1]))
        self.spread[: self.times, : self.times] = np.eye(self.times)
        self.spread[offset, self.times :] = self.directions.columns
        seen = np.eye(errors.shape[1]) + errors.T @ equations.precision[offset, offset] @ errors
        self.unresolved = np.linalg.solve(np.linalg.cholesky(seen), errors.T)
        self.taken = self.unresolved @ equations.precision[offset] @ self.spread
        self.pull = self.unresolved @ equations.gradient[offset]
        precision = self.spread.T @ equations.precision @ self.spread - self.taken.T @ self.taken
        gradient = equations.gradient @ self.spread - self.pull @ self.taken
        self.bench_pull = self.unresolved @ equations.by_bench[offset]
        self.by_bench = equations.by_bench.T @ self.spread - self.bench_pull.T @ self.taken
        # The evidence has the tails' amounts as further unknowns. `fold` adds them to the waveform.
        tails = np.pad(self.tails.columns, ((0, len(gradient) - self.times), (0, 0)))
        self.fold = np.insert(np.eye(len(gradient)), [self.times], tails, axis=1)
        estimates = Estimates.of(self.fold.T @ precision @ self.fold, gradient[None] @ self.fold)
        parts = self.tails.parts(level, len(gradient) - self.times)
        parts += [
            replace(part, covariance=np.pad(part.covariance, (len(tails.T), 0))) for part in self.directions.parts
        ]
        family = grid.envelopes(level).with_baseline(grid.time_ps, outline.baseline)
        self.stepping = Evidence(estimates, family, parts, self.tails.tie)
        self.steady = self.stepping.only(parts=np.arange(len(parts)) < len(self.tails.shapes) + len(room.wander))

    def likeliest(self) -> Belief:
        """At the best envelopes: quick, and good enough to linearise about."""
        models, fits = self._contenders(lambda model, start: [model.best(start)])
        averages = [self._average(model, fit.parameters[None]) for model, (fit,) in zip(models, fits, strict=True)]
        return self._belief(models, averages, self._chances(models, fits[0][0].value - fits[-1][0].value))

    def averaged(self, rng: np.random.Generator) -> Belief:
        """Over the envelopes and the drift's sizes, and over whether there was a step.

        The draws are doubled while they leave the waveform unsettled, as when an offset may be field or drift.
        """
        (models, fits), unknowns = self._contenders(self._modes), self.spread.shape[1]
        count = draws_for(unknowns)
        chains = []
        for model, (best, *rest) in zip(models, fits, strict=True):
            others = [
                fit.parameters for fit in (*rest, fits[0][0]) if np.linalg.norm(fit.parameters - best.parameters) > 1
            ]
            chains.append(walk(model, best.parameters, count, rng, others))
        draws: list[list[np.ndarray]] = [[] for _ in models]
        for doubling in range(1 + doublings_for(unknowns)):
            for chain, drawn in zip(chains, draws, strict=True):
                drawn += islice(chain, count * 2**doubling - len(drawn))
            belief, error = self._from_draws(models, np.array(draws))
            if error < SETTLED:
                break
        return belief

    def signal_evidence(self) -> float:
        """The log evidence for a waveform over any drift that has room, less what a misjudged drift gains."""
        model, drift = self.stepping, slice(self.times + len(self.tails.columns.T), None)
        without = self._drift_alone().best()
        best = min(model.best(), model.best(without.parameters, iterations=20), key=lambda fit: fit.value)
        prior = model.prior(best.parameters)
        measured = np.trace(np.linalg.solve(prior + model.estimates.noise, prior)[drift, drift])
        return without.value - best.value - MISJUDGED * max(float(measured) - self.room.known, 0)

    def shared(self, belief: Belief) -> tuple[np.ndarray, Shared]:
        """The waveform's samples (C,), and the posterior with the known errors put back."""
        field, offset = slice(self.times), slice(self.times, None)
        known = (self.pull - self.taken @ belief.mean) @ self.unresolved
        level = self.equations.level(self.spread[offset] @ belief.mean + known)
        root = np.vstack([self.by_bench @ belief.covariance, root_of(belief.covariance, 0).T])
        moved, benches = root @ self.spread[offset].T - root @ self.taken.T @ self.unresolved, len(self.by_bench)
        moved[:benches] += self.bench_pull.T @ self.unresolved
        errors = np.block([[root[:, field], moved], [np.zeros((len(self.unresolved), self.times)), self.unresolved]])
        # Shots cannot see the bench's errors, so those are not mixed with the others.
        bench, others = (self._mixtures(each) for each in np.split(errors, [benches]))
        errors = np.vstack([bench.T @ errors[:benches], others.T @ errors[benches:]])
        samples = belief.mean[field]
        return samples, Shared(
            self.grid.pulse(samples),
            level,
            errors[:, field] @ self.grid.refine.T,
            errors[:, offset] * self.equations.about,
            np.pad(bench, ((0, 0), (0, others.shape[1]))),
        )

    def _drift_alone(self) -> Evidence:
        return self.stepping.only(waveform=False, parts=np.arange(len(self.stepping.spreads)) >= len(self.tails.shapes))

    def _mixtures(self, errors: np.ndarray) -> np.ndarray:
        """Orthonormal columns that mix `errors` (K, C + B) into the few that matter."""
        felt = errors * np.r_[np.full(self.times, self.weight.max()), self.weight]
        sizes, mixtures = np.linalg.eigh(felt @ felt.T)
        return mixtures[:, sizes > NEGLIGIBLE]

    def _contenders(
        self, fitted: Callable[[Evidence, np.ndarray], list[Best]]
    ) -> tuple[list[Evidence], list[list[Best]]]:
        """The models without a step and with one, unless hopeless, and the fits of each, the best first.

        The search with a step starts from the drift that explains most. Otherwise the envelopes take the offset first.
        """
        steady = fitted(self.steady, np.zeros(self.steady.size))
        if not self.room.step_chance:
            return [self.steady], [steady]
        stepping = fitted(self.stepping, self._drift_alone().best(iterations=8).parameters)
        if abs(gain := steady[0].value - stepping[0].value) < HOPELESS:
            return [self.steady, self.stepping], [steady, stepping]
        return ([self.stepping], [stepping]) if gain > 0 else ([self.steady], [steady])

    def _modes(self, model: Evidence, start: np.ndarray) -> list[Best]:
        """The best first. They are found closely, or the draws that start from them would depend on rounding."""
        height, iterations = np.arange(model.size) == model.envelopes.size, 3 * draws_for(self.spread.shape[1])
        starts = [start + each * height for each in TAIL_STARTS] if len(self.tails.shapes) else [start]
        fits = [model.best(each, iterations=iterations, slope=1e-4) for each in starts]
        return sorted(fits, key=lambda fit: fit.value)

    def _chances(self, models: Sequence[Evidence], log_factor: float) -> list[float]:
        """Of one model, or of two whose second is better by the `log_factor`."""
        if len(models) == 1:
            return [1.0]
        chance = chance_of_second(self.room.step_chance, log_factor)
        return [1 - chance, chance]

    def _from_draws(self, models: Sequence[Evidence], draws: np.ndarray) -> tuple[Belief, float]:
        """From `draws` (models, D, P). And the waveform's Monte Carlo error, as an rms of standard deviations."""
        factors = np.zeros(1 + STRETCHES)
        if len(models) > 1:
            ratios = np.array([[self.steady(each)[0] - self.stepping(each)[0] for each in chain] for chain in draws]).T
            factors = np.array([log_bayes_factor(*part.T) for part in (ratios, *stretches(ratios))])
        chances, *in_stretches = (self._chances(models, factor) for factor in factors)
        averages = [self._average(model, chain) for model, chain in zip(models, draws, strict=True)]
        belief, field = self._belief(models, averages, chances), slice(self.times)
        folded = [replace(each, means=each.means @ self.fold[field].T) for each in averages]
        variance = monte_carlo_error(folded, np.array(in_stretches)) ** 2 / np.diag(belief.covariance)[field]
        return belief, float(np.sqrt(variance.mean()))

    def _average(self, model: Evidence, draws: np.ndarray) -> Averaged:
        """With room for a line that the pulse sets ringing."""
        if self.outline.arrival_ps is None:
            return Averaged.over(model, draws, 0.0)
        usual = sum(map(model.prior, draws), start=np.zeros(())) / len(draws)
        line = room_for_a_line(model, usual, self.grid, USUAL_LINE * self.outline.rms, self.outline.arrival_ps)
        return Averaged.over(model, draws, line)

    def _belief(self, models: Sequence[Evidence], averages: Sequence[Averaged], chances: Sequence[float]) -> Belief:
        level = np.diag(self.equations.precision)[: self.times] @ self.fold[: self.times]
        whole = Averaged.mixed(averages, chances, along=level)
        envelopes, heights = np.exp(whole.log_envelopes[:-1]), np.exp(whole.log_extras[: len(self.tails.shapes)])
        tails = self.tails.columns * np.tile(heights, 2)
        return Belief(
            self.fold @ whole.means[0],
            self.fold @ whole.doubt @ self.fold.T,
            under_envelopes(self.stepping.envelopes.kernels[:-1], envelopes) + tails @ tails.T,
            np.sqrt(envelopes**2 + self.tails.under(heights, self.grid.centres_thz)),
            chances[-1] if models[-1] is self.stepping else 0.0,
        )
