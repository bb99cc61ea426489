"""Speed and memory, as ratios within one run of this script. All data are simulated."""

import argparse
import compileall
import cProfile
import json
import os
import pstats
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import ROOT, job_of, machine, publish, reconstruct, table
from scipy.optimize import minimize

from thzinv_cli.inference.solvers.inverter import TOKEN_SCHEDULE
from thzinv_cli.simulate.experiment import PRESETS, Experiment, write_experiment
from thzinv_cli.stages import api

STAGES = ("calibrate-probe", "build-pca", "select-prior", "invert", "report")
# A child inherits its parent's peak memory, so each command is started from a small process that does the measuring.
MEASURE = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(json.dumps([time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024]))
"""
PARTS = {
    "reading the records": [("stack.py", "read")],
    "screening and binning": [("instrument.py", "observe")],
    "the batched solve": [("pooled_fit.py", "solve_each"), ("pooled_fit.py", "__call__")],
    "band widths": [("pooled.py", "_spread"), ("pooled.py", "_from_leeway"), ("run_doubt.py", "interpolated")],
    "the test for unusual shots": [("surprise.py", "evidence")],
    "shots solved alone": [("pooled.py", "solve_exactly"), ("problem.py", "laplace_estimate")],
    "field bands, spectra and their bands": [("inverter.py", "laplace_columns")],
    "the means": [("means.py", "add"), ("means.py", "datasets")],
    "saving blocks for resume": [("parts.py", "save")],
    "writing HDF5": [("result_writer.py", "append")],
}


def process(stage, config, *options):
    """Seconds, and peak MB of its largest process, for a whole `thzinv` command on a clean slate."""
    if stage == "invert":
        (config.parent / "results" / "reconstruction.h5").unlink(missing_ok=True)
        os.sync()
    command = [
        sys.executable,
        "-c",
        MEASURE,
        sys.executable,
        "-m",
        "thzinv_cli",
        stage,
        config,
        "-q",
        *map(str, options),
    ]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def prepared(folder, shots, pixels=1024):
    config = write_experiment(
        Experiment(replace(PRESETS["nsp150"], pixels=pixels), shots=shots, references=400), folder
    )
    return config, {stage: process(stage, config) for stage in STAGES[:3]}


def bfgs_seconds(job, count=20):
    """SciPy's BFGS on one shot at a time: whitened null-rule prior, binned pixels, exact gradient, no bands."""
    model, shots = job.problem.model, job.observe(np.arange(count))

    def objective(x, ratio, weight):
        value, gradient = model.misfit(x[None], ratio, weight)
        return value[0] + 0.5 * x @ x, gradient[0] + x

    start = time.perf_counter()
    for pair in zip(shots.ratio, shots.weight, strict=True):
        minimize(objective, np.zeros(model.size), pair, "BFGS", jac=True)
    return (time.perf_counter() - start) / count


def throughput(config, shots, repeats):
    """The cases take turns, so that a noisy moment does not favour one; each figure is a median."""
    null_rule = ("--set", "prior.kind=null-rule", "--output", config.parent / "null-rule", "--force")
    seconds = {"bfgs": [], "one": [], "two": [], "null-rule": []}
    with closing(job_of(reconstruct(config, config.parent / "null-rule", "prior.kind=null-rule", shots="0"))) as job:
        for _ in range(repeats):
            seconds["bfgs"].append(bfgs_seconds(job))
            seconds["one"].append(process("invert", config, "--workers", 1)[0] / shots)
            seconds["two"].append(process("invert", config, "--workers", 2)[0] / shots)
            seconds["null-rule"].append(process("invert", config, "--workers", 1, *null_rule)[0] / shots)
    each = {name: statistics.median(values) for name, values in seconds.items()}
    names = {
        "bfgs": "SciPy BFGS, null-rule prior, mode only",
        "one": "`invert --workers 1`",
        "two": "`invert --workers 2`",
        "null-rule": "`invert --workers 1`, null-rule prior",
    }
    rows = [
        [names[key], f"{1e3 * value:.3g}", f"{1 / value:.0f}", f"{each['bfgs'] / value:.0f}"]
        for key, value in each.items()
    ]
    ratios = np.divide(seconds["one"], seconds["two"])
    return (
        f"{shots:,} shots; {machine()}.\n\n{table(['', 'ms a shot', 'shots/s', 'times BFGS'], rows)}\n\n"
        f"Two workers give {each['one'] / each['two']:.2f} times one ({ratios.min():.2f} to {ratios.max():.2f} over "
        f"{repeats} repeats)."
    )


