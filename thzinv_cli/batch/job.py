"""Inverting one block of shots by the configured method. Workers and the main process run the same code."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from thzinv_cli.batch.columns import bandless_columns, gaussian_columns, peak_columns, sampled_columns
from thzinv_cli.batch.parts import Columns, Parts
from thzinv_cli.batch.plan import Plan
from thzinv_cli.config.settings import Config
from thzinv_cli.inference.bands.spread import Spread, scale_summary
from thzinv_cli.inference.instrument import Shots, build_instrument
from thzinv_cli.inference.solvers.mala import Schedule
from thzinv_cli.inference.solvers.problem import Estimate, Problem, reduced_chi2
from thzinv_cli.inference.solvers.sampling import Draws, sample_shot
from thzinv_cli.optics.detector import Status
from thzinv_cli.results.draws import write_draws
from thzinv_cli.results.output_file import Provenance
from thzinv_cli.results.stage_files import StoredPrior, read_dispersion, read_fluctuations, read_prior
from thzinv_cli.sources.experiment import Experiment, open_experiment

if TYPE_CHECKING:
    from thzinv_cli.inference.solvers.classical import Regularised

REGULARISATION_SHOTS = 64


@dataclass
class Job:
    """Small enough to send to a worker; what is heavy is built from the stage files on first use."""

    provenance: Provenance
    folder: Path
    plan: Plan
    parts: Parts

    def __getstate__(self) -> dict[str, Any]:
        return {"provenance": self.provenance, "folder": self.folder, "plan": self.plan, "parts": self.parts}

    def __call__(self, block: int) -> Columns:
        """Invert a block and keep it."""
        columns = self.invert(self.plan.rows_of(range(block, block + 1)))
        self.parts.save(block, columns)
        return columns

    @property
    def config(self) -> Config:
        return self.provenance.config

    @cached_property
    def experiment(self) -> Experiment:
        return open_experiment(self.config)

    def close(self) -> None:
        """Close the input files, as is needed before a fork. They reopen when next read."""
        if "experiment" in self.__dict__:
            self.__dict__.pop("experiment").close()

    @cached_property
    def stored(self) -> StoredPrior:
        return read_prior(self.folder / "prior.h5")

    @cached_property
    def problem(self) -> Problem:
        instrument = build_instrument(
            read_fluctuations(self.folder / "pca.h5"),
            read_dispersion(self.folder / "calibration.h5"),
            step_ps=self.stored.step_ps,
            resolution_nm=self.config.spectrometer.resolution_nm,
        )
        return Problem(instrument, self.stored.prior, self.stored.mean_shot)

    @cached_property
    def regularised(self) -> "Regularised":
        from thzinv_cli.inference.solvers.classical import regularise

        total, settings = self.plan.total, self.config.inversion
        rows = np.random.default_rng(self.config.seed).choice(total, min(total, REGULARISATION_SHOTS), replace=False)
        sample = self.observe(np.sort(rows))
        sample = self.stored.mean_shot if sample.status.all() else sample[sample.status == 0]
        truncate, drift = settings.method == "tsvd", self.stored.prior.drift
        return regularise(self.problem.instrument, drift, sample, truncate=truncate, rule=settings.regularization)

    def observe(self, rows: np.ndarray) -> Shots:
        return self.problem.instrument.readout.observe([each.shots.read(rows) for each in self.experiment.channels])

    def invert(self, rows: np.ndarray) -> Columns:
        """One row for each of `rows`. A shot with a fault gets NaN, and the solvers never see it."""
        settings, instrument = self.config.inversion, self.problem.instrument
        shots = self.observe(rows)
        good = shots.status == Status.OK
        # With no good shot at all, the sample's mean stands in to give the columns their shapes.
        solved = shots if good.all() else shots[good] if good.any() else self.stored.mean_shot
        if settings.method == "map":
            columns = self.laplace(self._map(solved))
        elif settings.method == "mala":
            columns = self._mala(solved, rows[good] if good.any() else None)
        else:
            modulation, residual = self.regularised.solve(solved)
            columns = bandless_columns(self.problem.outputs, modulation, self.stored.prior.scale.middle)
            columns["chi2"] = reduced_chi2(residual, solved.weight, self.regularised.fitted)
            columns["status"] = np.zeros(len(solved), np.uint8)
            columns["unusual"] = columns["solved_alone"] = np.zeros(len(solved), bool)

        limit = 1.5 + 4 * np.sqrt(2 / solved.ratio.shape[1])
        columns["status"] = np.where(columns["chi2"] < limit, columns["status"], np.uint8(Status.BAD_FIT))
        if settings.method in ("map", "mala"):
            unusual = columns["unusual"] | self.stored.typical.unusual(columns["modulation"])
            columns["unusual"] = unusual & (columns["status"] == Status.OK)
        columns |= peak_columns(instrument, columns["modulation"], self.stored.typical.median)
        columns["raw"] = instrument.raw(solved.ratio.astype(np.float32))
        columns = {name: _spread_out(values, good) for name, values in columns.items()}
        columns["status"] = np.where(good, columns["status"], shots.status)
        return columns | {"shot": rows, "masked_pixels": shots.masked_pixels}

    def laplace(self, estimate: Estimate) -> Columns:
        level, outputs, prior = self.config.inversion.credible_level, self.problem.outputs, self.stored.prior
        spread = Spread(*(part.astype(np.float32, copy=False) for part in estimate.spread.parts)) + self._remainder
        scale = scale_summary(prior.scale.grid, estimate.scale, level)
        modulation = estimate.modulation.astype(np.float32, copy=False)
        return gaussian_columns(outputs, modulation, spread, scale, level, self.config.inversion.store) | {
            "chi2": estimate.chi2,
            "status": np.where(estimate.converged, Status.OK, Status.UNCONVERGED).astype(np.uint8),
            "unusual": estimate.widened,
            "solved_alone": estimate.alone,
        }

    def sample(
        self, ratio: np.ndarray, weight: np.ndarray, row: int, *, briefly: bool = False
    ) -> tuple[Draws, Estimate]:
        """MALA draws of one shot, seeded by its row, and the Laplace estimate that they start from."""
        mala = self.config.inversion.mala
        schedule = Schedule(2, 20, 10, 1) if briefly else Schedule(mala.chains, mala.warmup, mala.draws, mala.thin)
        solution, rng = self.problem.solve_exactly(ratio, weight), np.random.default_rng([self.config.seed, row])
        draws = sample_shot(self.problem, solution, ratio, weight, schedule, rng)
        return draws, self.problem.laplace_estimate(solution, ratio, weight)

    @cached_property
    def _remainder(self) -> Spread:
        spread = self.problem.outputs.independent(self.stored.prior.remainder)
        return Spread(*(part.astype(np.float32) for part in spread.parts))

    def _map(self, shots: Shots) -> Estimate:
        solver = self.config.inversion.solver
        if solver == "joint-bfgs":
            from thzinv_cli.inference.solvers.joint import joint_bfgs

            return joint_bfgs(self.problem, shots)
        return self.problem.batched(shots) if solver == "batched" else self.problem.exact(shots)

    def _mala(self, shots: Shots, rows: np.ndarray | None) -> Columns:
        settings, found = self.config.inversion, []
        for ratio, weight, row in zip(shots.ratio, shots.weight, [0] if rows is None else rows, strict=True):
            draws, start = self.sample(ratio, weight, int(row), briefly=rows is None)
            if settings.mala.keep_draws and rows is not None:
                write_draws(
                    self.parts.draws / f"shot-{row}.nc", draws, self.problem.instrument.time_ps, self.provenance
                )
            status = np.array([Status.OK if draws.mixed else Status.NOT_MIXED], np.uint8)
            found.append(
                sampled_columns(self.problem.outputs, draws, settings.credible_level)
                | {"chi2": start.chi2, "status": status, "unusual": start.widened, "solved_alone": start.alone}
            )
        return {name: np.concatenate([row[name] for row in found]) for name in found[0]}


def _spread_out(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The good shots' rows put back in their places, in the precision that is stored."""
    values = values.astype(np.float32, copy=False) if values.dtype.kind == "f" else values
    if good.all():
        return values
    whole = np.full((len(good), *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype)
    whole[good] = values[: good.sum()]
    return whole
