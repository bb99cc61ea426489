"""The run's posterior, averaged over whether the probe has had a step, and over the prior's parameters either way."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from thzinv_cli.inference.priors.averaging import chance_of_second, doublings_for, draws_for, log_bayes_factor, walk
from thzinv_cli.inference.priors.evidence import Best, Evidence
from thzinv_cli.inference.priors.mixture import STRETCHES, Averaged, monte_carlo_error, stretches

# A model that is this many e-folds less probable at its best than the other is not explored.
HOPELESS = 25.0
# The draws suffice once they fix the waveform to this share of its standard deviation.
SETTLED = 0.15
# A step that seems unlikely narrows the band. The draws are then doubled at least once if that question makes up this
# share of the zero level's variance.
HINGING = 0.25
# Two fits that are further apart than this, in prior standard deviations, are different modes.
APART = 1.0


@dataclass(frozen=True)
class Steps:
    """The models `steady` and `stepping`, of which the second has the prior `chance`; and that with the `drift_alone`.

    `waveform` (C, N) takes their unknowns to the waveform, and `level` (N,) to its weighted mean. `room` gives what to
    add to a model's prior, for some draws.
    """

    steady: Evidence
    stepping: Evidence
    drift_alone: Evidence
    chance: float
    waveform: np.ndarray
    level: np.ndarray
    room: Callable[[Evidence, np.ndarray], np.ndarray | float]

    def only(self, parts: np.ndarray) -> "Steps":
        """With no parts but those that are marked."""
        steady, stepping = (each.only(parts=each.has_part & parts) for each in (self.steady, self.stepping))
        return replace(self, steady=steady, stepping=stepping)

    def likeliest(self) -> tuple[Averaged, float]:
        """At each model's best parameters; and the chance of a step."""
        models, fits = self._contenders(lambda model, start: [model.best(start)])
        averages = self._averages(models, np.array([[fit.parameters] for (fit,) in fits]))
        return self._mixed(models, averages, self._chances(models, fits[0][0].value - fits[-1][0].value))

    def averaged(self, starts: np.ndarray, unknowns: int, rng: np.random.Generator) -> tuple[Averaged, float]:
        """The same over draws, for a problem with so many `unknowns`. Modes are sought from each of `starts` (n, P).

        The draws are doubled while they leave the waveform unsettled, as when an offset may be field or drift.
        """
        count = draws_for(unknowns)
        models, fits = self._contenders(lambda model, start: _modes(model, start + starts, iterations=3 * count))
        chains = [_chain(model, [*own, fits[0][0]], count, rng) for model, own in zip(models, fits, strict=True)]
        draws: list[list[np.ndarray]] = [[] for _ in models]
        for doubling in range(1 + doublings_for(unknowns)):
            for chain, drawn in zip(chains, draws, strict=True):
                drawn += islice(chain, count * 2**doubling - len(drawn))
            averages, chances = self._averages(models, np.array(draws)), self._drawn_chances(models, np.array(draws))
            whole, chance = self._mixed(models, averages, chances[0])
            too_short = not doubling and chance < 0.5 and self._hinges(whole, averages, chance)
            if self._error(whole, averages, chances[1:]) < SETTLED and not too_short:
                break
        return whole, chance

    def _contenders(
        self, fitted: Callable[[Evidence, np.ndarray], list[Best]]
    ) -> tuple[list[Evidence], list[list[Best]]]:
        """The models that are not hopeless, and the fits of each, the best first.

        The search with a step starts from the drift that explains most. Otherwise the envelopes take the offset first.
        """
        steady = fitted(self.steady, np.zeros(self.steady.size))
        if not self.chance:
            return [self.steady], [steady]
        stepping = fitted(self.stepping, self.drift_alone.best(iterations=8).parameters)
        if abs(gain := steady[0].value - stepping[0].value) < HOPELESS:
            return [self.steady, self.stepping], [steady, stepping]
        return ([self.stepping], [stepping]) if gain > 0 else ([self.steady], [steady])

    def _chances(self, models: Sequence[Evidence], log_factor: float) -> list[float]:
        """Of one model, or of two whose second is better by the `log_factor`."""
        if len(models) == 1:
            return [1.0]
        chance = chance_of_second(self.chance, log_factor)
        return [1 - chance, chance]

    def _drawn_chances(self, models: Sequence[Evidence], draws: np.ndarray) -> list[list[float]]:
        """From all `draws` (models, D, P), and then from each stretch of them."""
        if len(models) == 1:
            return [[1.0]] * (1 + STRETCHES)
        ratios = np.array([[self.steady(each)[0] - self.stepping(each)[0] for each in chain] for chain in draws]).T
        return [self._chances(models, log_bayes_factor(*part.T)) for part in (ratios, *stretches(ratios))]

    def _averages(self, models: Sequence[Evidence], draws: np.ndarray) -> list[Averaged]:
        return [Averaged.over(model, own, self.room(model, own)) for model, own in zip(models, draws, strict=True)]

    def _mixed(
        self, models: Sequence[Evidence], averages: Sequence[Averaged], chances: Sequence[float]
    ) -> tuple[Averaged, float]:
        return Averaged.mixed(averages, chances, self.level), chances[-1] if models[-1] is self.stepping else 0.0

    def _hinges(self, whole: Averaged, averages: Sequence[Averaged], chance: float) -> bool:
        """Whether the zero level hinges on the `chance` of a step, whose error a short chain understates."""
        apart = (averages[-1].means - averages[0].means).mean(axis=0) @ self.level
        return bool(chance * (1 - chance) * apart**2 > HINGING * (self.level @ whole.doubt @ self.level))

    def _error(self, whole: Averaged, averages: Sequence[Averaged], chances: Sequence[Sequence[float]]) -> float:
        """The waveform's Monte Carlo error, as an rms of standard deviations. `chances` are those of the stretches."""
        waveforms = [replace(each, means=each.means @ self.waveform.T) for each in averages]
        variance = np.sum(self.waveform @ whole.doubt * self.waveform, axis=1)
        return float(np.sqrt(np.mean(monte_carlo_error(waveforms, np.array(chances)) ** 2 / variance)))


def _modes(model: Evidence, starts: np.ndarray, *, iterations: int) -> list[Best]:
    """The best first."""
    return sorted((model.mode(each, iterations=iterations) for each in starts), key=lambda fit: fit.value)


def _chain(model: Evidence, fits: Sequence[Best], count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """From the first of `fits`, with jumps to the others."""
    start, *others = (fit.parameters for fit in fits)
    return walk(model, start, count, rng, [each for each in others if np.linalg.norm(each - start) > APART])
