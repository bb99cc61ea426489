"""The datasets of /mean and /groups, gathered as a run's blocks go by."""

import numpy as np

from thzinv_cli.batch.job import Job
from thzinv_cli.inference.bands.error_rows import compacted
from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.means.block_sums import GOOD, OTHERS, block_sums, sums_under
from thzinv_cli.inference.means.jitter import Jitter, has_a_delay
from thzinv_cli.inference.means.joint_errors import pooled_errors, separate_errors
from thzinv_cli.inference.means.sums import Sums, standard_error, terms_of
from thzinv_cli.inference.means.whole_run import PooledMean, separate_spread
from thzinv_cli.inference.pooled_model import SCALE
from thzinv_cli.inference.solvers.columns import Columns, bandless_columns, gaussian_columns
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.separate import SeparateProblem
from thzinv_cli.optics.detector import Status
from thzinv_cli.results.output_file import Summary, plain
from thzinv_cli.sources.groups import Groups

# The probe's wander between groups is worked out from at most so many shots, and so many groups.
WANDER_SHOTS, WANDER_GROUPS = 20_000, 64


class Means:
    """Only good shots count. Shots in none of the `groups` make a last one, which is not reported."""

    def __init__(self, job: Job, groups: Groups | None):
        self.job, self.problem, self.groups = job, job.problem, groups
        self.sums, self.others = Sums(), Sums()
        self.by_group = Sums(len(groups.values) + 1 if groups else 0)
        self.errors = Columns()
        self.jitters: dict[str, Jitter] = {}
        self.size = 0.0
        if isinstance(self.problem, PooledProblem):
            scale, delay = self.problem.model.jitter[0]
            self.jitters = {"scale": Jitter(scale), "delay": Jitter(delay, self.problem.pool.pointing_ps)}

    def add(self, columns: Columns) -> None:
        """A block, which may bring its `block_sums` along. Unless there are groups, it then needs no waveforms."""
        sums = columns if GOOD + "count" in columns else block_sums(columns, self.problem)
        self.sums.add_sums(sums_under(GOOD, sums))
        # Only the whole run is sure to have the probe that the sample had.
        if len(self.job.plan.rows) == self.job.plan.total > self.job.config.prior.sample_shots:
            self.others.add_sums(sums_under(OTHERS, sums))
        good = columns["status"] == Status.OK
        if self.groups:
            terms = terms_of(columns, self.problem) | {"square": columns["modulation"].astype(float) ** 2}
            self.by_group.add(terms, np.where(good, columns["group"] % len(self.by_group.count), -1))
        if "delay" in columns:
            assert isinstance(self.problem, PooledProblem)
            usual = good & ~columns["unusual"]
            timed = usual & has_a_delay(columns["scale"], columns["scale_std"], self.problem.pool.placing[:, SCALE])
            # Noise gives an empty shot either sign, and must not add to the pulse's size.
            self.size += np.where(timed, np.abs(columns["scale"]), columns["scale"])[usual].sum(dtype=float)
            for name, shots in (("scale", usual), ("delay", timed)):
                self.jitters[name].add(columns[name][shots], columns[f"{name}_std"][shots])

    def summary(self) -> Summary:
        found: Summary = {"mean_chi2": plain(self.sums.mean("chi2")[0]) if "chi2" in self.sums else None}
        if "delay" in self.sums:
            (scale, scale_std), (delay, delay_std) = (jitter.rms() for jitter in self.jitters.values())
            mean = self.size / self.jitters["scale"].count if self.size > 0 else np.nan
            figures = {"timing_fs": 1e3 * delay, "timing_std_fs": 1e3 * delay_std}
            figures |= {"amplitude": scale / mean, "amplitude_std": scale_std / mean}
            found["jitter"] = {name: plain(value) for name, value in figures.items()}
        if self.groups:
            counts = self.by_group.count
            found["groups"] = {
                "count": len(counts) - 1,
                "fewest_shots": int(counts[:-1].min()),
                "most_shots": int(counts[:-1].max()),
                "ungrouped_shots": int(counts[-1]),
            }
        return found

    def datasets(self) -> Columns:
        """By their paths. Their correlations are then in `errors`."""
        problem, sums = self.problem, self.sums
        pooled, aligned = None, Columns()
        if np.isnan(sums.mean("modulation_std")).all():
            mean = self._columns(sums, sums.mean("modulation"), None)
        elif isinstance(problem, PooledProblem):
            pooled = PooledMean(problem, sums, self.others)
            mean, self.errors = self._columns(sums, *pooled.plain), pooled_errors(pooled)
            aligned = self._banded(sums, *pooled.aligned)
        else:
            assert isinstance(problem, SeparateProblem)
            mean = self._columns(sums, sums.mean("modulation"), separate_spread(problem, sums))
            self.errors = separate_errors(problem, sums.mean("modulation")[0])
        found = {f"mean/{name}": values[0] for name, values in mean.items()}
        found |= {f"mean/aligned/{name}": values[0] for name, values in aligned.items()}
        if self.groups:
            groups = self._of_groups(pooled, banded=not np.isnan(found["mean/modulation_std"]).all())
            groups["standard_error"] = standard_error(self.by_group).astype(np.float32)
            found |= {f"groups/{name}": values[:-1] for name, values in groups.items()}
            found["groups/value"] = self.groups.values
        return found

    def _banded(self, sums: Sums, modulation: np.ndarray, spread: Spread) -> Columns:
        """The doubt about the bench is added to the `spread`."""
        outputs, level = self.problem.outputs, self.job.config.inversion.credible_level
        spread += outputs.calibration(modulation)
        return gaussian_columns(modulation, outputs.spectrum(modulation), spread, sums.scale(), level)

    def _columns(self, sums: Sums, modulation: np.ndarray, spread: Spread | None) -> Columns:
        outputs = self.problem.outputs
        if spread is None:
            columns = bandless_columns(outputs, modulation, self.problem.prior.scale.middle)
        else:
            columns = self._banded(sums, modulation, spread)
        raw = outputs.spectrum(sums.mean("raw"))
        columns |= {"raw": sums.mean("raw"), "spectrum/raw_amplitude": np.abs(raw), "spectrum/raw_phase": np.angle(raw)}
        return columns | {"shot_std": sums.mean("modulation_std")}

    def _of_groups(self, pooled: PooledMean | None, *, banded: bool) -> Columns:
        from thzinv_cli.inference.means.groups import pooled_groups, separate_groups

        sums, problem, wander = self.by_group, self.problem, self.job.stored.wander
        if not banded:
            return self._columns(sums, sums.mean("modulation"), None) | {"count": sums.count}
        if pooled and wander:
            found = pooled_groups(pooled, sums, wander, self._wander_between_groups(), self.job.config.seed)
        else:
            assert isinstance(problem, SeparateProblem)
            found = separate_groups(problem, sums)
        self.errors["group/own"] = compacted(found.apart)
        filled = np.where(sums.count > 0, 1, np.nan)
        own = found.own.times(filled)
        columns = self._columns(sums, found.modulation * filled[:, None], found.spread)
        columns |= {"modulation_own_std": np.sqrt(own.variance), "spectrum/own_covariance": np.stack(own.parts[1:], 1)}
        return {name: values.astype(np.float32) for name, values in columns.items()} | {"count": sums.count}

    def _wander_between_groups(self) -> np.ndarray:
        """The variance (M,) of a group's mean mode weights about the run's."""
        job, wander = self.job, self.job.stored.wander
        assert wander is not None and self.groups is not None
        if job.stored.follower:
            return np.zeros(len(wander.white))
        rng, count = np.random.default_rng(job.config.seed), len(job.plan.rows)
        chosen = np.sort(rng.choice(count, min(count, WANDER_SHOTS), replace=False))
        member = self.groups.member[chosen]
        members = [np.flatnonzero(member == each) for each in rng.permutation(np.unique(member))[:WANDER_GROUPS]]
        return wander.variance_of_subsets(job.clock.shot_times(job.plan.rows[chosen]), members).mean(axis=0)
