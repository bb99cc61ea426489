"""From a stream of blocks to reconstruction.h5, or to one shard of it."""

from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from thzinv_cli.batch.job import Job
from thzinv_cli.batch.means import Means
from thzinv_cli.batch.plan import Shard
from thzinv_cli.batch.totals import Totals
from thzinv_cli.findings import Caution
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.inference.solvers.sampling import MIXED_ESS, MIXED_RHAT
from thzinv_cli.results import output_file
from thzinv_cli.results.atomic import syncing
from thzinv_cli.results.calibration_file import put_time_axis
from thzinv_cli.results.output_file import Summary, graded, plain, put, read_summary
from thzinv_cli.results.result_writer import RowWriter, put_means
from thzinv_cli.results.stage_keys import PREPARATIONS, STAGES
from thzinv_cli.results.verdict import judge, shot_findings
from thzinv_cli.results.waveforms import Waveforms

if TYPE_CHECKING:  # It imports SciPy, which a run without a crystal does without.
    from thzinv_cli.batch.incident_field import IncidentField

MALA_SHIFT_LIMIT, MALA_WIDTH_LIMIT = 0.3, 0.15
SYNCED_SHOTS = 4096
Fill = Callable[[RowWriter], Generator[Columns, None, None]]
"""It lays out and fills the datasets that the inverter gives, and yields the blocks in order as it does."""


def assemble(job: Job, fill: Fill, target: Path, shard: Shard | None = None, *, kept_in: Path | None = None) -> Summary:
    """If that fails, the unfinished file may be `kept_in` a folder."""
    settings, totals = job.config.inversion, Totals()
    rows = job.plan.rows_of(job.plan.blocks(shard))
    # A shard also keeps what the run's mean is made of.
    stored = settings.store if shard is None else (*settings.store, "modulation", "raw", "departure")
    groups = job.experiment.groups(rows) if shard is None else None
    means, incident = Means(job, groups), _incident_field(job) if shard is None else None
    with output_file.create(target, job.provenance, kept_in) as file, syncing(file.unfinished_path) as sync:
        writer, start = RowWriter(file, target, len(rows), stored), 0
        with closing(fill(writer)) as blocks:
            for columns in blocks:
                end = start + len(columns["shot"])
                labels = _labels(job, columns["shot"]) if shard is None else {}
                labels |= {"group": groups.member[start:end]} if groups else {}
                writer.write(start, labels | (incident.of_shots(columns) if incident else {}))
                means.add(columns | labels)
                totals.add(columns | labels)
                if end // SYNCED_SHOTS > start // SYNCED_SHOTS:
                    sync()
                start = end
        if start > SYNCED_SHOTS:
            sync()
        instrument = job.problem.instrument
        writer.finish(instrument.time_ps, instrument.trusted, job.problem.outputs.frequency_thz)
        file.attrs.update(selection=job.plan.selection, method=settings.method, credible_level=settings.credible_level)
        summary: Summary = (
            {"method": settings.method, "credible_level": settings.credible_level} | totals.summary() | means.summary()
        )
        summary["warnings"] = []
        if shard is None:
            _put_means(job, file, means, incident, summary)
            _describe_method(job, file, summary)
            summary["verdict"] = _verdict(job, summary)
            file.attrs["verdict"] = summary["verdict"]["level"]
        else:
            file.attrs["shard"] = [shard.index, shard.count]
        return output_file.put_summary(file, summary)


def _incident_field(job: Job) -> "IncidentField | None":
    if job.config.crystal is None:
        return None
    from thzinv_cli.batch.incident_field import IncidentField

    return IncidentField(job)


def _put_means(job: Job, file: h5py.File, means: Means, incident: "IncidentField | None", summary: Summary) -> None:
    datasets, instrument = means.datasets(), job.problem.instrument
    if incident and means.errors:
        mean = {path.removeprefix("mean/"): values for path, values in datasets.items()}
        datasets |= incident.of_means(datasets, Waveforms(means.errors, mean, means.sums.count[0], instrument.step_ps))
        summary["incident_peak"], findings = incident.summary(datasets)
        summary["warnings"] += findings
    put_means(file, datasets | {f"errors/{path}": rows.astype(np.float32) for path, rows in means.errors.items()})
    put_time_axis(file.create_group("chirp"), instrument.bench)


