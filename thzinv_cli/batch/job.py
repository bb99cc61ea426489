"""One block of shots: read, handed to the inverter, and kept. Workers and the main process run the same code."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from thzinv_cli.batch.parts import Parts
from thzinv_cli.batch.plan import Plan
from thzinv_cli.config.settings import Config
from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.means.block_sums import block_sums
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.inference.solvers.inverter import Inverter, Method
from thzinv_cli.inference.solvers.mala import Schedule
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Problem
from thzinv_cli.inference.solvers.sampling import Draws
from thzinv_cli.inference.solvers.separate import SeparateProblem
from thzinv_cli.optics.detector import Status
from thzinv_cli.results.draws import write_draws
from thzinv_cli.results.output_file import Provenance
from thzinv_cli.results.row_places import RowPlaces
from thzinv_cli.results.stage_files import StoredPrior, read_setup
from thzinv_cli.sources.clock import Clock
from thzinv_cli.sources.experiment import Experiment, open_experiment

SAMPLED_SHOTS = 64


@dataclass
class Job:
    """Small enough to send to a worker; what is heavy is built from the stage files on first use."""

    provenance: Provenance
    folder: Path
    plan: Plan
    parts: Parts

    def __getstate__(self) -> dict[str, Any]:
        return {"provenance": self.provenance, "folder": self.folder, "plan": self.plan, "parts": self.parts}

    def template(self) -> Columns:
        """The columns of one faulty shot, which show their names, types and shapes."""
        faulty = replace(self.problem.mean_shot, status=np.ones(1, np.uint8), masked_pixels=np.zeros(1, np.int32))
        return self.inverter.invert(faulty, self.plan.rows[:1])

    @property
    def config(self) -> Config:
        return self.provenance.config

    @cached_property
    def experiment(self) -> Experiment:
        return open_experiment(self.config, rising=True)

    def close(self) -> None:
        """Close the input files, as is needed before a fork. They reopen when next read."""
        self.__dict__.pop("clock", None)
        if "experiment" in self.__dict__:
            self.__dict__.pop("experiment").close()

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.experiment, self.config.probe.interleaved)

    @cached_property
    def _setup(self) -> tuple[Instrument, StoredPrior]:
        return read_setup(self.folder, self.config.spectrometer.resolution_nm)

    @property
    def stored(self) -> StoredPrior:
        return self._setup[1]

    @property
    def problem(self) -> Problem:
        return self.inverter.problem

    @cached_property
    def inverter(self) -> Inverter:
        settings = self.config.inversion
        instrument, stored = self._setup
        given = instrument, stored.prior, stored.mean_shot, stored.doubt
        problem = PooledProblem(*given, stored.pool) if stored.pool else SeparateProblem(*given)
        method = Method(
            name=settings.method,
            solver=settings.solver,
            credible_level=settings.credible_level,
            regularization=settings.regularization,
            schedule=Schedule(settings.mala.chains, settings.mala.warmup, settings.mala.draws, settings.mala.thin),
            store=settings.store,
            seed=self.config.seed,
        )
        return Inverter(problem, method, stored.typical, self.good_sample)

    def gathers(self, name: str) -> bool:
        """Whether `assemble` needs this column of blocks that have their sums."""
        if name.startswith(("modulation", "raw", "departure")):
            return self.experiment.has_groups or self.config.crystal is not None
        return not name.startswith(("field", "spectrum"))

    def observe(self, rows: np.ndarray, precision: type = float) -> Shots:
        records = [each.shots.read(rows) for each in self.experiment.channels]
        shots = self.clock.shots(self.stored.follower, self.problem.instrument.readout, records, rows, precision)
        if steady := self.stored.steady:
            shots.status[((rows < steady.start) | (rows >= steady.stop)) & (shots.status == 0)] = Status.PROBE_JUMPED
        return shots

    def invert(self, rows: np.ndarray) -> Columns:
        keep = self._keep_draws if self.config.inversion.mala.keep_draws else None
        return self.inverter.invert(self.observe(rows, np.float32), rows, keep)

    def good_sample(self) -> Shots:
        """A few of the run's good shots, the same in every process. Their mean stands in if there are none."""
        total, rng = self.plan.total, np.random.default_rng(self.config.seed)
        sample = self.observe(np.sort(rng.choice(total, min(total, SAMPLED_SHOTS), replace=False)))
        return self.problem.mean_shot if sample.status.all() else sample[sample.status == Status.OK]

    def _keep_draws(self, row: int, draws: Draws) -> None:
        write_draws(self.parts.draws / f"shot-{row}.nc", draws, self.problem.instrument.time_ps, self.provenance)


@dataclass(frozen=True)
class Filling:
    """The task of filling a `result` that begins with the block `first`."""

    job: Job
    result: RowPlaces
    first: int

    def __call__(self, block: int) -> Columns:
        """Invert a block and keep it, with its sums."""
        columns = self.job.invert(self.job.plan.rows_of(range(block, block + 1)))
        columns |= block_sums(columns, self.job.problem)
        kept = {name: values for name, values in columns.items() if self._keeps(name)}
        self.job.parts.save(block, kept, self.result, self._start(block))
        return columns

    def earlier(self, block: int) -> Columns | None:
        """A block that an earlier attempt made, if it is sound and has all that this result stores."""
        columns = self.job.parts.load(block)
        return columns if columns and self.result.places.keys() <= columns.keys() else None

    def take_over(self, block: int) -> None:
        """Copy a block that an earlier attempt made."""
        self.result.write(self._start(block), self.earlier(block) or self(block))

    def _keeps(self, name: str) -> bool:
        """A shard stores more than a whole run. Only sampled blocks are so dear that all is kept, in case of that."""
        return name in self.result.places or self.job.gathers(name) or self.job.config.inversion.method == "mala"

    def _start(self, block: int) -> int:
        return (block - self.first) * self.job.plan.size
