"""`thzinv select-prior`: the time grid, the nulls and the prior, from a bounded sample of the shots."""

from dataclasses import replace
from importlib import import_module

import h5py
import numpy as np

from thzinv_cli.checks.bench_doubt import check_bench_doubt
from thzinv_cli.checks.displaced import check_displacement, with_a_step
from thzinv_cli.checks.likeness import check_kinds, check_signs
from thzinv_cli.checks.line_shape import assumed_line
from thzinv_cli.checks.pointing import assumed_pointing, declared_pointing_ps
from thzinv_cli.checks.records import CHECKED, check_records
from thzinv_cli.checks.roles import check_polarity
from thzinv_cli.checks.settings import check_time_step
from thzinv_cli.checks.stray_light import check_stray_light
from thzinv_cli.checks.tally import Tally
from thzinv_cli.checks.time_axis import check_time_axis
from thzinv_cli.checks.zero_level import check_level
from thzinv_cli.config.settings import Config
from thzinv_cli.inference.instrument import Instrument, Shots, build_instrument, lit_window, signal_channel
from thzinv_cli.inference.pooled_model import SCALE
from thzinv_cli.inference.priors import PRIORS
from thzinv_cli.inference.priors.alignment import align
from thzinv_cli.inference.priors.bandwidth import (
    Nulls,
    RawSpectrum,
    choose_step,
    find_nulls,
    fine_readout,
    raw_spectrum,
)
from thzinv_cli.inference.priors.choice import Choice, Findings
from thzinv_cli.inference.priors.field_prior import ScalePrior
from thzinv_cli.inference.priors.learning import Learned, learn
from thzinv_cli.inference.priors.typical import Typical
from thzinv_cli.inference.pulse import delayed
from thzinv_cli.inference.solvers import batched
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Problem
from thzinv_cli.inference.solvers.separate import SeparateProblem
from thzinv_cli.optics.detector import screen
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.report.prior_summary import summarise
from thzinv_cli.results import output_file
from thzinv_cli.results.calibration_file import read_bench, read_scan_pulse
from thzinv_cli.results.output_file import Summary, plain, put
from thzinv_cli.results.stage_files import StoredPrior, put_prior, read_fluctuations
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.clock import Clock
from thzinv_cli.sources.experiment import open_experiment
from thzinv_cli.sources.sampled_records import read_all_references, sample_shots


def run(workspace: Workspace) -> Summary:
    config, settings = workspace.config, workspace.config.prior
    fluctuations = read_fluctuations(workspace.path("build-pca"))
    bench = read_bench(workspace.path("calibrate-probe"), len(fluctuations.tracks))
    dispersion = bench.dispersion
    tracks, channel = fluctuations.tracks, signal_channel(fluctuations.tracks)
    fine = fine_readout(fluctuations, dispersion)
    with open_experiment(config, rising=True) as experiment:
        clock, references = (
            Clock(experiment, config.probe.interleaved),
            read_all_references(experiment, config.probe, CHECKED),
        )
        tally = check_records(experiment, references, fluctuations, interleaved=clock.interleaved)
        rows, records = sample_shots(experiment, fine, settings.sample_shots, config.seed, tally.steady)
        keys, turned = experiment.keys, [each.turned for each in experiment.channels]
        spectrum = raw_spectrum(fine, fine.observe(records), dispersion, channel)
        step = _step(config, fluctuations, dispersion, spectrum.run_band_thz)
        instrument = build_instrument(
            fluctuations, bench, step_ps=step, resolution_nm=config.spectrometer.resolution_nm
        )
        timeline = clock.timeline(
            instrument.readout, rows, config.probe.max_references, allow_drift=settings.allow_drift
        )
        follower = None if config.preset == "paper" else clock.follower(timeline)
        if follower:
            instrument = replace(instrument, readout=follower.narrowed(instrument.readout))
        sample, interleaved = clock.shots(follower, instrument.readout, records, rows), clock.interleaved
        said = workspace.summary("calibrate-probe")["warnings"]
        notes = [note for note in experiment.notes if note not in said]

    # Whatever the prior, this is also what tells a drifting probe from a field, and a signal from none.
    pointing_px, scanned = config.spectrometer.pointing_px, read_scan_pulse(workspace.path("calibrate-probe"))
    learned = learn(
        instrument,
        sample,
        timeline,
        spectrum.run_band_thz,
        seed=config.seed,
        tails=settings.tails,
        pointing_ps=None if pointing_px is None else declared_pointing_ps(instrument, pointing_px),
        scanned=scanned,
        level_from_scan=settings.level_from_scan,
    )
    if config.preset != "paper" or settings.kind == "pooled":
        instrument = learned.instrument
    findings = Findings(
        instrument=instrument,
        sample=sample,
        spectrum=spectrum,
        nulls=find_nulls(spectrum, dispersion.alpha, tracks[channel].coupling * np.exp(bench.coupling[channel, 0])),
        learned=learned,
        drift=learned.drift.modes[:, :0] if config.preset == "paper" else learned.drift.modes,
        scale=ScalePrior(settings.k_min, settings.k_max),
        length_ps=settings.length_ps,
    )
    choice: Choice = import_module(f"thzinv_cli.inference.priors.{PRIORS[settings.kind]}").choose(findings)
    problem, modulation = _tried(instrument, choice, sample[learned.used])
    typical, wander = Typical.of(modulation, instrument.trusted), learned.drift.wander
    stored = StoredPrior(
        step,
        choice.prior,
        problem.mean_shot,
        typical,
        problem.outputs.doubt,
        choice.pool,
        wander,
        follower,
        tally.steady,
        instrument.bench.light,
    )
    summary = summarise(config, findings, choice, problem, modulation)
    tally += _time_axis(config, findings, modulation) + check_stray_light(learned.stray_line, instrument, keys)
    if choice.pool and learned.signal_found and pointing_px is None:
        tally += assumed_pointing(learned.pointing)
    if learned.signal_found:
        tally += assumed_line(instrument, learned.pool.shared) + check_signs(learned.pool.placing[:, SCALE])
        tally += check_bench_doubt(learned.pool.shared, instrument.trusted)
    if displaced := learned.displaced:
        tally += check_displacement(displaced.shifted, interleaved=interleaved, allow_drift=settings.allow_drift)
        if displaced.stepped:
            tally = with_a_step(tally, interleaved=interleaved, allow_drift=settings.allow_drift)
    if learned.signal_found and scanned:
        tally += check_polarity(learned.modulation, scanned, instrument, tally)
    if learned.signal_found and not choice.prior.scales_with_k:
        tally += check_kinds(learned.modulation[:, instrument.trusted], learned.own[:, instrument.trusted])
    if timeline.may_drift and not config.preset:
        tally += check_level(learned, instrument.trusted, summary["peak_modulation"], tails=settings.tails)
    summary |= {
        "warnings": notes + tally.findings + summary["warnings"],
        "records_checked": True,
        "checked": tally.checked,
        "assumed": tally.assumed,
        "time_step_ps": step,
        "interleaved": interleaved,
        "pointing_fs": plain(1e3 * choice.pool.pointing_ps) if choice.pool else None,
    }
    with output_file.create(workspace.path("select-prior"), workspace.provenance("select-prior")) as file:
        put_prior(file, stored, instrument.time_ps)
        for index, (track, each) in enumerate(zip(tracks, records, strict=True)):
            counts = screen(each, track.dark, track.probe, track.noise).counts.mean(axis=0)
            put(file, f"sample/spectrum{index}", counts[:: -1 if turned[index] else 1], "counts")
        _put_findings(file, spectrum, findings.nulls, None if choice.prior.scales_with_k else learned)
        return output_file.put_summary(file, summary)


