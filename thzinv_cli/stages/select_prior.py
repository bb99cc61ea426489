"""`thzinv select-prior`: the time grid, the nulls and the prior, from a bounded sample of the shots."""

from dataclasses import replace
from importlib import import_module

import h5py
import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.inference.instrument import Instrument, Shots, build_instrument, lit_window, signal_channel
from thzinv_cli.inference.priors import PRIORS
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
from thzinv_cli.inference.solvers import batched
from thzinv_cli.inference.solvers.problem import Problem
from thzinv_cli.optics.detector import screen
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.results import output_file
from thzinv_cli.results.calibration_file import read_bench
from thzinv_cli.results.output_file import Summary, plain, put
from thzinv_cli.results.stage_files import StoredPrior, put_prior, read_fluctuations
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.experiment import open_experiment
from thzinv_cli.sources.sampled_records import sample_shots

TIME_POINT_LIMITS = (24, 2500)


def run(workspace: Workspace) -> Summary:
    config, settings = workspace.config, workspace.config.prior
    fluctuations = read_fluctuations(workspace.path("build-pca"))
    bench = read_bench(workspace.path("calibrate-probe"), len(fluctuations.tracks))
    dispersion = bench.dispersion
    tracks, channel = fluctuations.tracks, signal_channel(fluctuations.tracks)
    fine = fine_readout(fluctuations, dispersion)
    with open_experiment(config, rising=True) as experiment:
        records = sample_shots(experiment, fine, settings.sample_shots, config.seed)
        turned = [each.turned for each in experiment.channels]
    spectrum = raw_spectrum(fine, fine.observe(records), dispersion, channel)
    nulls = find_nulls(spectrum, dispersion.alpha, tracks[channel].coupling * np.exp(bench.coupling[channel, 0]))
    step = _step(config, fluctuations, dispersion, spectrum.run_band_thz)
    instrument = build_instrument(fluctuations, bench, step_ps=step, resolution_nm=config.spectrometer.resolution_nm)
    sample = instrument.readout.observe(records)

    # Whatever the prior, this is also what tells a drifting probe from a field, and a signal from none.
    learned = learn(instrument, sample, spectrum.run_band_thz, allow_drift=settings.allow_drift)
    findings = Findings(
        instrument=instrument,
        sample=sample,
        spectrum=spectrum,
        nulls=nulls,
        learned=learned,
        drift=learned.drift[:, :0] if config.preset == "paper" else learned.drift,
        scale=ScalePrior(settings.k_min, settings.k_max),
        length_ps=settings.length_ps,
    )
    choice: Choice = import_module(f"thzinv_cli.inference.priors.{PRIORS[settings.kind]}").choose(findings)
    prior = choice.prior

    usual = sample[learned.used]
    mean_shot = replace(usual[:1], ratio=usual.ratio.mean(axis=0)[None], weight=usual.weight.mean(axis=0)[None])
    problem = Problem(instrument, prior, mean_shot)
    modulation = batched.solve(problem, usual).modulation.astype(float)
    doubt = replace(problem.bench_doubt(modulation), offset=np.broadcast_to(choice.offset, instrument.time_ps.shape))
    stored = StoredPrior(step, prior, mean_shot, Typical.of(modulation, instrument.trusted), doubt)
    peak = float(np.median(np.abs(modulation[:, instrument.trusted]).max(axis=1)))
    summary = {
        "kind": settings.kind,
        "reason": choice.reason,
        "length_ps": choice.length_ps and plain(choice.length_ps),
        "rank": prior.basis.shape[1],
        "time_step_ps": step,
        "sample_shots": len(sample),
        "signal_found": learned.signal_found,
        "signal_band_thz": plain(spectrum.shot_band_thz),
        "peak_modulation": plain(peak),
        "predicted_nulls_thz": plain(nulls.predicted_thz),
        "observed_nulls_thz": plain(nulls.observed_thz[: nulls.count]),
        "probe_drift": plain(learned.drift_size),
        "warnings": _warnings(config, instrument, usual, learned, spectrum, peak),
    }
    with output_file.create(workspace.path("select-prior"), workspace.provenance("select-prior")) as file:
        put_prior(file, stored, instrument.time_ps)
        for index, (track, each) in enumerate(zip(tracks, records, strict=True)):
            counts = screen(each, track.dark, track.probe, track.noise).counts.mean(axis=0)
            put(file, f"sample/spectrum{index}", counts[:: -1 if turned[index] else 1], "counts")
        _put_findings(file, spectrum, nulls, learned if settings.kind == "learned" else None)
        return output_file.put_summary(file, summary)


def _step(config: Config, fluctuations: Fluctuations, dispersion: GroupDelay, band_thz: float) -> float:
    step = config.prior.time_step_ps
    if step is None:
        return choose_step(fluctuations.tracks, dispersion, band_thz)
    window = np.ptp(lit_window([track.probe for track in fluctuations.tracks], dispersion))
    fewest, most = TIME_POINT_LIMITS
    if not fewest <= window / step <= most:
        raise InputError(
            f"prior.time_step_ps gives {window / step:.0f} points in the {window:.1f} ps window. "
            f"Choose a step from {window / most:.2g} to {window / fewest:.2g} ps."
        )
    return step


def _warnings(
    config: Config, instrument: Instrument, sample: Shots, learned: Learned, spectrum: RawSpectrum, peak: float
) -> list[str]:
    settings, warnings = config.prior, []
    if not learned.signal_found:
        warnings.append("No THz signal was found in the run's usual shots: their field is consistent with zero.")
    elif not 0.7 * settings.k_min <= peak <= 1.4 * settings.k_max:
        effect = (
            "`field` is scaled by k, `modulation` is not" if settings.kind == "learned" else "the prior is mis-sized"
        )
        warnings.append(
            f"The modulation peaks at {peak:.2g}, which contradicts k from {settings.k_min:g} to {settings.k_max:g} "
            f"for a field of peak 1: {effect}. Set prior.k_min and prior.k_max."
        )
    if learned.drift_size:
        level = np.median(sample.ratio[:, instrument.readout.channel == 0]) - 1
        effect = (
            "The paper's method takes this for field" if config.preset else "Slow parts of the field are less certain"
        )
        warnings.append(
            f"The probe seems to have drifted since the references, by {learned.drift_size:.1f} times its jitter "
            f"({level:+.1%} in level). {effect}. Interleave references with the shots."
        )
    elif learned.large_offset:
        warnings.append(
            "The waveform has a large constant part, which a drift of the probe since the references would mimic. "
            "If the references were interleaved with the shots, set prior.allow_drift to false for narrower bands."
        )
    if spectrum.shot_band_thz > 0.35 / instrument.step_ps:
        warnings.append(
            f"The signal reaches {spectrum.shot_band_thz:.1f} THz, more than a step of {instrument.step_ps:.2g} ps "
            "resolves. Lower prior.time_step_ps."
        )
    return warnings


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
