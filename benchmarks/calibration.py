"""Do the bands hold? Coverage over random simulated experiments, in time and frequency, for shots and for the mean."""

import argparse
import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import NormalDist

import h5py
import numpy as np
from cases import STRESSES, draw
from common import publish, reconstruct, table, truth_on

from thzinv_cli.batch.resources import default_workers
from thzinv_cli.optics.fourier import angular_frequency, taper, transform_matrix
from thzinv_cli.simulate.experiment import Experiment, write_experiment
from thzinv_cli.simulate.waveforms import bipolar

LEVELS = (0.5, 0.68, 0.95, 0.99)
KINDS = ("time", "time, on the pulse", "amplitude", "phase")


def inside(group, name, truth, *, wrap=False):
    centre = group[name][:]
    if wrap:
        truth = centre + np.angle(np.exp(1j * (truth - centre)))
    return (group[f"{name}_lower"][:] <= truth) & (truth <= group[f"{name}_upper"][:])


def coverages(file, truth, level):
    """By KINDS, for single shots and then for the mean. Spectra count where the truth is over 3 % of its peak."""
    time, trusted = file["time"][:], file["trusted"][:]
    transform = transform_matrix(time, file["spectrum/frequency"][:]) * taper(time, trusted)
    size = np.abs(truth).mean(axis=0)
    result = []
    for group, true in ((file, truth), (file["mean"], truth.mean(axis=0))):
        covered = (
            np.abs(group["modulation"][:] - true) <= NormalDist().inv_cdf(0.5 + level / 2) * group["modulation_std"][:]
        )
        spectrum = true @ transform.T
        band = np.abs(spectrum) > 0.03 * np.abs(spectrum).max()
        result += [covered[..., trusted].mean(), covered[..., trusted & (size > 0.05 * size.max())].mean()]
        result.append(inside(group["spectrum"], "amplitude", np.abs(spectrum))[band].mean())
        result.append(inside(group["spectrum"], "phase", np.angle(spectrum), wrap=True)[band].mean())
    return result


def bench_errors(folder, calibration):
    """The errors of α and of each channel's phase, each with its standard deviation."""
    with h5py.File(folder / "run.h5") as run, h5py.File(folder / "truth.h5") as truth:
        wavelength, delay, couplings = run["wavelength"][:], truth["group_delay"][:], truth["coupling"][:]
    at_carrier = partial(np.interp, calibration["carrier_nm"], wavelength)
    alpha = at_carrier(0.5 / np.gradient(delay, angular_frequency(wavelength)))
    found = {"α (%)": [(100 * (calibration["alpha"] / alpha - 1), 100 * calibration["alpha_std"] / abs(alpha))]}
    for index, (channel, coupling) in enumerate(zip(calibration["channels"], couplings, strict=True)):
        if channel:
            error = channel["phase_deg"] - np.angle(at_carrier(coupling) / channel["gain"], deg=True)
            name = "phase of a second channel, from the shots (°)" if index else "coupling's phase (°)"
            found[name] = [(error, channel["phase_std_deg"])]
    return found


def bench_table(runs):
    rows = []
    for name in dict.fromkeys(name for run in runs for name in run["bench"]):
        error, std = np.abs([pair for run in runs for pair in run["bench"].get(name, [])]).T
        rows.append(
            [name, len(error), f"{np.median(error):.2f}", f"{np.median(std):.2f}", f"{np.mean(error < 1.96 * std):.2f}"]
        )
    return table(["fitted", "runs", "median error", "median σ", "truth in the 95 % interval"], rows)


def study(seed, *, stress=None, levels=LEVELS):
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    labels, experiment = draw(seed)
    changes, overrides = STRESSES[stress](experiment) if stress else ({}, ())
    experiment = replace(experiment, **changes)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config, found = write_experiment(experiment, folder), []
        for level in levels:
            workspace = reconstruct(config, folder / "out", f"inversion.credible_level={level}", *overrides)
            with h5py.File(workspace.path("invert")) as file:
                truth = truth_on(file["time"][:], folder, folder / "out")
                found.append(coverages(file, truth, level))
                error = (file["modulation"][:] - truth)[:, file["trusted"][:]]
        summary, prior = workspace.summary("invert"), workspace.summary("select-prior")
        bench = bench_errors(folder, workspace.summary("calibrate-probe"))
    counts = {name: summary[name] for name in ("shots", "flagged", "unusual", "solved_alone")}
    rmse = np.sqrt(np.mean(error**2)) / experiment.k
    return (
        labels
        | counts
        | {"seed": seed, "coverage": np.array(found), "rmse": rmse, "drift": prior["probe_drift"], "bench": bench}
    )