def breakdown(config):
    profile = cProfile.Profile()
    profile.runcall(api.run, config, "invert", force=True)
    stats = pstats.Stats(profile)
    spent = {(Path(file).name, name): entry[3] for (file, _, name), entry in stats.stats.items()}
    shares = {part: sum(spent.get(key, 0) for key in keys) / stats.total_tt for part, keys in PARTS.items()}
    shares["set-up and the rest"] = 1 - sum(shares.values())
    return table(["part", "share"], [[part, f"{share:.0%}"] for part, share in shares.items()])


def sampling(config):
    rows = []
    for kind in ("pooled", "learned", "null-rule"):
        with closing(job_of(reconstruct(config, config.parent / kind, f"prior.kind={kind}", shots="0"))) as job:
            shots = job.observe(np.arange(3))
            job.inverter.draw(shots[[0]], 0, TOKEN_SCHEDULE)
            start = time.perf_counter()
            ess = [job.inverter.draw(shots[[row]], row)[0].ess for row in range(3)]
            seconds = (time.perf_counter() - start) / 3
        rows.append([kind, f"{seconds:.1f}", f"{np.mean(ess):.0f}", f"{np.mean(ess) / seconds:.0f}"])
    return table(["prior", "s a shot", "least bulk ESS", "ESS/s"], rows)


def scaling_with_shots(folder, config, costs, shots, repeats):
    long_config, long_costs = prepared(folder / "long", 10 * shots)
    for workers in (1, 2):
        # One noisy second weighs ten times more on the short run, so it is repeated between the long ones.
        short, long = [], []
        for _ in range(-(-repeats // 3)):
            short += [process("invert", config, "--workers", workers) for _ in range(3)]
            long.append(process("invert", long_config, "--workers", workers))
        costs[f"invert --workers {workers}"] = np.median(short, axis=0)
        long_costs[f"invert --workers {workers}"] = np.median(long, axis=0)
    costs["report"], long_costs["report"] = process("report", config), process("report", long_config)
    rows = [
        [
            f"`{stage}`",
            *(
                f"{a:.{digits}f} → {b:.{digits}f} (×{b / a:.2f})"
                for a, b, digits in zip(short, long_costs[stage], (1, 0), strict=True)
            ),
        ]
        for stage, short in costs.items()
    ]
    size, page = ((folder / "long/results" / name).stat().st_size for name in ("reconstruction.h5", "report.html"))
    shutil.rmtree(folder / "long")
    return (
        f"{table([f'{shots:,} → {10 * shots:,} shots', 'seconds', 'peak MB of one process'], rows)}\n\n"
        f"The longer run takes {size / shots / 1e4:.1f} kB a shot, and its report {page / 1e6:.1f} MB."
    )


def scaling_with_pixels(folder, shots):
    rows = []
    for pixels in (512, 1024, 2048, 4096):
        config, _ = prepared(folder / str(pixels), shots, pixels)
        rows.append([pixels, f"{1e3 * process('invert', config, '--workers', 1)[0] / shots:.2f}"])
    return table(["pixels", f"ms a shot, over {shots:,} shots"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", nargs="+", choices=["throughput", "breakdown", "sampling", "shots", "pixels"])
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    compileall.compile_dir(ROOT / "thzinv_cli", quiet=1)  # As an installation does.
    with tempfile.TemporaryDirectory() as name:
        folder, shots = Path(name), arguments.shots
        config, costs = prepared(folder / "short", shots)
        sections = {
            "throughput": lambda: throughput(config, shots, arguments.repeats),
            "breakdown": lambda: breakdown(config),
            "sampling": lambda: sampling(config),
            "shots": lambda: scaling_with_shots(folder, config, costs, shots, arguments.repeats),
            "pixels": lambda: scaling_with_pixels(folder, shots // 2),
        }
        for section in arguments.only or sections:
            publish("performance.md", section, sections[section](), write=arguments.write)


if __name__ == "__main__":
    main()
