"""Do the bands of `compare` hold? Random simulated references, each with a slab, a film and a plasma."""

import argparse
import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from cases import draw, window_of
from common import HARD, publish, reconstruct, table

from thzinv_cli.batch.resources import default_workers
from thzinv_cli.errors import InputError
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.simulate.pairs import options_for, with_sample
from thzinv_cli.simulate.samples import Film, Plasma, Slab
from thzinv_cli.stages import api

SHARED = {"slab": 0.5, "pvdf": 0.52}
BAND_THZ = (0.4, 2.0)


def draw_samples(seed):
    rng = np.random.default_rng([seed, 82])
    permittivity = rng.choice([rng.uniform(2, 4), rng.uniform(4, 12)], p=[0.7, 0.3])
    thickness = rng.uniform(0.2, 1.3) * 0.3 / (np.sqrt(permittivity) - 1)
    line = rng.uniform(0.7, 2.0), rng.uniform(0.15, 0.6), rng.uniform(0, 0.02)
    return {
        "slab": Slab(thickness, permittivity, rng.uniform(0, 0.03), *line),
        "film": Film(
            np.exp(rng.uniform(np.log(5e-4), np.log(1e-2))), rng.uniform(0.01, 0.15), rng.choice([1.95, 3.42])
        ),
        "plasma": Plasma(np.exp(rng.uniform(np.log(5e19), np.log(6e20))), rng.uniform(0.3, 4), rng.uniform(2, 8)),
    }


def record(seed, folder):
    """The calibration study's experiment, on one channel and in a window of 6 to 8 ps.

    One of the three samples has a scan of its own, and the others take the reference's calibration.
    """
    experiment, rng = draw(seed)[1], np.random.default_rng([seed, 83])
    setup = window_of(experiment, rng.uniform(6, 8), arms=experiment.setup.arms[:1], pixels=512)
    arrival = np.arange(-3, 3, 0.01)[np.abs(experiment.waveform(np.arange(-3, 3, 0.01))).argmax()]
    shape = experiment.waveform
    experiment = replace(experiment, setup=setup, grouping=None, shots=60, k=max(experiment.k, 0.1))
    experiment = replace(experiment, waveform=lambda t: shape(t + arrival + 1))
    reconstruct(write_experiment(experiment, folder / "reference"), folder / "reference" / "results")
    for number, (name, sample) in enumerate(draw_samples(seed).items()):
        other = with_sample(experiment, sample, rng.uniform(-1, 1))
        config = write_experiment(replace(other, seed=other.seed + 1_000_003 * number), folder / name)
        if number != seed % 3:
            shared = {"calibration": {"file": "../reference/results/calibration.h5"}}
            config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | shared))
        reconstruct(config, folder / name / "results")


def within(found, name, truth):
    """The share of the trusted frequencies, or whether the single number, is inside its band."""
    inside = (found.values[f"{name}_lower"] <= truth) & (truth <= found.values[f"{name}_upper"])
    return float(inside[found.trusted].mean() if inside.ndim else inside)


def score(seed, folder, level=0.95):
    """Each quantity's coverage, and its median relative error."""
    rows = []
    for name, sample in draw_samples(seed).items():
        options = options_for(sample) | {"credible_level": level, "force": True}
        try:
            found = api.compare(folder / "reference" / "results", folder / name / "results", **options)
        except InputError as error:
            print(f"Seed {seed}, {name}: {error}", flush=True)
            continue
        if not found.trusted.any():
            continue
        frequency = found.frequency_thz
        gain, phase = sample(frequency).conj(), found.values["phase"]
        truths = {"amplitude": np.abs(gain), "phase": phase + np.angle(gain * np.exp(-1j * phase))}
        if name == "slab":
            truths |= {"n": sample.index(frequency).real, "kappa": -sample.index(frequency).imag}
        elif name == "film":
            sheet = sample.conductivity(frequency).conj()
            truths |= {"sheet_conductivity_real": sheet.real, "sheet_conductivity_imag": sheet.imag}
        else:
            truths |= {"electron_density": sample.density_per_m3, "collision_rate": sample.collisions_per_ps}
        for quantity, truth in truths.items():
            error = np.abs(found.values[quantity] - truth)
            error = np.nanmedian(error[found.trusted]) if error.ndim else error / truth
            rows.append((name, quantity, within(found, quantity, truth), float(error)))
    return rows


def study(seed, keep=None):
    logging.getLogger("thzinv").setLevel(logging.CRITICAL)
    with nullcontext(keep) if keep else tempfile.TemporaryDirectory() as name:
        folder = Path(name) / str(seed)
        if not (folder / "plasma" / "results" / "reconstruction.h5").exists():
            record(seed, folder)
        return list(zip(score(seed, folder), score(seed, folder, 0.68), strict=True))


def shared_pair(name, keep=None):
    logging.getLogger("thzinv").setLevel(logging.CRITICAL)
    with nullcontext(keep) if keep else tempfile.TemporaryDirectory() as scratch:
        results = [Path(scratch) / name / side for side in ("reference", "sample")]
        for folder in results:
            reconstruct(HARD / name / folder.name / "experiment.yaml", folder)
        found = api.compare(*results, thickness_mm=SHARED[name], force=True)
    truth = np.genfromtxt(HARD / name / "truth.csv", delimiter=",", names=True)
    truth = truth[(truth["frequency_thz"] >= BAND_THZ[0]) & (truth["frequency_thz"] <= BAND_THZ[1])]
    cells = []
    for quantity, column in (("amplitude", "amplitude"), ("phase", "phase_rad"), ("n", "n")):
        if column not in truth.dtype.names:
            cells.append("–")
            continue
        value, lower, upper = (
            np.interp(truth["frequency_thz"], found.frequency_thz, found.values[quantity + end]) - truth[column]
            for end in ("", "_lower", "_upper")
        )
        cells.append(f"{np.sqrt(np.mean(value**2)):.4f}, {np.mean((lower <= 0) & (upper >= 0)):.2f}")
    return [name, *cells, f"{found.summary['time_offset_fs']:+.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=8000, help="first seed; those under 6000 are for development")
    parser.add_argument("--runs", type=int, default=44, help="a few have no trusted band, and 40 should be left")
    parser.add_argument("--keep", type=Path, help="keep the simulated runs in this folder, and reuse those in it")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    arguments = parser.parse_args()
    show, scores = partial(publish, "accuracy.md", write=arguments.write), {}
    with ProcessPoolExecutor(default_workers()) as pool:
        if HARD.is_dir():
            header = ["pair", "amplitude", "phase (rad)", "n", "time zero moved (fs)"]
            show("pairs-shared", table(header, pool.map(partial(shared_pair, keep=arguments.keep), SHARED)))
        seeds = range(arguments.first, arguments.first + arguments.runs)
        for rows in pool.map(partial(study, keep=arguments.keep), seeds):
            for (name, quantity, wide, error), narrow in rows:
                scores.setdefault((name, f"`{quantity}`"), []).append((narrow[2], wide, error))
    rows = [
        [
            *names,
            len(each),
            *(f"{value:.3f}" for value in np.mean(each, axis=0)[:2]),
            f"{np.nanmedian(each, axis=0)[2]:.2g}",
        ]
        for names, each in scores.items()
    ]
    show("pairs", table(["sample", "quantity", "pairs", "68 %", "95 %", "median error"], rows))


if __name__ == "__main__":
    main()
