"""`thzinv calibrate-probe`: the map from wavelength to time, and how the bench differs from the ideal one."""

from dataclasses import replace

import numpy as np

from thzinv_cli.checks.chirp import judge_sign
from thzinv_cli.checks.exposure import check_exposure
from thzinv_cli.checks.glance import Glance
from thzinv_cli.checks.roles import check_roles
from thzinv_cli.checks.scanner import Scanner
from thzinv_cli.config.settings import Config
from thzinv_cli.errors import ContradictionError, InputError
from thzinv_cli.inference.calibration.channels import combine
from thzinv_cli.inference.calibration.corrections import corrections
from thzinv_cli.inference.calibration.shot_fit import ShotOptions, fit_shots
from thzinv_cli.inference.priors.bandwidth import fine_readout
from thzinv_cli.inference.probe.modes import spectral_modes
from thzinv_cli.optics.bench import Bench, table_grid
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.progress import working_on
from thzinv_cli.report.bench_summary import Calibrated, summarise
from thzinv_cli.results import output_file
from thzinv_cli.results.calibration_file import put_bench, put_channel, put_chirp, put_scan
from thzinv_cli.results.earlier_calibration import adopt
from thzinv_cli.results.output_file import Summary, put
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.experiment import Experiment, open_experiment
from thzinv_cli.sources.given_chirp import check_window, given_chirp
from thzinv_cli.sources.sampled_records import coupling, read_all_references, sample_shots

SAMPLED_SHOTS = 256
# An α that is given with less doubt than this share counts as exact: the nulls cannot better it.
EXACT_ALPHA = 0.003


def run(workspace: Workspace) -> Summary:
    config = workspace.config
    with open_experiment(config, rising=True) as experiment:
        references = read_all_references(experiment, config.probe)
        check_exposure(experiment, references)
        fluctuations = spectral_modes(references, [coupling(channel) for channel in experiment.channels], cut=1)
        try:
            found = _from_config(config, experiment, references, fluctuations)
        except InputError as error:
            # References that hold the pulse spoil a scan too, and are then the cause to name.
            if config.calibration.scan and (causes := check_roles(experiment, Glance.of(fluctuations)).wrongs):
                raise ContradictionError(causes[0]) from error
            raise
        if config.calibrates_from_shots:
            found = _refined(config, experiment, fluctuations, found)
        if found.earlier is None:
            found = replace(found, bench=found.bench.with_second_order())
        channels, notes = experiment.channels, experiment.notes

    tracks, bench = fluctuations.tracks, found.bench
    with output_file.create(workspace.path("calibrate-probe"), workspace.provenance("calibrate-probe")) as file:
        put_chirp(file, bench.dispersion, tracks[0].probe, turned=channels[0].turned)
        put_bench(file, bench)
        put(file, "fit/time", found.time_ps, "ps")
        put(file, "fit/residual", found.residual_ps, "ps")
        for index, (track, channel) in enumerate(zip(tracks, channels, strict=True)):
            curves = corrections(bench, index, track, track.probe.omega, nominal_phase=np.radians(channel.phase_deg))
            put_channel(file, index, track, curves, turned=channel.turned)
        for index, (fit, _) in found.scans.items():
            put_scan(file, index, fit)
        summary = summarise(config, tracks, found)
        return output_file.put_summary(file, summary | {"warnings": notes + summary["warnings"]})


def _from_config(
    config: Config, experiment: Experiment, references: list[References], fluctuations: Fluctuations
) -> Calibrated:
    """By whichever route the config gives."""
    probes = [track.probe for track in fluctuations.tracks]
    if config.calibration.file is not None:
        earlier = adopt(config, experiment.channels, probes[0])
        return Calibrated(earlier.bench, earlier=earlier)
    if config.calibration.scan is None:
        given = given_chirp(config, experiment, probes[0])
        bench = Bench.ideal(given.dispersion, table_grid(probes), len(probes))
        warnings = given.warnings + judge_sign(config, given.dispersion, reversed_delays=False)
        return Calibrated(bench, given.time_ps, given.residual_ps, warnings=warnings, given=given.dispersion)
    scanned = experiment.scanned if config.fits_bench else [0]
    scanners = [Scanner.of(config, experiment, references, fluctuations.tracks, index) for index in scanned]
    first = scanners[0].fit()
    if turned := config.calibration.contradicts(first[0].bench.dispersion.alpha):
        scanners = [each.reversed() for each in scanners]
        first = scanners[0].fit()
    scans = {0: first} | {each.channel: each.fit() for each in scanners[1:]}
    bench = combine({index: fit.bench for index, (fit, _) in scans.items()}, len(probes)).compacted(probes)
    warnings = scanners[0].contradictions(first[0]) or judge_sign(config, bench.dispersion, reversed_delays=turned)
    return Calibrated(bench, first[0].arrival_ps, first[0].residual_ps, scans=scans, warnings=warnings)


def _refined(config: Config, experiment: Experiment, fluctuations: Fluctuations, found: Calibrated) -> Calibrated:
    """The shots are sampled with a seed of their own, so that the config's does not make the calibration stale."""
    probes = [track.probe for track in fluctuations.tracks]
    for probe in probes[1:]:
        check_window(config, found.bench.dispersion, probe)
    working_on("calibrating from the shots")
    _, records = sample_shots(experiment, fine_readout(fluctuations, found.bench.dispersion), SAMPLED_SHOTS, seed=0)
    options = ShotOptions(
        scanned=frozenset(found.scans),
        phase_std_deg=tuple(channel.phase_std_deg for channel in config.data),
        resolution_nm=config.spectrometer.resolution_nm,
        alpha_exact=config.calibration.alpha is not None
        and config.calibration.alpha_std <= EXACT_ALPHA * abs(config.calibration.alpha),
    )
    fit = fit_shots(found.bench, fluctuations, records, options)
    return replace(found, bench=fit.bench.compacted(probes), shots=fit)
