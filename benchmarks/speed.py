"""Speed and memory, as ratios within one run of this script."""

import argparse
import compileall
import cProfile
import pstats
import shutil
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import speed_runs
from common import ROOT, job_of, machine, publish, reconstruct, table
from scipy.optimize import minimize
from timing import RELEASE, floor, halves, in_turns, prepare, process, released

from thzinv_cli.inference.solvers.inverter import TOKEN_SCHEDULE
from thzinv_cli.results.output_file import read_summary
from thzinv_cli.simulate.experiment import PRESETS
from thzinv_cli.stages import api

SECTIONS = ("throughput", "real", "breakdown", "variants", "windows", "shots", "sampling")
PARTS = {
    "reading the records": [("stack.py", "read")],
    "screening and binning": [("instrument.py", "observe")],
    "finding the modes": [("together.py", "_modes")],
    "band widths": [("block_widths.py", "__call__"), ("run_doubt.py", "interpolated"), ("span.py", "reported")],
    "the test for unusual shots": [("surprise.py", "strongest")],
    "shots solved alone": [("pooled.py", "solve_exactly"), ("problem.py", "laplace_estimate")],
    "bands of the field and the spectrum": [("inverter.py", "laplace_columns")],
    "the means": [("block_sums.py", "block_sums"), ("means.py", "add"), ("means.py", "datasets")],
    "writing": [("parts.py", "save"), ("result_writer.py", "write")],
}
ONE, TWO, OLD, FLOOR = "`invert --workers 1`", "`invert --workers 2`", f"the release {RELEASE}", "the floor"
APART = "two processes, with half of the shots each"
MEMORY = Path("/dev/shm")
SHARDS, OTHER_SHOTS, WINDOW_SHOTS = 4, 5000, 20_000


def inverting(config, *options, workers=1, **where):
    return partial(process, "invert", config, "--workers", workers, *options, **where)


def summary_of(config):
    return read_summary(config.parent / "results" / "reconstruction.h5")


def solved_alone(config):
    summary = summary_of(config)
    return summary["solved_alone"] / summary["shots"]


def rates(found, shots):
    rows = [
        [name, f"{seconds:.3g}", f"{shots / seconds:,.0f}", *(f"{found[of][0] / seconds:.3g}" for of in (OLD, FLOOR))]
        for name, (seconds, _) in found.items()
    ]
    return table(["", "seconds", "shots/s", "speed over the release's", "over the floor's"], rows)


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
    null_rule = reconstruct(config, config.parent / "null-rule", "prior.kind=null-rule", shots="0")
    with closing(job_of(null_rule)) as job:
        cases = {
            ONE: inverting(config),
            TWO: inverting(config, workers=2),
            f"{ONE}, null-rule prior": inverting(config, "--set", "prior.kind=null-rule", output="null-rule"),
            OLD: released(config, config.parent.parent),
            "SciPy's BFGS, from 20 shots": lambda: (shots * bfgs_seconds(job), np.nan),
            FLOOR: partial(floor, config),
        }
        return f"{shots:,} shots, {repeats} repeats; {machine()}.\n\n{rates(in_turns(cases, repeats), shots)}"


def real_records(folder, repeats):
    if not speed_runs.REAL.is_dir():
        return f"Not measured: the real records are not at {speed_runs.REAL.relative_to(ROOT.parent)}."
    prepare(config := speed_runs.real(folder / "real"))
    cases = {ONE: inverting(config), OLD: released(config, folder), FLOOR: partial(floor, config, name="spectra")}
    found, shots = in_turns(cases, repeats), summary_of(config)["shots"]
    return f"{shots:,} shots, {repeats} repeats. {solved_alone(config):.1%} are solved alone.\n\n{rates(found, shots)}"


def variants(folder, config, repeats):
    shots, wide = OTHER_SHOTS, replace(PRESETS["nsp150"], pixels=4096)
    runs = {
        "as above": speed_runs.simulated(folder / "plain", shots),
        "300 fs and 10 % of jitter": speed_runs.simulated(
            folder / "jittery", shots, jitter_ps=0.3, amplitude_jitter=0.1, scan_jitter_ps=0.02
        ),
        "a cosmic ray in every shot": speed_runs.spiked(folder / "spiked", config, shots),
        "500 groups that take turns": speed_runs.grouped(folder / "grouped", shots, 500),
        "4,096 pixels": speed_runs.simulated(folder / "wide", shots, wide),
        "frames of 128 rows": speed_runs.framed(folder / "framed", config, shots),
        "an HDF5 file for each shot": speed_runs.scattered(folder / "scattered", config, shots),
    }
    cases = {}
    for name, run in runs.items():
        prepare(run)
        pattern = "shots/*.h5" if (run.parent / "shots").is_dir() else "run.h5"
        cases |= {name: inverting(run), (name, FLOOR): partial(floor, run, pattern)}
    seconds = {name: each[0] for name, each in in_turns(cases, repeats).items()}
    rows = [
        [name, f"{seconds[name]:.2f}", f"{seconds[name] / seconds[name, FLOOR]:.1f}", f"{solved_alone(run):.2%}"]
        for name, run in runs.items()
    ]
    return table([f"{shots:,} shots, {repeats} repeats", "seconds", "times its floor", "solved alone"], rows)


