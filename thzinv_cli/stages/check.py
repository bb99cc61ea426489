"""`thzinv check`: open everything that a config names and look at a little of each. Nothing is written."""

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.optics.detector import screen
from thzinv_cli.optics.references import References
from thzinv_cli.results.earlier_calibration import adopt
from thzinv_cli.results.output_file import Summary
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.clock import Clock
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.sources.dependencies import input_files
from thzinv_cli.sources.experiment import Experiment, open_experiment
from thzinv_cli.sources.given_chirp import given_chirp
from thzinv_cli.sources.sampled_records import count_faults, list_faults, mean_probe, read_references, spread_rows
from thzinv_cli.sources.scan_records import FEWEST_DELAYS, MOST_DELAYS
from thzinv_cli.stages.build_pca import reference_warnings

SAMPLED = 200


def check(workspace: Workspace) -> Summary:
    config, channels, warnings = workspace.config, [], []
    for part in ("probe", "calibration", "shots", "validation"):
        input_files(config, part)
    with open_experiment(config) as experiment:
        rows = spread_rows(experiment.shot_count, SAMPLED)
        experiment.shot_ids(rows), experiment.timestamps(rows)
        references = [read_references(channel, SAMPLED) for channel in experiment.channels]
        for channel, each in zip(experiment.channels, references, strict=True):
            warnings += reference_warnings(channel, each) + _faults(channel.shots.label, channel.shots.read(rows), each)
            channels.append(
                {
                    "pixels": channel.shots.pixels,
                    "lit_pixels": int(each.probe.lit.sum()),
                    "wavelength_nm": [round(float(value), 3) for value in channel.wavelength_nm[[0, -1]]],
                    "references": len(channel.reference),
                    "peak_counts": round(float(each.probe.counts[each.probe.lit].max()), 3),
                    "dark": each.dark_source,
                }
            )
        if config.calibration.file is not None:
            earlier = adopt(config, experiment.channels, mean_probe(references[0]))
            calibration = f"alpha {earlier.bench.dispersion.alpha:.4g} ps^-2, from {config.calibration.file}"
        elif config.calibration.scan is None:
            found = given_chirp(config, experiment, mean_probe(references[0]))
            calibration, warnings = f"alpha {found.dispersion.alpha:.4g} ps^-2", warnings + found.warnings
        else:
            calibration = "; ".join(
                _scan(experiment, index, references[index], warnings) for index in experiment.scanned
            )
        summary = {"shots": experiment.shot_count, "channels": channels, "calibration": calibration}
        summary["interleaved"] = Clock(experiment, config.probe.interleaved).interleaved
        if groups := experiment.groups(np.arange(experiment.shot_count)):
            summary["groups"] = len(groups.values)
        warnings = experiment.notes + warnings
    if config.validation.delay_line:
        summary["delay_line_points"] = len(read_waveform(config.validation.delay_line)[0])
    return summary | {"warnings": warnings}


def _faults(label: str, records: np.ndarray, references: References) -> list[str]:
    status = screen(records, references.dark, references.probe, references.noise).status
    found = f"Of {len(status)} records sampled from {label}: {list_faults(count_faults(status))}."
    if status.all():
        raise InputError(f"{found} Check that it names spectra taken like the references.")
    return [found] if status.any() else []


def _scan(experiment: Experiment, channel: int, references: References, warnings: list[str]) -> str:
    scan = experiment.scan(channel)
    if (count := len(np.unique(scan.delays_ps))) < FEWEST_DELAYS:
        raise InputError(f"{scan.label} has {count} different delays. Scan at least {FEWEST_DELAYS}, and better 25.")
    for stack in filter(None, (scan, experiment.scan_reference(channel))):
        records = np.vstack([stack.read(index, 2) for index in spread_rows(len(stack.delays_ps), MOST_DELAYS)])
        warnings += _faults(stack.label, records, references)
    return f"scan of {count} delays over {np.ptp(scan.delays_ps):.3g} ps, {scan.shots_per_delay} shot(s) each"
