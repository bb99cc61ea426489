"""`thzinv check`: every test that needs no fit, on a little of all that a config names. Nothing is written."""

import numpy as np

from thzinv_cli.batch.resources import memory_bytes
from thzinv_cli.checks.chirp import judge_sign
from thzinv_cli.checks.records import CHECKED, check_records
from thzinv_cli.checks.scanner import Scanner
from thzinv_cli.checks.settings import check_mala, check_time_step, check_trace
from thzinv_cli.config.settings import Config
from thzinv_cli.errors import ContradictionError, InputError
from thzinv_cli.inference.instrument import lit_window
from thzinv_cli.inference.priors.bandwidth import choose_step
from thzinv_cli.inference.probe.modes import spectral_modes
from thzinv_cli.optics.detector import screen
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.results.earlier_calibration import adopt
from thzinv_cli.results.output_file import Summary, graded
from thzinv_cli.results.verdict import judge
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.clock import Clock
from thzinv_cli.sources.crystal import detection_of
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.sources.dependencies import input_files
from thzinv_cli.sources.experiment import ChannelData, Experiment, open_experiment
from thzinv_cli.sources.given_chirp import WINDOW_LIMITS_PS, check_window, given_chirp
from thzinv_cli.sources.sampled_records import count_faults, coupling, list_faults, read_all_references
from thzinv_cli.sources.scan_records import FEWEST_DELAYS, MOST_DELAYS
from thzinv_cli.sources.stack import spread_rows
from thzinv_cli.stages.build_pca import probe_warnings

# Without a fit, a scan gives the probe's length only to within this factor.
ROUGH = 1.3


def check(workspace: Workspace) -> Summary:
    config = workspace.config
    for part in ("probe", "calibration", "shots", "validation"):
        input_files(config, part)
    with open_experiment(config, rising=True) as experiment:
        rows, channels = spread_rows(experiment.shot_count, CHECKED), experiment.channels
        experiment.shot_ids(rows), experiment.timestamps(rows)
        references = read_all_references(experiment, config.probe, min(CHECKED, config.probe.max_references))
        fluctuations = spectral_modes(references, [coupling(channel) for channel in channels], cut=1)
        warnings = probe_warnings(config.probe, channels, references, fluctuations)
        interleaved = Clock(experiment, config.probe.interleaved).interleaved
        tally = check_records(experiment, references, fluctuations, interleaved=interleaved)
        for channel, each in zip(channels, references, strict=True):
            warnings += _faults(channel.shots.label, channel.shots.read(rows), each)
        try:
            calibration, dispersion = _chirp(config, experiment, references, fluctuations, warnings)
        except InputError as error:
            if tally.wrongs:
                raise ContradictionError(tally.wrongs[0]) from error
            raise
        summary = {
            "shots": experiment.shot_count,
            "channels": [_channel(*pair) for pair in zip(channels, references, strict=True)],
            "calibration": calibration,
            "interleaved": interleaved,
        }
        if groups := experiment.groups(np.arange(experiment.shot_count)):
            summary["groups"] = len(groups.values)
        summary = graded(
            summary
            | _settings(config, fluctuations, dispersion)
            | {"warnings": experiment.notes + warnings + tally.findings}
        )
    records = {"records_checked": True, "checked": tally.checked, "assumed": tally.assumed}
    return summary | {"verdict": judge([summary | records])}


def _channel(channel: ChannelData, references: References) -> Summary:
    probe, ends = references.probe, channel.wavelength_nm[[-1, 0] if channel.turned else [0, -1]]
    return {
        "pixels": channel.shots.pixels,
        "lit_pixels": int(probe.lit.sum()),
        "wavelength_nm": [round(float(value), 3) for value in ends],
        "references": len(channel.reference),
        "peak_counts": round(float(probe.counts[probe.lit].max()), 3),
        "dark": references.dark_source,
    }


def _chirp(
    config: Config,
    experiment: Experiment,
    references: list[References],
    fluctuations: Fluctuations,
    warnings: list[str],
) -> tuple[str, GroupDelay]:
    """The calibration in words, and its group delay as far as that is known without a fit."""
    probe = fluctuations.tracks[0].probe
    if config.calibration.file is not None:
        dispersion = adopt(config, experiment.channels, probe).bench.dispersion
        return f"alpha {dispersion.alpha:.4g} ps^-2, from {config.calibration.file}", dispersion
    if config.calibration.scan is None:
        found = given_chirp(config, experiment, probe)
        warnings += found.warnings + judge_sign(config, found.dispersion, reversed_delays=False)
        return f"alpha {found.dispersion.alpha:.4g} ps^-2", found.dispersion
    text = "; ".join(_scan(experiment, index, references[index], warnings) for index in experiment.scanned)
    scanner = Scanner.of(config, experiment, references, fluctuations.tracks, 0)
    guess = scanner.first_guess()
    straight = GroupDelay(guess.carrier, guess.coefficients[:1], np.zeros((1, 1)))
    length = np.ptp(lit_window([probe], straight))
    # Only where the first look gives cause for doubt is the scan fitted, and then the fit decides.
    if scanner.looks_flat() or not WINDOW_LIMITS_PS[0] * ROUGH < length < WINDOW_LIMITS_PS[1] / ROUGH:
        fit = scanner.fit()[0]
        warnings += scanner.contradictions(fit)
        return text, fit.bench.dispersion
    if not config.calibration.stretcher:
        warnings += judge_sign(config, straight, reversed_delays=False)
    return text, straight


def _settings(config: Config, fluctuations: Fluctuations, dispersion: GroupDelay) -> Summary:
    """Those that later stages would refuse, given the probe's length."""
    probes = [track.probe for track in fluctuations.tracks]
    for probe in probes[1:]:
        check_window(config, dispersion, probe)
    length = float(np.ptp(lit_window(probes, dispersion)))
    check_time_step(config, length, margin=ROUGH if config.calibration.scan else 1)
    step = config.prior.time_step_ps or choose_step(fluctuations.tracks, dispersion, 0)
    check_mala(config, length / step, memory_bytes())
    if config.crystal:
        detection_of(config, dispersion.carrier)
    if not config.validation.delay_line:
        return {}
    time, field = read_waveform(config.validation.delay_line)
    check_trace(config, time, field, step)
    return {"delay_line_points": len(time)}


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
