"""Do the bands hold? Coverage over random simulated experiments, of waveforms, spectra, changes and delays."""

import argparse
import logging
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import NormalDist

import h5py
import numpy as np
from cases import EMPTY, ONE_OFF, STRESSES, UNIPOLAR, UNSCANNED
from common import publish, reconstruct, table, truth_on
from scoring import LEVELS, study

from thzinv_cli.batch.resources import default_workers
from thzinv_cli.simulate.experiment import Experiment, write_experiment
from thzinv_cli.simulate.waveforms import bipolar

HEADER = ["runs", "count", "median RMSE", "shots: mean coverage", "shots: worst run", "run's mean: coverage"]
SHOTS, MEAN = "single shots: time", "run's mean: time"


def bench_table(runs):
    rows = []
    for name in dict.fromkeys(name for run in runs for name in run["bench"]):
        error, std = np.abs([pair for run in runs for pair in run["bench"].get(name, [])]).T
        rows.append(
            [name, len(error), f"{np.median(error):.2f}", f"{np.median(std):.2f}", f"{np.mean(error < 1.96 * std):.2f}"]
        )
    return table(["fitted", "runs", "median error", "median σ", "truth in the 95 % interval"], rows)


def group_row(name, runs, level):
    shots, mean = (np.array([run["coverage"][kind][level] for run in runs]) for kind in (SHOTS, MEAN))
    figures = np.median([run["rmse"] for run in runs]), shots.mean(), shots.min(), mean.mean()
    return [name, len(runs), *(f"{value:.3f}" for value in figures)]


def row_with_68(name, runs):
    narrow = np.mean([run["coverage"][SHOTS][LEVELS.index(0.68)] for run in runs])
    return [*group_row(name, runs, LEVELS.index(0.95)), f"{narrow:.3f}"]


def warned(runs, level):
    """How many runs cover under 0.80, and how many of those have a verdict that is not `ok`."""
    failed = [run for run in runs if run["coverage"][SHOTS][level] < 0.8]
    return len(failed), sum(run["verdict"]["level"] != "ok" for run in failed)


def if_narrowed(runs, target=0.72):
    """What it would cost to bring the shots' 68 % bands down to the `target`."""
    sigmas = np.array([run["sigmas"] for run in runs])
    factor = np.quantile(sigmas, target) / NormalDist().inv_cdf(0.84)
    covered = np.mean(sigmas < 1.96 * factor, axis=1)
    return (
        f"The shots' 68 % bands would cover {target} at {factor:.2f} times their width. The 95 % bands would then "
        f"cover {covered.mean():.3f}, and {np.sum(covered < 0.8)} runs would cover under 0.80. Were every "
        f"error drawn from the stated ones, {np.mean([run['failing'] for run in runs]):.1%} of runs would."
    )


def coverage_tables(runs):
    rows, usual = [], LEVELS.index(0.95)
    for kind in dict.fromkeys(kind for run in runs for kind in run["coverage"]):
        found = [run["coverage"][kind] for run in runs if kind in run["coverage"]]
        rows.append([kind, len(found), *(f"{value:.3f}" for value in np.mean(found, axis=0))])
    groups = [
        row_with_68(value, [run for run in runs if run[label] == value])
        for label in ("waveform", "geometry", "probe")
        for value in sorted({run[label] for run in runs})
    ]
    total = {name: sum(run[name] for run in runs) for name in ("shots", "flagged", "unusual")}
    shots, steady = (
        np.array([run["coverage"][SHOTS][usual] for run in runs]),
        [run for run in runs if run["probe"] == "steady"],
    )
    levels = Counter(run["verdict"]["level"] for run in runs)
    text = [
        table(["coverage of the band at", "runs", *(f"{level * 100:.0f} %" for level in LEVELS)], rows),
        table([*HEADER, "shots: in the 68 % band"], [row_with_68("all", runs), *groups]),
        f"Of {total['shots']} shots, none of them faulty or odd, {total['flagged']} were flagged and "
        f"{total['unusual']} called unusual. Of {len(runs)} runs, {np.sum(shots < 0.9)} cover under 0.90 and "
        f"{np.sum(shots < 0.8)} under 0.80, and {sum(not run['signal'] for run in runs)} report no signal. "
        f"{sum(run['drift'] > 0 for run in steady)} of the {len(steady)} steady probes are said to have drifted. "
        f"The verdict is `caution` in {levels['caution']} runs, among them {warned(runs, usual)[1]} of those under "
        f"0.80, and `wrong` in {levels['wrong']}.",
        if_narrowed(runs),
    ]
    return "\n\n".join(text)


def empty_table(found):
    rows = []
    for name, runs in found.items():
        sizes = (f"{of([run['rmse'] for run in runs]):.4f}" for of in (np.median, max))
        rows.append([name, len(runs), sum(run["signal"] for run in runs), *sizes])
    return table(["runs", "count", "report a signal", "the shots' rms modulation: median", "largest"], rows)


