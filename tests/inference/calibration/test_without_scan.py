"""Simulated benches that are calibrated from a given chirp and the shots alone."""

import numpy as np
import pytest
from scoring import study
from support import calibrate_by, coverage, errors, invert, rms, small, summary

from thzinv_cli.results.calibration_file import read_bench
from thzinv_cli.simulate.bench import Arm
from thzinv_cli.simulate.flaws import ArmFlaws

pytestmark = pytest.mark.slow


def test_the_nulls_refine_alpha(tmp_path):
    config = calibrate_by(small(tmp_path, {"alpha": -20}), {"alpha": -23, "alpha_std": 2})
    found = summary(config, "calibrate-probe")
    assert found["alpha"] == pytest.approx(-20, rel=0.03)
    assert abs(found["alpha"] + 20) < 3 * found["alpha_std"] < 2


def test_the_nulls_refine_the_phase(tmp_path):
    config = small(tmp_path, {"arms": (Arm(flaws=ArmFlaws(stray_phase_deg=-11)),)})
    found = summary(calibrate_by(config, {"alpha": 20, "center_wavelength_nm": 780}), "calibrate-probe")
    assert found["channels"][0]["phase_deg"] == pytest.approx(-11, abs=2)
    assert found["alpha"] == pytest.approx(20, rel=1e-3)


def test_shots_without_a_signal_leave_all_assumed(tmp_path):
    found = summary(calibrate_by(small(tmp_path, k=0), {"alpha": 23, "alpha_std": 2}), "calibrate-probe")
    assert (found["alpha"], found["alpha_std"]) == pytest.approx((23, 2), rel=1e-3)
    assert found["channels"][0]["phase_std_deg"] == pytest.approx(15, rel=1e-3)
    assert len(found["assumed"]) == 3
    assert "the shots add little" in found["assumed"][0]


def test_a_sensors_fringes_are_taken_out_though_the_chirp_and_the_phase_are_held(tmp_path):
    config = small(tmp_path, {"arms": (Arm(flaws=ArmFlaws(fringes=0.12, fringe_period_nm=4)),)})
    calibrate_by(config, {"alpha": 20, "center_wavelength_nm": 780})
    as_ideal, _ = errors(invert(config, "calibration.fit_bench=false"), config)
    result = invert(config, "data.phase_std_deg=0")
    error, std = errors(result, config)
    assert rms(error) < 0.5 * rms(as_ideal)
    assert coverage(error, std) > 0.9
    assert not any("narrow" in each["text"] for each in result.verdict["reasons"])


def test_the_lights_own_lobes_are_left_in_it(tmp_path):
    summary(calibrate_by(small(tmp_path, {"lobes": 0.5}), {"alpha": 20, "alpha_std": 0.5}), "calibrate-probe")
    bench = read_bench(tmp_path / "results/calibration.h5", 1)
    near = np.abs(bench.omega - bench.dispersion.carrier) < 40
    # The lobes themselves have 0.19 rms in the log of the amplitude.
    assert np.std(bench.field[0, near].real) < 0.02


def test_the_bands_hold_on_benches_with_ripple():
    runs = [study(seed, condition="α is known to 5 %", levels=(0.95,)) for seed in (15053, 15064, 15073, 15074)]
    assert np.mean([run["coverage"]["single shots: time"] for run in runs]) > 0.9


def test_a_pulse_short_of_the_null_leaves_alpha_in_doubt():
    """Its 0.9 THz are far from the null at 1.5 THz, and α is given 2.3 standard deviations off."""
    ((error, std),) = study(15115, condition="α is known to 5 %", levels=(0.95,))["bench"]["α (%)"]
    assert std > 4
    assert abs(error) < 3 * std