def _verdict(job: Job, inversion: Summary) -> Summary:
    earlier = [read_summary(job.folder / STAGES[stage].file) for stage in PREPARATIONS]
    counted = shot_findings(inversion, allowed_flagged=job.config.inversion.max_flagged_fraction)
    return judge([*earlier, graded(inversion)], counted)


def _labels(job: Job, rows: np.ndarray) -> Columns:
    labels = {"shot_id": job.experiment.shot_ids(rows), "timestamp": job.experiment.timestamps(rows)}
    return {name: values for name, values in labels.items() if values is not None}


def _describe_method(job: Job, file: h5py.File, summary: Summary) -> None:
    settings = job.config.inversion
    if settings.method in ("tikhonov", "tsvd"):
        summary["regularization"] = plain(job.inverter.regularised.parameter)
        summary["regularization_length_ps"] = plain(job.inverter.regularised.length_ps)
        summary["warnings"].append(
            f"The {settings.method} method has no credible band, so the bands are stored as NaN."
        )
    elif settings.method == "mala":
        acceptance, rhat, ess = (file[f"mala/{name}"][:] for name in ("acceptance", "rhat", "ess"))
        if (sampled := np.isfinite(acceptance)).any():
            worst = acceptance[sampled].mean(), rhat[sampled].max(), ess[sampled].min()
            summary["mala"] = dict(zip(("acceptance", "max_rhat", "min_ess"), plain(worst), strict=True))
        if "not_mixed" in summary["statuses"]:
            summary["warnings"].append(
                Caution(
                    f"Some chains have not mixed (R-hat over {MIXED_RHAT} or ESS under {MIXED_ESS}). "
                    "Raise inversion.mala.draws or inversion.mala.thin."
                )
            )
    elif settings.check_with_mala and summary["flagged"] < summary["shots"]:
        _check_with_mala(job, file, summary)


def _check_with_mala(job: Job, file: h5py.File, summary: Summary) -> None:
    """Sample good shots spread over the run, and compare with the MAP result in the trusted window."""
    good = job.plan.rows[file["status"][:] == 0]
    rows = good[np.unique(np.linspace(0, len(good) - 1, job.config.inversion.check_with_mala).astype(int))]
    shots, fast, trusted = job.observe(rows), job.invert(rows), job.problem.instrument.trusted
    found: dict[str, list[object]] = {}
    for index, row in enumerate(rows):
        draws, _ = job.inverter.draw(shots[[index]], int(row))
        mean, std = draws.modulation.mean(axis=(0, 1)), draws.modulation.std(axis=(0, 1))
        values = {
            "shot": row,
            "modulation": mean,
            "modulation_std": std,
            "map_modulation": fast["modulation"][index],
            "map_modulation_std": fast["modulation_std"][index],
            "shift": np.sqrt(np.mean(((fast["modulation"][index] - mean) / std)[trusted] ** 2)),
            "width_ratio": np.mean((fast["modulation_std"][index] / std)[trusted]),
            "acceptance": draws.acceptance,
            "rhat": draws.rhat,
            "ess": draws.ess,
        }
        for name, value in values.items():
            found.setdefault(name, []).append(value)
    stacked = {name: put(file, f"mala_check/{name}", np.array(each), "1")[:] for name, each in found.items()}
    shift, width = stacked["shift"].max(), np.abs(stacked["width_ratio"] - 1).max()
    summary["mala_check"] = {
        "shots": len(rows),
        "max_shift": plain(shift),
        "max_width_difference": plain(width),
        "acceptance": plain(stacked["acceptance"].mean()),
        "max_rhat": plain(stacked["rhat"].max()),
        "min_ess": plain(stacked["ess"].min()),
    }
    if not (stacked["rhat"].max() < MIXED_RHAT and stacked["ess"].min() > MIXED_ESS):
        summary["warnings"].append(Caution("The MALA check's chains have not mixed. Raise inversion.mala.draws."))
    elif shift > MALA_SHIFT_LIMIT or width > MALA_WIDTH_LIMIT:
        summary["warnings"].append(
            Caution(
                f"MALA and MAP differ by up to {shift:.2f} standard deviations, and their bands by up to {width:.0%}. "
                "Use inversion.method: mala for the shots that you publish."
            )
        )