def _tried(instrument: Instrument, choice: Choice, usual: Shots) -> tuple[Problem, np.ndarray]:
    """The run's problem with the bench's doubt, and the modulations (S, T) that it finds in the `usual` shots."""
    mean_shot = Shots(usual.ratio.mean(axis=0)[None], usual.weight.mean(axis=0)[None], np.zeros(1), np.zeros(1))
    alone = SeparateProblem(instrument, choice.prior, mean_shot)
    if choice.pool is None:
        modulation = batched.solve(alone, usual).modulation.astype(float)
        return SeparateProblem(instrument, choice.prior, mean_shot, alone.bench_doubt(modulation)), modulation
    pool, centre = choice.pool, choice.pool.mean_waveform()
    doubt = replace(alone.bench_doubt(pool.variation_root().T), centre=centre)
    problem = PooledProblem(instrument, choice.prior, mean_shot, doubt, pool)
    return problem, problem.modulation_of(usual)


def _time_axis(config: Config, findings: Findings, modulation: np.ndarray) -> Tally:
    inside = modulation[:, findings.instrument.trusted] * np.copysign(1, findings.learned.pool.placing[:, [SCALE]])
    aligned = delayed(inside, -align(inside))
    return check_time_axis(
        config, np.median(aligned, axis=0) if findings.learned.signal_found else None, aligned.std(axis=0)
    )


def _step(config: Config, fluctuations: Fluctuations, dispersion: GroupDelay, band_thz: float) -> float:
    step = config.prior.time_step_ps
    if step is None:
        return choose_step(fluctuations.tracks, dispersion, band_thz)
    check_time_step(config, np.ptp(lit_window([track.probe for track in fluctuations.tracks], dispersion)))
    return step


def _put_findings(file: h5py.File, spectrum: RawSpectrum, nulls: Nulls, learned: Learned | None) -> None:
    put(file, "nulls/predicted", nulls.predicted_thz, "THz")
    put(file, "nulls/observed", nulls.observed_thz, "THz")
    put(file, "raw_spectrum/frequency", spectrum.frequency_thz, "THz")
    put(file, "raw_spectrum/shot", np.sqrt(spectrum.shot), "ps")
    put(file, "raw_spectrum/noise", np.sqrt(spectrum.noise), "ps")
    output_file.plot_hint(file["raw_spectrum"], "shot", "frequency")
    if learned is not None:
        put(file, "learned/band_centres", learned.centres_thz, "THz")
        put(file, "learned/envelopes", learned.envelopes, "1")
