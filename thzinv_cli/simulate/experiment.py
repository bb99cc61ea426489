"""A whole simulated experiment on disk: records, config, delay-line trace and truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np
import yaml

from thzinv_cli.results.atomic import atomic_path, write_text
from thzinv_cli.simulate.bench import FULL_SCALE, TWO_PI_C, Arm, Bench, Setup
from thzinv_cli.simulate.flaws import ArmFlaws, ProbeFlaws
from thzinv_cli.simulate.wander import Stretch, Wandering, wander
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
    "imperfect": Setup(
        arms=(Arm(flaws=ArmFlaws(stray_phase_deg=10, phase_slope_deg=2, gain_slope=0.04, fringes=0.1)),),
        flaws=ProbeFlaws(ripple_rad=0.08, wings=0.03, pointing_px=0.2),
    ),
    "monitor": Setup(arms=(Arm(), Arm(gain=0, throughput=0.7, offset_nm=0.8))),
    "balanced": Setup(arms=(Arm(), Arm(gain=-1, throughput=0.9, offset_nm=-0.5))),
    "deos": Setup(alpha=7.0, arms=(Arm(phase_deg=45), Arm(phase_deg=-45, throughput=0.85, offset_nm=0.6))),
}


@dataclass(frozen=True)
class Grouping:
    """Each group's shots have the pulse plus its own of `changes`. Groups take turns, unless they come `in_blocks`."""

    changes: Sequence[Waveform]
    in_blocks: bool = False

    def of(self, shots: np.ndarray, count: int) -> np.ndarray:
        return shots * len(self.changes) // count if self.in_blocks else shots % len(self.changes)


@dataclass(frozen=True)
class Experiment:
    """`extras` adds a waveform to chosen shots. Over the run the pulse loses the fraction `fade`, and gains `growth`.

    The probe's energy follows the pulse's amplitude jitter, by `shared_energy` times as much.

    `drift` is the relative change of probe energy between the references and the shots. Over that time its spectrum
    changes by `spectrum_drift` rms in a smooth random shape, the dark level rises by `dark_drift` counts, and the
    sensor's fringes slide by `fringe_drift_rad`. The last arm alone gains `arm_drift` in throughput, and its
    spectrometer moves by `arm_drift_nm`.

    The scan may use another pulse, with another jitter. It spans `scan_span` windows, in steps that are
    `scan_unevenness` of a step off their places. With `scan_wander`, the probe's shape changes by that much from step
    to step, and blocked spectra are recorded at each. `scan_every_arm` records it in all channels.
    """

    setup: Setup = Setup()
    waveform: Waveform = field(default_factory=ringing)
    k: float = 0.15
    shots: int = 120
    references: int = 300
    scan_steps: int = 25
    scan_shots: int = 8
    scan_waveform: Waveform | None = None
    scan_k: float | None = None
    scan_jitter_ps: float | None = None
    scan_span: float = 1.0
    scan_unevenness: float = 0.0
    scan_wander: float = 0.0
    scan_every_arm: bool = False
    jitter_ps: float = 0.02
    amplitude_jitter: float = 0.03
    fade: float = 0.0
    drift: float = 0.0
    shared_energy: float = 0.0
    wandering: Wandering = Wandering()
    growth: Waveform | None = None
    grouping: Grouping | None = None
    extras: Mapping[int, Waveform] = field(default_factory=dict)
    seed: int = 0
    dark_drift: int = 0
    fringe_drift_rad: float = 0.0
    arm_drift: float = 0.0
    arm_drift_nm: float = 0.0
    spectrum_drift: float = 0.0


def write_experiment(experiment: Experiment, folder: Path, *, advance: Callable[[int], object] = int) -> Path:
    """Write `FILES` into `folder` and return the config's path. `advance` is told of each finished block of shots."""
    bench, rng = Bench(experiment.setup), np.random.default_rng(experiment.seed)
    suffixes = ["", *(f"_{letter}" for letter in "bcdefgh")][: len(experiment.setup.arms)]
    widths = bench.detuning / bench.width
    blocked, lit = wander(experiment.wandering, widths, experiment.references, experiment.shots, experiment.seed)
    with (
        atomic_path(folder / "run.h5") as run_path,
        atomic_path(folder / "truth.h5") as truth_path,
        h5py.File(run_path, "w", locking=False) as run,
        h5py.File(truth_path, "w", locking=False) as truth,
    ):
        run.attrs["origin"] = truth.attrs["origin"] = ORIGIN
        _write_references(experiment, bench, blocked, rng, run, suffixes)
        _write_scan(experiment, bench, rng, run, suffixes)
        _write_shots(experiment, _later(bench, experiment), lit, rng, run, truth, suffixes, advance)

    time = np.arange(bench.window_ps[0] - 1, bench.window_ps[1] + 1, 0.025)
    trace = experiment.waveform(time) + 0.002 * rng.standard_normal(len(time))
    rows = "".join(f"{t + 10:.3f},{value:.5f}\n" for t, value in zip(time, trace, strict=True))
    write_text(folder / "delay_line.csv", f"# {ORIGIN}\ntime_ps,field\n{rows}")
    write_text(folder / "experiment.yaml", _config_text(experiment, suffixes))
    return folder / "experiment.yaml"


