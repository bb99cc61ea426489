"""A whole simulated experiment on disk: records, config, delay-line trace and truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np
import yaml

from thzinv_cli.results.atomic import atomic_path, write_text
from thzinv_cli.simulate.bench import Arm, Bench, Setup
from thzinv_cli.simulate.waveforms import Waveform, ringing

FILES = ("run.h5", "truth.h5", "delay_line.csv", "experiment.yaml")
BLOCK = 256
ORIGIN = "simulated by thzinv; not a measurement"
STAGE_ZERO_PS = 25.0

_SAPPHIRE = Setup(bandwidth_nm=42, lobes=0.18, span_nm=124)
PRESETS = {
    "nsp50": Setup(alpha=40.33),
    "nsp100": Setup(alpha=22.60),
    "nsp150": Setup(alpha=14.52),
    "sp50": replace(_SAPPHIRE, alpha=30.86),
    "sp100": replace(_SAPPHIRE, alpha=18.19),
    "sp150": replace(_SAPPHIRE, alpha=15.44),
    "monitor": Setup(arms=(Arm(), Arm(gain=0, throughput=0.7, offset_nm=0.8))),
    "balanced": Setup(arms=(Arm(), Arm(gain=-1, throughput=0.9, offset_nm=-0.5))),
    "deos": Setup(alpha=7.0, arms=(Arm(phase_deg=45), Arm(phase_deg=-45, throughput=0.85, offset_nm=0.6))),
}


@dataclass(frozen=True)
class Experiment:
    """`extras` adds a waveform to chosen shots; the pulse loses the fraction `fade` over the run.

    `drift` is the relative change of probe energy between the references and the shots. The scan may
    use a pulse of another strength and jitter.
    """

    setup: Setup = Setup()
    waveform: Waveform = field(default_factory=ringing)
    k: float = 0.15
    shots: int = 120
    references: int = 300
    scan_steps: int = 25
    scan_shots: int = 8
    scan_k: float | None = None
    scan_jitter_ps: float | None = None
    jitter_ps: float = 0.02
    amplitude_jitter: float = 0.03
    fade: float = 0.0
    drift: float = 0.0
    extras: Mapping[int, Waveform] = field(default_factory=dict)
    seed: int = 0


def write_experiment(experiment: Experiment, folder: Path, *, advance: Callable[[int], object] = int) -> Path:
    """Write `FILES` into `folder` and return the config's path. `advance` is told of each finished block of shots."""
    bench, rng = Bench(experiment.setup), np.random.default_rng(experiment.seed)
    suffixes = ["", *(f"_{letter}" for letter in "bcdefgh")][: len(experiment.setup.arms)]
    with (
        atomic_path(folder / "run.h5") as run_path,
        atomic_path(folder / "truth.h5") as truth_path,
        h5py.File(run_path, "w", locking=False) as run,
        h5py.File(truth_path, "w", locking=False) as truth,
    ):
        run.attrs["origin"] = truth.attrs["origin"] = ORIGIN
        _write_calibration(experiment, bench, rng, run, suffixes)
        _write_shots(experiment, bench, rng, run, truth, suffixes, advance)

    time = np.arange(bench.window_ps[0] - 1, bench.window_ps[1] + 1, 0.025)
    trace = experiment.waveform(time) + 0.002 * rng.standard_normal(len(time))
    rows = "".join(f"{t + 10:.3f},{value:.5f}\n" for t, value in zip(time, trace, strict=True))
    write_text(folder / "delay_line.csv", f"# {ORIGIN}\ntime_ps,field\n{rows}")
    write_text(folder / "experiment.yaml", _config_text(experiment.setup, suffixes))
    return folder / "experiment.yaml"


def _jittered(
    experiment: Experiment, rng: np.random.Generator, delay_ps: np.ndarray, strength: np.ndarray | float = 1.0
) -> Callable[[np.ndarray], np.ndarray]:
    delay = delay_ps + experiment.jitter_ps * rng.standard_normal(len(delay_ps))
    amplitude = experiment.k * strength * (1 + experiment.amplitude_jitter * rng.standard_normal(len(delay_ps)))
    return lambda time: amplitude[:, None] * experiment.waveform(time - delay[:, None])


