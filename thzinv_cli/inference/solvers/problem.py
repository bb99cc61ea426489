"""One run's inverse problem, and the MAP solution of single shots with Laplace bands."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from thzinv_cli.inference.bands.bench_doubt import BenchDoubt
from thzinv_cli.inference.bands.spread import Outputs, Spread
from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model, field_jacobian
from thzinv_cli.inference.optimise import Mode
from thzinv_cli.inference.priors.field_prior import FieldPrior
from thzinv_cli.inference.solvers.bursts import sized
from thzinv_cli.inference.solvers.laplace import covariance_root, fitted_parameters
from thzinv_cli.inference.solvers.surprise import FURTHER_EVIDENCE, UNUSUAL_EVIDENCE, Surprise

MOST_ADDITIONS = 10
# A probe far from its usual self strays in many modes at once, and one candidate holds only some of them. So either
# the probe or a burst may be the cause if it has this share of the other's evidence.
PROBE_FIRST = 0.5


@dataclass(frozen=True)
class Estimate:
    """What a solver found for S shots: `modulation` (S, T), its `spread`, and p(k) as `scale` (S, G).

    `own` (S, T) is the part of the variance that is independent between shots. Per shot: `chi2` per degree of freedom,
    whether the solver `converged`, whether the evidence test `widened` the field's prior, and whether the shot was
    solved `alone` rather than in the batch. `further` holds columns that only some priors have.

    `Problem.reported` adds the remainder, the bench's doubt and the `spectrum` (S, F), unless the solver has done so.
    """

    modulation: np.ndarray
    spread: Spread
    own: np.ndarray
    scale: np.ndarray
    chi2: np.ndarray
    converged: np.ndarray
    widened: np.ndarray
    alone: np.ndarray
    further: dict[str, np.ndarray] = field(default_factory=dict)
    spectrum: np.ndarray | None = None

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        flags = self.converged, self.widened, self.alone
        spectrum = () if self.spectrum is None else (self.spectrum,)
        rest = self.own, self.scale, self.chi2, *flags, *self.further.values(), *spectrum
        return self.modulation, *self.spread.parts, *rest

    @classmethod
    def stack(cls, estimates: list["Estimate"]) -> "Estimate":
        """Of those that have no spectrum yet."""
        if len(estimates) == 1:
            return estimates[0]
        modulation, *rest = (np.concatenate(each) for each in zip(*(e.arrays for e in estimates), strict=True))
        own, scale, chi2, converged, widened, alone, *further = rest[4:]
        named = dict(zip(estimates[0].further, further, strict=True))
        return cls(modulation, Spread(*rest[:4]), own, scale, chi2, converged, widened, alone, named)

    def put(self, row: int, one: "Estimate") -> None:
        for whole, part in zip(self.arrays, one.arrays, strict=True):
            whole[row] = part[0]


@dataclass(frozen=True)
class Solution:
    """One shot solved exactly, under its own `model` and `weight` (B,).

    `precision` is the prior's on z, `scale` (G,) is p(k), and `widened` says that the field's prior is not the run's.
    """

    model: Model
    mode: Mode
    weight: np.ndarray
    precision: float
    scale: np.ndarray
    widened: bool = False

    def objective(self, shot: Shots) -> float:
        """The negative log-posterior."""
        x = self.mode.x
        prior = self.model.precision(self.precision) @ x**2 / 2
        return float(self.model.misfit(x[None], shot.ratio, self.weight)[0][0] + prior)

    def cost(self, shot: Shots) -> float:
        """The negative log evidence for its prior, but for a constant."""
        return self.objective(shot) + float(np.linalg.slogdet(self.mode.hessian)[1]) / 2


class Problem(ABC):
    """Everything that the shots of a run share. `mean_shot` is one row: the mean of a sample of them."""

    model: Model
    typical: Solution
    surprise: Surprise
    # Whether the bench's doubt is about what a shot has beyond the run's mean, and so is the shot's own.
    bench_is_own = False

    def __init__(self, instrument: Instrument, prior: FieldPrior, mean_shot: Shots, doubt: BenchDoubt | None):
        self.instrument, self.prior, self.mean_shot, self.weight = instrument, prior, mean_shot, mean_shot.weight[0]
        self.outputs = Outputs(instrument, doubt or BenchDoubt.none(len(instrument.time_ps)))
        self.prior_on_k = prior.scale.posterior(np.zeros_like(prior.scale.grid))

    @property
    @abstractmethod
    def remainder(self) -> np.ndarray:
        """The variance (T,) of the prior that is not solved for."""

    @cached_property
    def unsolved(self) -> Spread:
        """The spread of the `remainder`."""
        return Spread(*(part.astype(np.float32) for part in self.outputs.independent(self.remainder).parts))

    def reported(self, estimate: Estimate) -> Estimate:
        """In single precision, with its spectrum, and with the remainder and the doubt about the bench added."""
        if estimate.spectrum is not None:
            return estimate
        modulation, *parts = (each.astype(np.float32, copy=False) for each in estimate.arrays[:5])
        bench = self.outputs.calibration(modulation)
        return replace(
            estimate,
            modulation=modulation,
            spectrum=self.outputs.spectrum(modulation),
            spread=Spread(*parts) + self.unsolved + bench,
            own=estimate.own + self.unsolved.variance + (bench.variance if self.bench_is_own else 0),
        )

    @abstractmethod
    def solve_exactly(self, shot: Shots, start: np.ndarray | None = None) -> Solution:
        """One shot with its own Hessian. While its residual asks for more than the prior allows, the prior widens."""

    def shared_errors(self, solution: Solution) -> np.ndarray:
        """Independent errors (K, T) that a solution takes over from the run, and that its own posterior lacks."""
        return np.empty((0, len(self.instrument.time_ps)))

    def laplace_estimate(self, solution: Solution, shot: Shots) -> Estimate:
        model, x = solution.model, solution.mode.x
        root = covariance_root(solution.mode.hessian)
        spread = self.outputs.spread(root[:, : model.rank] @ self.outputs.of(model.field_slopes(x)).T)
        residual = (shot.ratio - model.state(x[None]).ratio) * shot.weight
        estimate = Estimate(
            model.modulation(x[None]),
            Spread(*(part[None] for part in spread.parts)),
            spread.variance[None],
            solution.scale[None],
            reduced_chi2(residual, shot.weight, fitted_parameters(root, model.precision(solution.precision))),
            np.array([solution.mode.converged]),
            np.array([solution.widened]),
            np.ones(1, bool),
        )
        return self._finished(estimate, solution, shot)

    @abstractmethod
    def _finished(self, estimate: Estimate, solution: Solution, shot: Shots) -> Estimate:
        """One shot's estimate, with what the prior adds to its own posterior."""

    @abstractmethod
    def _solve(self, model: Model, shot: Shots, start: np.ndarray | None, precision: float) -> Solution: ...

    def _evidence(self, solution: Solution, shot: Shots) -> np.ndarray:
        state = solution.model.state(solution.mode.x[None])
        return self.surprise.evidence(state, (shot.ratio - state.ratio) * solution.weight**2)[..., 0]

    def _widened(self, solution: Solution, shot: Shots) -> tuple[Solution, int]:
        """With the additions that the evidence asks for, and how many those were.

        A slow pulse looks much like an odd probe. Where either may be the cause, both are followed to the end. Odd
        probes are the more common, so the pulse needs as much evidence against one as against a usual shot.
        """
        evidence = self._evidence(solution, shot)
        by_probe, by_burst = self.surprise.best_of_each(evidence)
        probe_first = self._grown(solution, shot, evidence, solution.model.rank, PROBE_FIRST)
        if not (by_burst > max(UNUSUAL_EVIDENCE, PROBE_FIRST * by_probe) and by_probe > PROBE_FIRST * by_burst):
            return probe_first
        pulse = self._with_a_pulse(evidence, solution, shot)
        pulse, further = self._grown(pulse, shot, self._evidence(pulse, shot), solution.model.rank, 1.0)
        found = probe_first, (pulse, further + 1)
        costs = [each.cost(shot) + FURTHER_EVIDENCE * count + UNUSUAL_EVIDENCE * each.widened for each, count in found]
        return found[np.argmin(costs)]

    def _grown(
        self, solution: Solution, shot: Shots, evidence: np.ndarray, rank: int, share: float
    ) -> tuple[Solution, int]:
        """From a usual prior of this `rank`. The probe is widened if it has this `share` of a burst's evidence."""
        for count in range(MOST_ADDITIONS):
            if not evidence.max() > (FURTHER_EVIDENCE if solution.model.rank > rank else UNUSUAL_EVIDENCE):
                return solution, count
            by_probe, by_burst = self.surprise.best_of_each(evidence)
            if by_probe > share * by_burst:
                solution = self._with(solution.model.basis[:, :0], self.surprise.best_probe(evidence), solution, shot)
            else:
                solution = self._with_a_pulse(evidence, solution, shot)
            evidence = self._evidence(solution, shot)
        return solution, MOST_ADDITIONS

    def _with_a_pulse(self, evidence: np.ndarray, solution: Solution, shot: Shots) -> Solution:
        mode, state = solution.mode, solution.model.state(solution.mode.x[None])
        by_field = field_jacobian(state, self.instrument.maps) * solution.weight[:, None]
        data = (shot.ratio - state.ratio)[0] * solution.weight + mode.jacobian @ mode.x
        basis = sized(self.surprise.best_pulse(evidence), by_field, mode.jacobian, data)
        return self._with(basis, solution.model.modes[:, :0], solution, shot)

    def _with(self, basis: np.ndarray, modes: np.ndarray, solution: Solution, shot: Shots) -> Solution:
        """Solved again with more columns for the field's `basis` (T, K) and for the probe's `modes` (B, K')."""
        model, x = solution.model, solution.mode.x
        wider = model.widened(self.instrument.maps, basis, modes)
        x = np.r_[x[: model.rank], np.zeros(basis.shape[1]), x[model.rank :], np.zeros(modes.shape[1])]
        widened = solution.widened or wider.rank > model.rank
        return replace(self._solve(wider, shot, x, solution.precision), widened=widened)


def reduced_chi2(residual: np.ndarray, weight: np.ndarray, fitted: float | np.ndarray) -> np.ndarray:
    bins = weight.shape[1] if weight.min(initial=1) > 0 else np.count_nonzero(weight, axis=1)
    return np.vecdot(residual, residual) / np.maximum(bins - fitted, 1)
