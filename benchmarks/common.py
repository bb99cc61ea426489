"""What the benchmarks share: running thzinv, scoring against truth, and writing tables into the docs."""

import platform
import re
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
from scipy.interpolate import CubicSpline

from thzinv_cli.batch.planning import plan_of
from thzinv_cli.batch.resources import default_workers
from thzinv_cli.inference.solvers.exact import solve as solve_exactly
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages import pipeline
from thzinv_cli.stages.invert import make_job
from thzinv_cli.stages.options import Options

ROOT = Path(__file__).resolve().parent.parent
BENCH = ROOT.parent / "shared" / "bench"
HARD = BENCH.parent / "hard"


def reconstruct(config, output, *overrides, shots=None):
    """Every stage but the report. Only the stages that `overrides` change are redone."""
    workspace = Workspace(config, output=output, overrides=overrides)
    for stage in pipeline.PREPARATIONS:
        pipeline.prepare(workspace, stage, Options(force=workspace.state(stage) == "stale"))
    pipeline.invert(workspace, Options(force=True, workers=1, shots=shots))
    return workspace


def job_of(workspace):
    return make_job(workspace, plan_of(workspace, None))


def against_exact(workspace):
    """The worst shot's rms difference in σ, and the worst difference of any band width, from the exact solve."""
    with closing(job_of(workspace)) as job:
        rows = job.plan.rows
        fast, exact = job.invert(rows), job.inverter.laplace_columns(solve_exactly(job.problem, job.observe(rows)))
    shift = np.sqrt(np.mean(((fast["modulation"] - exact["modulation"]) / exact["modulation_std"]) ** 2, axis=1))
    ratios = [(fast[name] / exact[name]).ravel() for name in ("modulation_std", "modulation_own_std")]
    above_noise = exact["spectrum/phase_upper"] - exact["spectrum/phase_lower"] < 1
    above_noise[:, 0] = False
    for name in ("spectrum/amplitude", "spectrum/phase"):
        ours, theirs = ((each[f"{name}_upper"] - each[f"{name}_lower"])[above_noise] for each in (fast, exact))
        ratios.append(ours / theirs)
    return shift.max(), np.abs(np.concatenate(ratios) - 1).max()


def truth_on(time, folder, output):
    """The true modulations of the experiment in `folder`, on the time axis of `output`. Nothing is fitted."""
    with h5py.File(output / "calibration.h5") as file:
        omega, carrier = angular_frequency(file["wavelength"][:]), file["carrier"][()]
    with h5py.File(folder / "truth.h5") as file:
        own_time, truth = file["time"][:], file["modulation"][:].astype(float)
        offset = np.interp(carrier, omega[::-1], file["group_delay"][:][::-1])
    return CubicSpline(own_time, truth, axis=1)(np.clip(time + offset, own_time[0], own_time[-1]))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = name[1] if name else platform.processor()
    return f"{default_workers()} cores of {processor}, Python {platform.python_version()}, NumPy {np.__version__}"


def publish(page, name, text, *, write):
    """Print `text`, and with `write` put it between the page's markers for `name`."""
    print(f"\n{text}", flush=True)
    if write:
        path = ROOT / "docs" / page
        before, rest = path.read_text().split(f"<!-- {name} -->\n")
        after = rest.split(f"<!-- /{name} -->")[1]
        path.write_text(f"{before}<!-- {name} -->\n{text}\n<!-- /{name} -->{after}")
