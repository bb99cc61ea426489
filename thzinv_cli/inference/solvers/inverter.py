"""From observed shots to their rows of the result, by the chosen method, with each fit judged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from thzinv_cli.inference.bands.spread import scale_summary
from thzinv_cli.inference.instrument import Shots
from thzinv_cli.inference.priors.typical import Typical
from thzinv_cli.inference.solvers import MAP_SOLVERS
from thzinv_cli.inference.solvers.columns import (
    Columns,
    bandless_columns,
    gaussian_columns,
    peak_columns,
    sampled_columns,
)
from thzinv_cli.inference.solvers.mala import Schedule
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Estimate, Problem, reduced_chi2
from thzinv_cli.inference.solvers.sampling import Draws, sample_shot
from thzinv_cli.optics.detector import Status

if TYPE_CHECKING:
    from thzinv_cli.inference.solvers.classical import Regularised

# A fit is bad above this χ² per degree of freedom, plus so many of χ²'s own standard deviations.
POOR_CHI2, POOR_CHI2_SIGMAS = 1.5, 4
# Just enough to give the columns their shapes.
TOKEN_SCHEDULE = Schedule(2, 20, 10, 1)


@dataclass(frozen=True, kw_only=True)
class Method:
    """The settings of `inversion` that decide the numbers, and the config's `seed`."""

    name: str
    solver: str
    credible_level: float
    regularization: str | float
    schedule: Schedule
    store: tuple[str, ...]
    seed: int


@dataclass(frozen=True)
class Inverter:
    """Shots are compared with `typical`. `sample` reads a few of the run's good shots, if the method needs them."""

    problem: Problem
    method: Method
    typical: Typical
    sample: Callable[[], Shots]

    def invert(self, shots: Shots, rows: np.ndarray, keep_draws: Callable[[int, Draws], None] | None = None) -> Columns:
        """One row for each of `shots`, which have the numbers `rows`. One with a fault gets NaN, and is not solved."""
        instrument, good = self.problem.instrument, shots.status == Status.OK
        # With no good shot at all, the sample's mean stands in to give the columns their shapes.
        solved = shots if good.all() else shots[good] if good.any() else self.problem.mean_shot
        if self.method.name == "map":
            solver = import_module(f"{__package__}.{MAP_SOLVERS[self.method.solver].module}")
            columns = self.laplace_columns(solver.solve(self.problem, solved))
        elif self.method.name == "mala":
            columns = self._sampled(solved, rows[good] if good.any() else None, keep_draws)
        else:
            columns = self._regularised(solved)
        columns |= self._judged(columns, bins=solved.ratio.shape[1])
        columns |= peak_columns(instrument, columns["modulation"], self.typical.median)
        columns["raw"] = instrument.raw(solved.ratio.astype(np.float32, copy=False))
        columns = {name: _spread_out(values, good) for name, values in columns.items()}
        columns["status"] = np.where(good, columns["status"], shots.status)
        return columns | {"shot": rows, "masked_pixels": shots.masked_pixels}

    def laplace_columns(self, estimate: Estimate) -> Columns:
        level, estimate = self.method.credible_level, self.problem.reported(estimate)
        assert estimate.spectrum is not None
        prior, count = self.problem.prior, len(estimate.scale)
        # Unless k scales the prior, every shot leaves it as it was.
        scale = scale_summary(prior.scale.grid, estimate.scale[: count if prior.scales_with_k else 1], level)
        scale = np.broadcast_to(scale, (count, scale.shape[1]))
        found = estimate.modulation, estimate.spectrum, estimate.spread
        return gaussian_columns(*found, scale, level, self.method.store) | _shared_columns(estimate)

    def draw(self, shot: Shots, row: int, schedule: Schedule | None = None) -> tuple[Draws, Estimate]:
        """MALA draws of one shot, seeded by its row, and the Laplace estimate that they start from."""
        solution, rng = self.problem.solve_exactly(shot), np.random.default_rng([self.method.seed, row])
        draws = sample_shot(self.problem, solution, shot.ratio[0], schedule or self.method.schedule, rng)
        return draws, self.problem.laplace_estimate(solution, shot)

    @cached_property
    def regularised(self) -> "Regularised":
        from thzinv_cli.inference.solvers.classical import regularise

        problem, good = self.problem, self.sample()
        truncate, rule = self.method.name == "tsvd", self.method.regularization
        return regularise(problem.instrument, problem.prior.drift, good, truncate=truncate, rule=rule)

    def _judged(self, columns: Columns, *, bins: int) -> Columns:
        """Each shot's status in the light of its χ², and whether it is a good shot that differs from the run."""
        fits = columns["chi2"] < POOR_CHI2 + POOR_CHI2_SIGMAS * np.sqrt(2 / bins)
        status, unusual = np.where(fits, columns["status"], np.uint8(Status.BAD_FIT)), columns["unusual"]
        if self.method.name in ("map", "mala") and not isinstance(self.problem, PooledProblem):
            unusual = unusual | self.typical.unusual(columns["modulation"])
        return {"status": status, "unusual": unusual & (status == Status.OK)}

    def _regularised(self, shots: Shots) -> Columns:
        modulation, residual = self.regularised.solve(shots)
        return bandless_columns(self.problem.outputs, modulation, self.problem.prior.scale.middle) | {
            "chi2": reduced_chi2(residual, shots.weight, self.regularised.fitted),
            "status": np.zeros(len(shots), np.uint8),
            "unusual": np.zeros(len(shots), bool),
            "solved_alone": np.zeros(len(shots), bool),
        }

    def _sampled(self, shots: Shots, rows: np.ndarray | None, keep: Callable[[int, Draws], None] | None) -> Columns:
        """`rows` is None for a stand-in."""
        found = []
        for shot, row in zip(shots.each(), [0] if rows is None else rows, strict=True):
            draws, start = self.draw(shot, int(row), TOKEN_SCHEDULE if rows is None else None)
            if keep and rows is not None:
                keep(int(row), draws)
            status = np.array([Status.OK if draws.mixed else Status.NOT_MIXED], np.uint8)
            columns = sampled_columns(self.problem.outputs, draws, self.method.credible_level)
            columns |= _shared_columns(self.problem.reported(start))
            own = np.minimum(columns["modulation_own_std"], columns["modulation_std"])
            found.append(columns | {"status": status, "modulation_own_std": own})
        return {name: np.concatenate([row[name] for row in found]) for name in found[0]}


def _shared_columns(estimate: Estimate) -> Columns:
    """Those that MAP and MALA have alike."""
    return estimate.further | {
        "modulation_own_std": np.sqrt(estimate.own),
        "chi2": estimate.chi2,
        "status": np.where(estimate.converged, Status.OK, Status.UNCONVERGED).astype(np.uint8),
        "unusual": estimate.widened,
        "solved_alone": estimate.alone,
    }


def _spread_out(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The good shots' rows put back in their places, in the precision that is stored."""
    values = values.astype(np.float32, copy=False) if values.dtype.kind == "f" else values
    if good.all():
        return values
    whole = np.full((len(good), *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype)
    whole[good] = values[: good.sum()]
    return whole