def _later(bench: Bench, experiment: Experiment) -> Bench:
    """The `bench` as it is during the shots."""
    *others, last = (
        replace(
            arm, flaws=replace(arm.flaws, fringe_phase_rad=arm.flaws.fringe_phase_rad + experiment.fringe_drift_rad)
        )
        for arm in bench.setup.arms
    )
    moved = replace(last.flaws, axis_error_nm=last.flaws.axis_error_nm + experiment.arm_drift_nm)
    arms = (*others, replace(last, throughput=last.throughput * (1 + experiment.arm_drift), flaws=moved))
    return bench if arms == bench.setup.arms else Bench(replace(bench.setup, arms=arms))


def _random_shape(bench: Bench, rng: np.random.Generator, *, fastest: float) -> np.ndarray:
    """(N,), of unit variance: waves across the spectrum, of up to `fastest` radians in its rms width."""
    rates, phases = rng.uniform(0, fastest, (8, 1)), rng.uniform(0, 2 * np.pi, (8, 1))
    return np.cos(rates * bench.detuning / bench.width + phases).sum(axis=0) / 2


def _jitter(experiment: Experiment, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The delays in ps and the strengths of so many pulses, each (count, 1)."""
    late = experiment.jitter_ps * rng.standard_normal((count, 1))
    return late, 1 + experiment.amplitude_jitter * rng.standard_normal((count, 1))


def _drift(experiment: Experiment, bench: Bench, strength: np.ndarray) -> float | np.ndarray:
    """Of the probe's intensity since the references, in shots whose pulses have this `strength` (S, 1)."""
    drift: float | np.ndarray = experiment.drift
    if experiment.shared_energy:
        drift = drift + experiment.shared_energy * (strength - 1)
    if experiment.spectrum_drift:
        shape = _random_shape(bench, np.random.default_rng([experiment.seed, 4]), fastest=5)
        drift = drift + experiment.spectrum_drift * shape
    return drift


def _shapes(experiment: Experiment, shots: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The pulse that each of `shots` has at its own `time` (S, N)."""
    shapes = experiment.waveform(time)
    if experiment.growth:
        shapes = shapes + shots[:, None] / experiment.shots * experiment.growth(time)
    if grouping := experiment.grouping:
        groups = grouping.of(shots, experiment.shots)
        for group in np.unique(groups):
            shapes[groups == group] += grouping.changes[group](time[groups == group])
    return shapes


def _store(file: h5py.File, name: str, units: str, **options: object) -> h5py.Dataset:
    dataset = file.create_dataset(name, compression="gzip", compression_opts=1, shuffle=True, **options)
    dataset.attrs["units"] = units
    return dataset


def _write_references(
    experiment: Experiment, bench: Bench, slow: Stretch, rng: np.random.Generator, run: h5py.File, suffixes: list[str]
) -> None:
    references = bench.record(np.zeros((experiment.references, len(bench.time_ps))), rng, slow=slow)
    for suffix, wavelength, reference in zip(suffixes, bench.wavelength_nm, references, strict=True):
        _store(run, f"wavelength{suffix}", "nm", data=wavelength)
        _store(run, f"reference{suffix}", "counts", data=reference)
    _store(run, "dark", "counts", data=bench.count(np.zeros((40, experiment.setup.pixels)), rng))


def _write_scan(
    experiment: Experiment, bench: Bench, rng: np.random.Generator, run: h5py.File, suffixes: list[str]
) -> None:
    steps, own = experiment.scan_steps, np.random.default_rng([experiment.seed, 1])
    places = np.linspace(-0.5, 0.5, steps) + experiment.scan_unevenness * own.uniform(-1, 1, steps) / steps
    delays = np.mean(bench.window_ps) + experiment.scan_span * np.ptp(bench.window_ps) * places
    source = replace(
        experiment,
        waveform=experiment.scan_waveform or experiment.waveform,
        k=experiment.scan_k or experiment.k,
        jitter_ps=experiment.scan_jitter_ps or experiment.jitter_ps,
    )
    spectra, blocked = [], []
    for delay in delays:
        late, strength = _jitter(source, rng, experiment.scan_shots)
        pulse = source.k * strength * source.waveform(bench.time_ps - (delay + late))
        drift = np.expm1(experiment.scan_wander * _random_shape(bench, own, fastest=12))
        spectra.append(bench.record(pulse, rng, drift=drift))
        if experiment.scan_wander:
            blocked.append(bench.record(0 * pulse, rng, drift=drift))
    for arm, suffix in enumerate(suffixes if experiment.scan_every_arm else suffixes[:1]):
        _store(run, f"scan/spectra{suffix}", "counts", data=[step[arm] for step in spectra])
        if blocked:
            _store(run, f"scan/reference{suffix}", "counts", data=[step[arm] for step in blocked])
    _store(run, "scan/delay", "ps", data=delays + STAGE_ZERO_PS)


def _write_shots(
    experiment: Experiment,
    bench: Bench,
    slow: Stretch,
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
    couplings = [bench.coupling(arm, TWO_PI_C / bench.wavelength_nm[0] - bench.centre) for arm in experiment.setup.arms]
    _store(truth, "coupling", "1", data=couplings)
    _store(truth, "odd", "1", data=np.isin(np.arange(count), list(experiment.extras)))
    rows = min(count, 32)
    modulations = _store(truth, "modulation", "1", shape=(count, len(time)), dtype="f4", chunks=(rows, len(time)))
    stacks = [
        _store(run, f"shots{suffix}", "counts", shape=(count, pixels), dtype="u2", chunks=(rows, pixels))
        for suffix in suffixes
    ]
    delays, scales = (
        _store(truth, name, units, shape=(count,), dtype="f8") for name, units in (("delay", "ps"), ("scale", "1"))
    )
    for file in (run, truth) if experiment.grouping else ():
        _store(file, "group", "1", data=experiment.grouping and experiment.grouping.of(np.arange(count), count))
    both = np.r_[time, bench.time_ps]
    for start in range(0, count, BLOCK):
        shots = np.arange(start, min(start + BLOCK, count))
        late, strength = _jitter(experiment, rng, len(shots))
        scale = (1 - experiment.fade * shots / count)[:, None] * strength
        modulation = experiment.k * scale * _shapes(experiment, shots, both - late)
        delays[shots[0] : shots[-1] + 1], scales[shots[0] : shots[-1] + 1] = late[:, 0], scale[:, 0]
        for shot in experiment.extras.keys() & set(shots):
            modulation[shot - start] += experiment.k * experiment.extras[shot](both)
        modulations[start : start + BLOCK] = modulation[:, : len(time)]
        drift = _drift(experiment, bench, strength)
        records = bench.record(modulation[:, len(time) :], rng, drift=drift, slow=slow[shots])
        for stack, record in zip(stacks, records, strict=True):
            stack[start : start + BLOCK] = np.clip(record.astype(int) + experiment.dark_drift, 0, FULL_SCALE)
        advance(len(shots))


def _config_text(experiment: Experiment, suffixes: list[str]) -> str:
    setup = experiment.setup
    channels: list[dict[str, object]] = [
        {
            "shots": f"run.h5::/shots{suffix}",
            "reference": f"run.h5::/reference{suffix}",
            "dark": "run.h5::/dark",
            "wavelength": f"run.h5::/wavelength{suffix}",
        }
        | (
            {}
            if (len(suffixes), arm.gain, arm.phase_deg) == (1, 1, 0)
            else {"gain": arm.gain, "phase_deg": arm.phase_deg}
        )
        for arm, suffix in zip(setup.arms, suffixes, strict=True)
    ]
    if experiment.grouping:
        channels[0]["shots"] = {"path": "run.h5::/shots", "groups": "run.h5::/group"}
    calibration = {"scan": "run.h5::/scan/spectra", "delays": "run.h5::/scan/delay"}
    calibration["stretcher"] = "glass" if experiment.setup.alpha > 0 else "grating"
    if experiment.scan_wander:
        calibration["reference"] = "run.h5::/scan/reference"
    for channel, suffix in zip(channels[1:], suffixes[1:], strict=True):
        if experiment.scan_every_arm and channel["gain"]:
            channel["scan"] = f"run.h5::/scan/spectra{suffix}"
            if experiment.scan_wander:
                channel["scan_reference"] = f"run.h5::/scan/reference{suffix}"
    config: dict[str, object] = {
        "data": channels[0] if len(channels) == 1 else channels,
        "calibration": calibration,
        "spectrometer": {"resolution_nm": setup.resolution_nm},
        "validation": {"delay_line": "delay_line.csv"},
    }
    if experiment.wandering.interleaved:
        config["probe"] = {"interleaved": True}
    return f"# These data were {ORIGIN}.\n" + yaml.safe_dump(config, sort_keys=False)
