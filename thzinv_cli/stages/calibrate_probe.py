"""`thzinv calibrate-probe`: the map from wavelength to time, and how the bench differs from the ideal one."""

from dataclasses import replace

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.inference.calibration.channels import combine
from thzinv_cli.inference.calibration.corrections import corrections
from thzinv_cli.inference.calibration.scan_fit import ScanFit, ScanFitter, ScanOptions, UnusableScan
from thzinv_cli.inference.calibration.shot_fit import ShotOptions, fit_shots
from thzinv_cli.inference.instrument import Readout, lit_window
from thzinv_cli.inference.priors.bandwidth import fine_readout
from thzinv_cli.inference.probe.modes import spectral_modes
from thzinv_cli.optics.bench import Bench, table_grid
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.report.bench_summary import Calibrated, summarise
from thzinv_cli.results import output_file
from thzinv_cli.results.calibration_file import put_bench, put_channel, put_chirp, put_scan
from thzinv_cli.results.earlier_calibration import adopt
from thzinv_cli.results.output_file import Summary, put
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.experiment import Experiment, open_experiment
from thzinv_cli.sources.given_chirp import check_window, given_chirp
from thzinv_cli.sources.sampled_records import coupling, read_all_references, sample_shots
from thzinv_cli.sources.scan_records import ScanRecords, read_scan

# A scan is searched on the first number of bins, and fitted on the second if its bins would be longer than this.
SCAN_BINS, LONGEST_BIN_PS = (256, 640), 0.09
SAMPLED_SHOTS = 256


def run(workspace: Workspace) -> Summary:
    config = workspace.config
    with open_experiment(config, rising=True) as experiment:
        references = read_all_references(experiment, config.probe.max_references)
        fluctuations = spectral_modes(references, [coupling(channel) for channel in experiment.channels], cut=1)
        found = _from_config(config, experiment, references, fluctuations)
        if config.calibrates_from_shots:
            found = _refined(config, experiment, fluctuations, found)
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
        return Calibrated(bench, given.time_ps, given.residual_ps, warnings=given.warnings, given=given.dispersion)
    options = ScanOptions(
        carrier=probes[0].centroid,
        omega=table_grid(probes),
        order=config.calibration.order,
        resolution_nm=config.spectrometer.resolution_nm,
        whole_bench=config.fits_bench,
    )
    scanned = experiment.scanned if config.fits_bench else [0]
    scans = {index: _fit_scan(config, experiment, index, references[index], options) for index in scanned}
    bench = combine({index: fit.bench for index, (fit, _) in scans.items()}, len(probes)).compacted(probes)
    return Calibrated(bench, scans[0][0].arrival_ps, scans[0][0].residual_ps, scans=scans)


def _fit_scan(
    config: Config, experiment: Experiment, channel: int, references: References, options: ScanOptions
) -> tuple[ScanFit, ScanRecords]:
    source, blocked = experiment.scan(channel), experiment.scan_reference(channel)
    alone = spectral_modes([references], [coupling(experiment.channels[channel])], cut=1)
    probe, options = alone.tracks[0].probe, replace(options, phase_std_deg=config.data[channel].phase_std_deg)

    def on_bins(count: int) -> tuple[ScanFitter, ScanRecords]:
        unknown = GroupDelay(probe.centroid, np.ones(1), np.zeros((1, 1)))
        readout = Readout.build(alone, [Bins.about(count, probe.lit)], unknown)
        records = read_scan(source, blocked, readout)
        return ScanFitter(readout, records.scan, options), records

    try:
        fitter, records = on_bins(SCAN_BINS[0])
        if rough := fitter.search():
            dispersion = rough.prediction.bench.dispersion
            check_window(config, dispersion, probe)
            if np.ptp(lit_window([probe], dispersion)) > LONGEST_BIN_PS * len(fitter.centres):
                fitter, records = on_bins(SCAN_BINS[1])
                rough = fitter.rough(dispersion)
        fit = fitter.finish(rough)
    except UnusableScan as error:
        keys = f"data.{channel}.scan and its delays" if channel else "calibration.scan and calibration.delays"
        instead = "or leave it out" if channel else "or give calibration.table or calibration.alpha instead"
        raise InputError(f"{source.label} cannot calibrate the probe: {error}. Check {keys}, {instead}.") from error
    check_window(config, fit.bench.dispersion, probe)
    return fit, records


def _refined(config: Config, experiment: Experiment, fluctuations: Fluctuations, found: Calibrated) -> Calibrated:
    """The shots are sampled with a seed of their own, so that the config's does not make the calibration stale."""
    probes = [track.probe for track in fluctuations.tracks]
    for probe in probes[1:]:
        check_window(config, found.bench.dispersion, probe)
    _, records = sample_shots(experiment, fine_readout(fluctuations, found.bench.dispersion), SAMPLED_SHOTS, seed=0)
    options = ShotOptions(
        scanned=frozenset(found.scans),
        phase_std_deg=tuple(channel.phase_std_deg for channel in config.data),
        resolution_nm=config.spectrometer.resolution_nm,
    )
    fit = fit_shots(found.bench, fluctuations, records, options)
    return replace(found, bench=fit.bench.compacted(probes), shots=fit)
