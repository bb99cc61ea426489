"""Pulses of known strength through a simulated crystal that is integrated slice by slice, and back in kV/cm."""

import argparse
import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import emitter
from common import publish, reconstruct, table
from scipy.optimize import minimize_scalar

from thzinv_cli.batch.resources import default_workers
from thzinv_cli.simulate.bench import Setup
from thzinv_cli.simulate.experiment import Experiment, write_experiment
from thzinv_cli.simulate.samples import SlicedCrystal
from thzinv_cli.simulate.waveforms import bipolar
from thzinv_cli.stages import api

CRYSTALS = {
    "ZnTe": SlicedCrystal(1.0, 7.4, 5.3, 6.192, 0.09, 4.25, -0.07, 2.863, 3.280),
    "GaP": SlicedCrystal(0.3, 9.01, 10.98, 12.209, 0.02, 1.0, -0.53, 3.193, 3.604),
}
CASES = (("ZnTe", 1.0), ("GaP", 0.3), ("ZnTe", 2.0))
KNOWN = ("crystal.index_std=0", "crystal.thickness_std_mm=0", "crystal.scale_std=0")


def through(crystal, shape, modulation=0.15):
    """The experiment in which a pulse of this `shape` gives about that peak `modulation`, and the pulse in kV/cm."""
    time = np.arange(-5, 5, 0.01)
    weak = crystal.modulation(lambda t: 1e-3 * shape(t))(time)
    strength, late = 1e-3 * modulation / np.abs(weak).max(), time[np.abs(weak).argmax()] + 0.5
    written = crystal.modulation(lambda t: strength * shape(t + late))
    experiment = Experiment(Setup(pixels=512), lambda t: written(t) / modulation, k=modulation, shots=60)
    return experiment, lambda t: strength * shape(t + late)


def scored(result, field):
    """The aligned mean's error in the peak and rms, as shares of the peak, and its coverage. Time zero is fitted."""
    time = result.time_ps[result.trusted]
    found, lower, upper = (
        result.mean[f"aligned/incident_field{end}"][result.trusted] for end in ("", "_lower", "_upper")
    )

    def misfit(offset):
        return np.mean((found - field(time + offset)) ** 2)

    start = min(np.arange(-1.5, 1.5, 0.02), key=misfit)
    truth = field(time + minimize_scalar(misfit, bounds=(start - 0.03, start + 0.03)).x)
    peak = np.abs(truth).max()
    return np.abs(found).max() / peak - 1, np.std(found - truth) / peak, np.mean((lower <= truth) & (truth <= upper))


def study(task):
    """With the material known, and then with one that differs from the config's by about its default doubts."""
    (material, thickness), seed = task
    rng, crystal = np.random.default_rng([seed, 84]), replace(CRYSTALS[material], thickness_mm=thickness)
    experiment, field = through(crystal, emitter(rng) if seed % 2 else bipolar(rng.uniform(0.2, 0.35)))
    given = [f"crystal.material={material}", "crystal.geometry=near-crossed", f"crystal.bias_deg={crystal.bias_deg}"]
    static_r41 = crystal.r41_pm_per_v * (1 + crystal.faust_henry)
    thick, group, r41 = rng.standard_normal(3) * [0.03, 0.05, 0.1]
    doubted = (
        f"crystal.thickness_mm={thickness * (1 + thick)}",
        f"crystal.group_index={crystal.group_index + group}",
        f"crystal.r41_pm_per_v={static_r41 * (1 + r41)}",
    )
    with tempfile.TemporaryDirectory() as name:
        config, output, scores = write_experiment(replace(experiment, seed=seed), Path(name)), Path(name) / "out", []
        for settings in ((f"crystal.thickness_mm={thickness}", *KNOWN), doubted):
            reconstruct(config, output, *given, *settings)
            scores.append(scored(api.load_result(output), field))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=9200, help="first seed; those under 9200 are for development")
    parser.add_argument("--runs", type=int, default=12, help="for each crystal")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    arguments, rows = parser.parse_args(), []
    with ProcessPoolExecutor(default_workers(), initializer=logging.disable) as pool:
        for case in CASES:
            seeds = range(arguments.first, arguments.first + arguments.runs)
            known, doubted = np.transpose(list(pool.map(study, [(case, seed) for seed in seeds])), (1, 2, 0))
            peak = f"{known[0].min():+.1%} to {known[0].max():+.1%}"
            figures = np.median(known[1]), known[2].mean(), np.median(doubted[1]), doubted[2].mean()
            rows.append([f"{case[1]:g} mm {case[0]}", arguments.runs, peak, *(f"{value:.3f}" for value in figures)])
    header = ["crystal", "runs", "known: error of the peak", "RMSE", "coverage", "in doubt: RMSE", "coverage"]
    publish("accuracy.md", "crystals", table(header, rows), write=arguments.write)


if __name__ == "__main__":
    main()