def _store(file: h5py.File, name: str, units: str, **options: object) -> h5py.Dataset:
    dataset = file.create_dataset(name, compression="gzip", compression_opts=1, shuffle=True, **options)
    dataset.attrs["units"] = units
    return dataset


def _write_calibration(
    experiment: Experiment, bench: Bench, rng: np.random.Generator, run: h5py.File, suffixes: list[str]
) -> None:
    references = bench.record(np.zeros((experiment.references, len(bench.time_ps))), rng)
    for suffix, wavelength, reference in zip(suffixes, bench.wavelength_nm, references, strict=True):
        _store(run, f"wavelength{suffix}", "nm", data=wavelength)
        _store(run, f"reference{suffix}", "counts", data=reference)
    _store(run, "dark", "counts", data=bench.count(np.zeros((40, experiment.setup.pixels)), rng))
    delays = np.linspace(*bench.window_ps, experiment.scan_steps)
    source = replace(
        experiment, k=experiment.scan_k or experiment.k, jitter_ps=experiment.scan_jitter_ps or experiment.jitter_ps
    )
    pulses = (_jittered(source, rng, np.full(experiment.scan_shots, delay)) for delay in delays)
    _store(run, "scan/spectra", "counts", data=[bench.record(pulse(bench.time_ps), rng)[0] for pulse in pulses])
    _store(run, "scan/delay", "ps", data=delays + STAGE_ZERO_PS)


def _write_shots(
    experiment: Experiment,
    bench: Bench,
    rng: np.random.Generator,
    run: h5py.File,
    truth: h5py.File,
    suffixes: list[str],
    advance: Callable[[int], object],
) -> None:
    count, pixels = experiment.shots, experiment.setup.pixels
    time = np.arange(bench.window_ps[0] - 1, bench.window_ps[1] + 1, 0.03)
    truth.attrs.update(alpha=experiment.setup.alpha, k=experiment.k, window=bench.window_ps)
    _store(truth, "time", "ps", data=time)
    _store(truth, "group_delay", "ps", data=bench.group_delay_ps(bench.wavelength_nm[0]))
    _store(truth, "odd", "1", data=np.isin(np.arange(count), list(experiment.extras)))
    rows = min(count, 32)
    modulations = _store(truth, "modulation", "1", shape=(count, len(time)), dtype="f4", chunks=(rows, len(time)))
    stacks = [
        _store(run, f"shots{suffix}", "counts", shape=(count, pixels), dtype="u2", chunks=(rows, pixels))
        for suffix in suffixes
    ]
    both = np.r_[time, bench.time_ps]
    for start in range(0, count, BLOCK):
        shots = np.arange(start, min(start + BLOCK, count))
        modulation = _jittered(experiment, rng, np.zeros(len(shots)), 1 - experiment.fade * shots / count)(both)
        for shot in experiment.extras.keys() & set(shots):
            modulation[shot - start] += experiment.k * experiment.extras[shot](both)
        modulations[start : start + BLOCK] = modulation[:, : len(time)]
        records = bench.record(modulation[:, len(time) :], rng, drift=experiment.drift)
        for stack, record in zip(stacks, records, strict=True):
            stack[start : start + BLOCK] = record
        advance(len(shots))


def _config_text(setup: Setup, suffixes: list[str]) -> str:
    channels = [
        {
            "shots": f"run.h5::/shots{suffix}",
            "reference": f"run.h5::/reference{suffix}",
            "dark": "run.h5::/dark",
            "wavelength": f"run.h5::/wavelength{suffix}",
        }
        | ({} if setup.arms == (Arm(),) else {"gain": arm.gain, "phase_deg": arm.phase_deg})
        for arm, suffix in zip(setup.arms, suffixes, strict=True)
    ]
    config = {
        "data": channels[0] if len(channels) == 1 else channels,
        "calibration": {"scan": "run.h5::/scan/spectra", "delays": "run.h5::/scan/delay"},
        "spectrometer": {"resolution_nm": setup.resolution_nm},
        "validation": {"delay_line": "delay_line.csv"},
    }
    return f"# These data were {ORIGIN}.\n" + yaml.safe_dump(config, sort_keys=False)