def windows(folder, repeats):
    cases, first = {}, 3000
    for length in (20, 40):
        prepare(config := speed_runs.windowed(folder / f"window-{length}", WINDOW_SHOTS, length))
        cases |= {(length, first): inverting(config, "--shots", f"0:{first}"), length: inverting(config)}
    found = in_turns(cases, repeats)
    columns = []
    for length in (20, 40):
        (short, _), (long, memory) = found[length, first], found[length]
        columns.append((short, long, 1e3 * (long - short) / (WINDOW_SHOTS - first), memory))
    names = *(f"seconds for {count:,} shots" for count in (first, WINDOW_SHOTS)), "ms for each further shot", "peak MB"
    rows = [[name, f"{a:.3g}", f"{b:.3g}", f"{b / a:.2f}"] for name, a, b in zip(names, *columns, strict=True)]
    return table([f"two channels, {repeats} repeats", "20 ps", "40 ps", "ratio"], rows)


def breakdown(config):
    profile = cProfile.Profile()
    profile.runcall(api.run, config, "invert", force=True, workers=1)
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


def costs_of(config, repeats):
    """Seconds and MB of every command. Only `invert`, `merge` and the floor are repeated."""
    costs = {f"`{stage}`": cost for stage, cost in prepare(config, "--force").items()}
    for index in range(SHARDS):
        process("invert", config, "--shard", f"{index}/{SHARDS}", "--workers", 2)
    cases = {ONE: inverting(config), TWO: inverting(config, workers=2), "`merge`": partial(process, "merge", config)}
    costs |= in_turns({APART: halves(config)} | cases | {FLOOR: partial(floor, config)}, repeats)
    shutil.rmtree(config.parent / "results" / "shards")
    return costs | {"`report`": process("report", config, "--force")}


def without_a_disk(config, size, repeats):
    """What two workers give if the result, of `size` bytes, goes to a folder in memory."""
    if not MEMORY.is_dir() or shutil.disk_usage(MEMORY).free < 2 * size:
        return f"{MEMORY} has no room to try it without a disk."
    with tempfile.TemporaryDirectory(dir=MEMORY) as name:
        leaving = shutil.ignore_patterns("reconstruction.h5")
        shutil.copytree(config.parent / "results", name, ignore=leaving, dirs_exist_ok=True)
        found = in_turns({count: inverting(config, workers=count, output=name) for count in (1, 2)}, repeats)
    return f"Written to a folder in memory, two workers give {found[1][0] / found[2][0]:.2f} times one."


def scaling_with_shots(folder, config, shots, repeats):
    longer = speed_runs.repeated(folder / "long", config, 10)
    short, long = (costs_of(each, repeats) for each in (config, longer))
    rows = [
        [name, *(f"{a:.{n}f} → {b:.{n}f} (×{b / a:.2f})" for a, b, n in zip(cost, long[name], (1, 0), strict=True))]
        for name, cost in short.items()
    ]
    size = (longer.parent / "results/reconstruction.h5").stat().st_size
    in_memory = without_a_disk(longer, size, repeats)
    shutil.rmtree(longer.parent)
    return (
        f"{table([f'{shots:,} → {10 * shots:,} shots', 'seconds', 'peak MB of one process'], rows)}\n\n"
        f"On the longer run, over {repeats} repeats, one worker takes {long[ONE][0] / long[FLOOR][0]:.1f} times the "
        f"floor, and two workers give {long[ONE][0] / long[TWO][0]:.2f} times one. Two processes that share "
        f"nothing give {long[ONE][0] / long[APART][0]:.2f} times. The result has {size / shots / 1e4:.1f} kB a shot. "
        f"{in_memory}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=20_000)
    parser.add_argument(
        "--repeats", type=int, default=15, help="of the first table and the long runs; 3 at most elsewhere"
    )
    parser.add_argument("--only", nargs="+", choices=SECTIONS)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the prepared runs for next time")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    compileall.compile_dir(ROOT / "thzinv_cli", quiet=1)  # As an installation does.
    with tempfile.TemporaryDirectory() as name:
        folder, shots, few = Path(arguments.keep or name).absolute(), arguments.shots, min(arguments.repeats, 3)
        prepare(config := speed_runs.simulated(folder / f"shots-{shots}", shots))
        sections = {
            "throughput": lambda: throughput(config, shots, arguments.repeats),
            "real": lambda: real_records(folder, few),
            "breakdown": lambda: breakdown(config),
            "variants": lambda: variants(folder, config, few),
            "windows": lambda: windows(folder, few),
            "shots": lambda: scaling_with_shots(folder, config, shots, arguments.repeats),
            "sampling": lambda: sampling(config),
        }
        for section in arguments.only or SECTIONS:
            publish("performance.md", section, sections[section](), write=arguments.write)


if __name__ == "__main__":
    main()