def unipolar_table(found):
    """The prior on tails matters in a minority of runs, which a median would hide."""
    rows = [
        [*group_row(name, runs, 0), f"{np.sqrt(np.mean([run['rmse'] ** 2 for run in runs])):.3f}", *warned(runs, 0)]
        for name, runs in found.items()
    ]
    return table([*HEADER, "RMSE over all runs", "runs under 0.80", "of those, with a caution"], rows)


def unscanned_table(found):
    rows, spectra = [], ("run's mean: amplitude", "run's mean: phase")
    for name, runs in found.items():
        covered = (f"{np.mean([run['coverage'][kind][0] for run in runs]):.3f}" for kind in spectra)
        cautions = sum(run["verdict"]["level"] != "ok" for run in runs)
        rows.append([*group_row(name, runs, 0), *covered, cautions, *warned(runs, 0)])
    return table(
        [*HEADER, "its amplitude", "its phase", "cautions", "runs under 0.80", "of those, with a caution"], rows
    )


def one_off_table(found):
    rows = []
    for name, runs in found.items():
        listed, rmse, covered = np.array([shot for run in runs for shot in run["odd"]]).T
        figures = np.median(rmse), np.sqrt(np.mean(rmse**2)), covered.mean()
        rows.append(
            [name, len(listed), int(listed.sum()), *(f"{value:.3f}" for value in figures), np.sum(covered < 0.8)]
        )
    header = ["one-off pulses", "shots", "listed as unusual", "median RMSE", "RMSE over all", "coverage", "under 0.80"]
    return table(header, rows)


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
        workspace = reconstruct(config, folder / "out")
        stated = workspace.summary("select-prior")["detectable_pulse"] / Experiment.k
        with h5py.File(workspace.path("invert")) as file:
            time, found, std, unusual = (file[name][:] for name in ("time", "modulation", "modulation_std", "unusual"))
            truth = truth_on(time, folder, folder / "out")
    near, rows = np.abs(time + 2.1) < 0.4, []
    for size, row in zip(sizes, shots, strict=True):
        ours, true, width = (each[row][:, near] for each in (found, truth, std))
        figures = np.sum(ours * true) / np.sum(true**2), np.mean(np.abs(ours - true) < 1.96 * width)
        rows.append(
            [f"{size * 100:.0f} %", f"{unusual[row].sum()} of {len(row)}", *(f"{value:.2f}" for value in figures)]
        )
    header = ["extra pulse / main pulse", "listed as unusual", "amplitude recovered", "coverage on it"]
    return f"{table(header, rows)}\n\nThe verdict of that run says that {stated:.0%} would be detected."


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=20_000, help="first seed; those under 20,000 are for development")
    parser.add_argument("--runs", type=int, default=90)
    parser.add_argument(
        "--empty", type=int, default=50, help="runs with no THz and a drift; a quarter for each other change"
    )
    parser.add_argument("--stressed", type=int, default=6, help="runs for each hard condition")
    parser.add_argument("--unipolar", type=int, default=20, help="runs with such a pulse on a wandering probe")
    parser.add_argument("--unscanned", type=int, default=40, help="runs for each way of giving α without a scan")
    parser.add_argument("--each", action="store_true", help="also list every run")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    arguments = parser.parse_args()
    show = partial(publish, "accuracy.md", write=arguments.write)
    with ProcessPoolExecutor(default_workers()) as pool:

        def studied(count, condition=None, levels=(0.95,), first=arguments.first):
            seeds, runs = range(first, first + count), []
            for run in filter(None, pool.map(partial(study, condition=condition, levels=levels), seeds)):
                runs.append(run)
                if arguments.each:
                    labels = (run[name] for name in ("seed", "waveform", "geometry", "probe", "signal", "unusual"))
                    shots = np.round(run["coverage"].get(SHOTS, []), 2)
                    print(condition or "", *labels, f"{run['rmse']:.4f}", shots, flush=True)
                    for reason in run["verdict"]["reasons"]:
                        print(f"    {reason['level']}: {reason['text'][:150]}")
            return runs

        if runs := studied(arguments.runs, levels=LEVELS):
            show("bench", bench_table(runs))
            show("coverage", coverage_tables(runs))
        if runs := studied(arguments.empty, "no THz", first=arguments.first + arguments.runs):
            others = {name: studied(-(-arguments.empty // 4), name) for name in EMPTY}
            show("empty", empty_table({"no THz, and a probe that drifts": runs} | others))
        if arguments.unipolar:
            show("unipolar", unipolar_table({name: studied(arguments.unipolar, name) for name in UNIPOLAR}))
        if arguments.unscanned:
            show("unscanned", unscanned_table({name: studied(arguments.unscanned, name) for name in UNSCANNED}))
        if arguments.stressed:
            faint = pool.submit(faint_pulses)
            show("stress", table(HEADER, [group_row(name, studied(arguments.stressed, name), 0) for name in STRESSES]))
            show("one-off", one_off_table({name: studied(arguments.stressed, name) for name in ONE_OFF}))
            show("faint", faint.result())


if __name__ == "__main__":
    main()
