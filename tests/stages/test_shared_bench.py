"""The shared runs, made by an independent simulator. `make accuracy` covers all of them."""

import json
import subprocess
import sys

import common
import h5py
import numpy as np
import pytest
from support import BENCH, LEARNED, PREPARE, needs_bench

from thzinv_cli.stages import api

pytestmark = [needs_bench, pytest.mark.slow]
HARD = BENCH.parent / "hard"


@pytest.mark.parametrize("case", ["lab", "no_scan"])
def test_imperfect_benches(tmp_path, case):
    score = scored(case, tmp_path)
    assert score["rmse"] <= json.loads((HARD / "limits.json").read_text())["bench"][case]
    assert score["coverage"] >= 0.85


def test_a_shots_own_band_is_as_exact_as_its_whole_band(tmp_path):
    """At the window's edge it is a small difference, and the most remote shot of this run is not the worst there."""
    shift, width = common.against_exact(common.reconstruct(BENCH / "sp50" / "experiment.yaml", tmp_path, LEARNED))
    assert shift < 0.05
    assert width < 0.035


def test_a_shot_whose_probe_is_odd_is_given_no_pulse(tmp_path):
    """All shots of this run have one waveform. A slow pulse fits shot 80 a little better than an odd probe does."""
    common.reconstruct(BENCH / "sp150" / "experiment.yaml", tmp_path)
    assert not api.load_result(tmp_path).shots["unusual"].any()


def scored(case, output):
    summaries = [api.run(HARD / case / "experiment.yaml", stage, output=output) for stage in (*PREPARE, "invert")]
    command = [sys.executable, HARD / "score_run.py", HARD / case, output / "reconstruction.h5"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout) | summaries[2]


def test_a_real_probe_that_drifts_is_no_signal(tmp_path):
    score = scored("continuum_empty", tmp_path)
    assert not score["signal_found"]
    assert score["coverage"] >= 0.9


@pytest.mark.parametrize(("case", "kind"), [("nsp150", "null-rule"), ("sp100", "learned"), ("changing", "learned")])
def test_accuracy(tmp_path, case, kind):
    for stage in (*PREPARE, "invert"):
        api.run(BENCH / case / "experiment.yaml", stage, output=tmp_path, overrides=[f"prior.kind={kind}"])
    command = [sys.executable, BENCH / "score.py", BENCH / case, tmp_path / "reconstruction.h5"]
    score = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert score["rmse"] <= json.loads((BENCH / "limits.json").read_text())[case][kind]
    assert 0.9 <= score["coverage"] <= 0.995
    if case == "changing":
        assert score["odd_rmse"] <= 0.08
        assert score["odd_coverage"] >= 0.88
    with h5py.File(BENCH / case / "truth.h5") as truth, h5py.File(tmp_path / "calibration.h5") as found:
        true, (first, last) = truth["group_delay"][:], truth.attrs["window"]
        assert np.std((found["group_delay"][:] - true)[(true > first) & (true < last)]) < 0.01
