"""The datasets of the incident field in kV/cm, for a config with a `crystal`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from thzinv_cli.batch.job import Job
from thzinv_cli.findings import Caution
from thzinv_cli.inference.bands.error_rows import with_variance
from thzinv_cli.inference.bands.spread import normal_quantile
from thzinv_cli.inference.priors.grid import Grid, top_band
from thzinv_cli.inference.solvers import batched
from thzinv_cli.inference.solvers.columns import Columns, band_columns
from thzinv_cli.inference.solvers.laplace import covariance_root
from thzinv_cli.materials.incident import Incident, Unfolding
from thzinv_cli.results.output_file import Summary, plain, read_summary
from thzinv_cli.results.waveforms import Waveforms
from thzinv_cli.sources.crystal import Detection, detection_of

NAME = "incident_field"
# The modulation is taken as linear in the retardance. From this share, what that leaves out is worth a caution.
NONLINEAR_SHARE = 0.05


class IncidentField:
    def __init__(self, job: Job):
        self.job, self.instrument = job, job.problem.instrument
        self.detection: Detection = detection_of(job.config, self.instrument.dispersion.carrier)
        band = read_summary(job.folder / "prior.h5")["signal_band_thz"]
        top = top_band(band, self.instrument.step_ps)
        grid = Grid.over(
            self.instrument.time_ps, top, reach_ps=min(self.detection.reach_ps, np.ptp(self.instrument.time_ps) / 4)
        )
        sample = job.problem.reported(batched.solve(job.problem, job.good_sample()))
        usual = ~sample.widened if not sample.widened.all() else sample.widened
        self._errors = self._of_usual_shot(np.median(sample.spread.variance, axis=0))
        modulation = sample.modulation[usual].astype(float)
        self._incident = Incident(grid, self.detection.response, modulation, self._errors, job.config.seed)
        self._usual = self._incident.unfolding(self._errors)

    def of_shots(self, columns: Columns) -> Columns:
        given = columns["modulation"], columns["modulation_std"]
        field, std = self._usual(*given)
        if (odd := columns["unusual"]).any():
            field[odd], std[odd] = self._unusual(*(each[odd] for each in given))
        return {name: values.astype(np.float32) for name, values in self._columns(field, std).items()}

    def of_means(self, datasets: Columns, waveforms: Waveforms) -> Columns:
        """From the `datasets` of /mean and /groups, by their paths."""
        found = Columns()
        for group in ("mean", "mean/aligned"):
            if f"{group}/modulation" in datasets:
                mean = waveforms.of_mean(aligned=group != "mean")
                field = self._incident.unfolding(mean.errors)(
                    mean.values[None], datasets[f"{group}/modulation_std"][None]
                )
                found |= {f"{group}/{name}": values[0] for name, values in self._columns(*field).items()}
        if "groups/modulation" in datasets:
            field = self._usual(datasets["groups/modulation"], datasets["groups/modulation_std"])
            found |= {f"groups/{name}": values.astype(np.float32) for name, values in self._columns(*field).items()}
        return found

    def summary(self, datasets: Columns) -> tuple[Summary, list[str]]:
        """The peak of the aligned mean, or else of the mean, and any findings."""
        group = "mean/aligned" if f"mean/aligned/{NAME}" in datasets else "mean"
        field, std, modulation = (datasets[f"{group}/{name}"] for name in (NAME, f"{NAME}_std", "modulation"))
        at, trusted = np.abs(field * self.instrument.trusted).argmax(), self.instrument.trusted
        peak = {"kv_per_cm": plain(abs(field[at])), "std": plain(std[at])}
        return peak, list(self._findings(float(np.abs(modulation[trusted]).max())))

    def _findings(self, peak: float) -> Iterator[str]:
        if (share := self.detection.curvature * peak) > NONLINEAR_SHARE:
            yield Caution(
                f"The retardance is so large that the signal is no longer linear in the field, by about {share:.0%} at "
                "the peak. incident_field does not allow for that. Use a thinner crystal, or attenuate the pulse."
            )

    @cached_property
    def _unusual(self) -> Unfolding:
        return self._incident.unfolding(self._errors, unusual=True)

    def _of_usual_shot(self, variance: np.ndarray) -> np.ndarray:
        problem, typical = self.job.problem, self.job.problem.typical
        own = (
            covariance_root(typical.mode.hessian)[:, : typical.model.rank]
            @ typical.model.field_slopes(typical.mode.x).T
        )
        waveform = typical.model.modulation(typical.mode.x[None])[0]
        bench = problem.outputs.calibration_errors(waveform)
        rows = np.vstack([own, problem.shared_errors(typical), bench])
        return with_variance(rows, variance, 2)

    def _columns(self, field: np.ndarray, std: np.ndarray) -> Columns:
        reach = normal_quantile(self.job.config.inversion.credible_level) * std
        return band_columns(NAME, (field, field - reach, field + reach)) | {f"{NAME}_std": std}