def group_row(name, runs, level):
    coverage = np.array([run["coverage"][level] for run in runs])
    figures = [
        np.median([run["rmse"] for run in runs]),
        coverage[:, 0].mean(),
        coverage[:, 0].min(),
        coverage[:, 4].mean(),
    ]
    return [name, len(runs), *(f"{value:.3f}" for value in figures)]


def faint_pulses():
    """How an extra pulse that few shots have comes out, by its size. It arrives 2 ps before the main one."""
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    sizes, shape = (0.02, 0.04, 0.06, 0.1, 0.2, 0.5), bipolar(0.25)
    shots = 50 * np.arange(60).reshape(-1, len(sizes)).T
    extras = {
        int(shot): lambda t, size=size: size * shape(t + 2)
        for size, row in zip(sizes, shots, strict=True)
        for shot in row
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = write_experiment(Experiment(shots=3000, extras=extras, seed=5), folder)
        with h5py.File(reconstruct(config, folder / "out").path("invert")) as file:
            time, found, std, unusual = (file[name][:] for name in ("time", "modulation", "modulation_std", "unusual"))
            truth = truth_on(time, folder, folder / "out")
    near, rows = np.abs(time + 2.1) < 0.4, []
    for size, row in zip(sizes, shots, strict=True):
        ours, true, width = (each[row][:, near] for each in (found, truth, std))
        figures = np.sum(ours * true) / np.sum(true**2), np.mean(np.abs(ours - true) < 1.96 * width)
        rows.append(
            [f"{size * 100:.0f} %", f"{unusual[row].sum()} of {len(row)}", *(f"{value:.2f}" for value in figures)]
        )
    return table(["extra pulse / main pulse", "listed as unusual", "amplitude recovered", "coverage on it"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=4000, help="first seed; those under 4000 are for development")
    parser.add_argument("--runs", type=int, default=90)
    parser.add_argument("--stressed", type=int, default=9, help="runs for each hard condition")
    parser.add_argument("--each", action="store_true", help="also list every run")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    arguments = parser.parse_args()
    seeds, usual = range(arguments.first, arguments.first + arguments.runs), LEVELS.index(0.95)
    header = ["runs", "count", "median RMSE", "shots: mean coverage", "shots: worst run", "run's mean: coverage"]
    with ProcessPoolExecutor(default_workers()) as pool:
        if runs := list(pool.map(study, seeds)):
            for run in runs if arguments.each else ():
                print(
                    *(
                        f"{value:.3f}" if isinstance(value, float) else value
                        for value in (run | {"coverage": run["coverage"][usual].round(2)}).values()
                    )
                )
            mean = np.mean([run["coverage"] for run in runs], axis=0)
            names = [f"{who}: {kind}" for who in ("single shots", "run's mean") for kind in KINDS]
            rows = [[name, *(f"{value:.3f}" for value in values)] for name, values in zip(names, mean.T, strict=True)]
            groups = [
                group_row(value, [run for run in runs if run[label] == value], usual)
                for label in ("waveform", "geometry")
                for value in sorted({run[label] for run in runs})
            ]
            total = {name: sum(run[name] for run in runs) for name in ("shots", "flagged", "unusual")}
            text = [
                table(["coverage of the band at", *(f"{level * 100:.0f} %" for level in LEVELS)], rows),
                table(header, [group_row("all", runs, usual), *groups]),
                f"Of {total['shots']} shots, none of them faulty or odd, {total['flagged']} were flagged and "
                f"{total['unusual']} called unusual. {sum(run['coverage'][usual, 0] < 0.9 for run in runs)} of "
                f"{len(runs)} runs cover under 0.90, and {sum(run['drift'] > 0 for run in runs)} find a false drift.",
            ]
            publish("accuracy.md", "bench", bench_table(runs), write=arguments.write)
            publish("accuracy.md", "coverage", "\n\n".join(text), write=arguments.write)
        if arguments.stressed:
            seeds, rows = range(arguments.first, arguments.first + arguments.stressed), []
            for stress in STRESSES:
                runs = list(pool.map(partial(study, stress=stress, levels=[0.95]), seeds))
                for run in runs if arguments.each else ():
                    print(stress, *(run | {"coverage": run["coverage"][0].round(2)}).values(), flush=True)
                rows.append(group_row(stress, runs, 0))
            publish("accuracy.md", "stress", table(header, rows), write=arguments.write)
            publish("accuracy.md", "faint", faint_pulses(), write=arguments.write)


if __name__ == "__main__":
    main()
