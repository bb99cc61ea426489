"""Helpers that tests share. All data here are simulated."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from thzinv_cli.batch.planning import plan_of
from thzinv_cli.results.result_reader import dataset_paths
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.simulate.bench import Setup
from thzinv_cli.simulate.experiment import Experiment, write_experiment
from thzinv_cli.stages import api
from thzinv_cli.stages.invert import make_job

ROOT = Path(__file__).resolve().parents[2]
BENCH = ROOT.parent / "shared" / "bench"
needs_bench = pytest.mark.skipif(not BENCH.is_dir(), reason="the shared benchmark runs are not beside this checkout")
COMMAND = [sys.executable, "-m", "thzinv_cli"]
PREPARE = ("calibrate-probe", "build-pca", "select-prior")
LEARNED = "prior.kind=learned"
WITHOUT_SCAN = "prior.level_from_scan=false"
SMALL = {"alpha": 20.0, "pixels": 384}


def slow(*values):
    """One case of a parametrised test that is left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def small(folder, setup=None, **changes):
    """Write a quick experiment and return its config."""
    changes = {"shots": 48, "references": 150, "scan_steps": 15, "scan_shots": 4} | changes
    return write_experiment(Experiment(Setup(**SMALL | (setup or {})), **changes), folder)


def ideal(folder, setup=None, **changes):
    """The same, with a config that takes the bench as perfect. It calibrates in a third of the time."""
    config = small(folder, setup, **changes)
    config.write_text(config.read_text().replace("calibration:\n", "calibration:\n  fit_bench: false\n"))
    return config


def calibrate_by(config, calibration):
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"calibration": calibration}))
    return config


def invert(config, *overrides, **options):
    """Every stage but the report; returns the result."""
    for stage in (*PREPARE, "invert"):
        stale = Workspace(config, overrides=overrides).state(stage) == "stale"
        api.run(config, stage, overrides=overrides, force=stale, **options)
    return api.load_result(config.parent / "results")


def summary(config, stage, *overrides):
    return api.run(config, stage, overrides=overrides)


def job_of(config, *overrides, output=None):
    workspace = Workspace(config, overrides=overrides, output=output)
    return make_job(workspace, plan_of(workspace, None))


def thzinv(*arguments, code=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    assert "Unexpected" not in done.stderr
    return done


def truth(config, name):
    with h5py.File(config.parent / "truth.h5") as file:
        return file[name][:]


def errors(result, config):
    """(S, trusted) errors against the simulator's truth, after fitting one time offset, and the standard deviations."""
    with h5py.File(config.parent / "truth.h5") as file:
        truth = CubicSpline(file["time"][:], file["modulation"][:][result.shots["shot"]], axis=1)
    time, found = result.time_ps[result.trusted], result.shots["modulation"][:, result.trusted]
    offset = minimize_scalar(lambda by: np.nanmean((found - truth(time + by)) ** 2), bounds=(-0.25, 0.25)).x
    return found - truth(time + offset), result.shots["modulation_std"][:, result.trusted]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def coverage(error, std):
    return float(np.mean(np.abs(error) < 1.96 * std))


def assert_same_result(one, other):
    """Every dataset, bit for bit, and the summary."""
    with h5py.File(one / "reconstruction.h5") as first, h5py.File(other / "reconstruction.h5") as second:
        assert dataset_paths(first) == dataset_paths(second)
        assert first.attrs["summary"] == second.attrs["summary"]
        for path in dataset_paths(first):
            np.testing.assert_array_equal(first[path][()], second[path][()], err_msg=path)


def finite_difference(function, point, step=1e-6):
    """Central differences, with the parameters along the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], axis=-1)
