"""Flawed simulated benches, whose configs do not mention the flaw."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from cases import CONDITIONS, draw, without_thz
from scoring import bench_errors
from support import ROOT, calibrate_by, coverage, errors, invert, rms, small, summary

from thzinv_cli.errors import InputError
from thzinv_cli.results.calibration_file import read_bench
from thzinv_cli.simulate.bench import Arm
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.simulate.flaws import ArmFlaws, ProbeFlaws
from thzinv_cli.simulate.waveforms import bipolar
from thzinv_cli.stages import api

pytestmark = pytest.mark.slow

FLAWED = {
    "arms": (Arm(flaws=ArmFlaws(stray_phase_deg=12, gain_slope=0.06, fringes=0.1, fringe_period_nm=6)),),
    "flaws": ProbeFlaws(ripple_rad=0.1),
}


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    config = small(tmp_path_factory.mktemp("flawed"), FLAWED, scan_steps=21)
    invert(config)
    return config


@pytest.fixture
def flawed(calibrated, tmp_path):
    return shutil.copytree(calibrated.parent, tmp_path / "run") / calibrated.name


def test_the_scan_measures_the_flaws_and_says_what_to_adjust(flawed):
    found = summary(flawed, "calibrate-probe")
    (channel,) = found["channels"]
    assert abs(channel["phase_deg"] - 12) < 3 * channel["phase_std_deg"] < 2
    assert channel["amplitude_ripple"]["period_nm"] == pytest.approx(6, rel=0.1)
    assert channel["amplitude_ripple"]["rms"] == pytest.approx(0.1 / 2 / np.sqrt(2), rel=0.25)
    assert channel["phase_ripple"]["rms"] == pytest.approx(0.1, rel=0.35)
    with (
        h5py.File(flawed.parent / "results" / "calibration.h5") as file,
        h5py.File(flawed.parent / "truth.h5") as truth,
    ):
        miss = (file["channel0/coupling_gain"][:] - np.abs(truth["coupling"][0]))[100:-100]
    assert rms(miss) < 0.02
    assert found["warnings"] == found["assumed"] == []
    api.run(flawed, "report")
    page = (flawed.parent / "results" / "report.html").read_text()
    for words in ("stray birefringence", "wave plate", "etalon", "satellite pulses", "scan beside its model"):
        assert words in page


def test_the_result_is_right_only_with_the_bench(flawed):
    error, std = errors(invert(flawed), flawed)
    assert rms(error) < 0.035 * 0.15
    assert coverage(error, std) > 0.9
    assert rms(errors(invert(flawed, "calibration.fit_bench=false"), flawed)[0]) > 2 * rms(error)


def test_a_clean_bench_needs_no_adjusting(prepared):
    found = summary(prepared, "calibrate-probe")
    assert found["advice"] == []
    assert abs(found["channels"][0]["phase_deg"]) < 2 * found["channels"][0]["phase_std_deg"]


@pytest.mark.parametrize("setting", ["data.phase_std_deg=0", "preset=paper"])
def test_the_phase_can_be_held(flawed, setting):
    found = api.run(flawed, "calibrate-probe", overrides=[setting, "data.phase_deg=11"], force=True)
    assert (found["channels"][0]["phase_deg"], found["channels"][0]["phase_std_deg"]) == (11, 0)
    assert ("amplitude_ripple" in found["channels"][0]) == (setting != "preset=paper")
    assert "exactly 11°" in found["assumed"][0]


def test_the_order_of_the_pixels_changes_nothing(flawed):
    before = api.load_result(flawed.parent / "results")
    with h5py.File(flawed.parent / "run.h5", "r+") as file:
        for name in ("wavelength", "shots", "reference", "dark", "scan/spectra"):
            file[name][...] = file[name][:][..., ::-1]
    after = invert(flawed)
    np.testing.assert_array_equal(after.shots["modulation"], before.shots["modulation"])
    with h5py.File(flawed.parent / "results" / "pca.h5") as file:
        assert file["channel0/wavelength"][0] > file["channel0/wavelength"][-1]


def test_one_calibration_serves_a_run_with_another_probe(calibrated, tmp_path):
    earlier = calibrated.parent / "results" / "calibration.h5"
    config = small(tmp_path, FLAWED | {"bandwidth_nm": 33, "photoelectrons": 12_000}, seed=9, references=200)
    error, std = errors(invert(calibrate_by(config, {"file": str(earlier)})), config)
    assert rms(error) < 0.04 * 0.15
    assert coverage(error, std) > 0.85
    with h5py.File(earlier) as old, h5py.File(tmp_path / "results" / "calibration.h5") as new:
        np.testing.assert_array_equal(new["group_delay"], old["group_delay"])
        assert new["probe/spectrum"][:].max() < 0.7 * old["probe/spectrum"][:].max()
    assert len(api.run(config, "report")["calibration"]["advice"]) == 4


@pytest.mark.parametrize(
    ("setup", "name", "override", "message"),
    [
        ({"centre_nm": 780.5}, "calibration.h5", "seed=0", "another wavelength axis"),
        ({"pixels": 256}, "calibration.h5", "seed=0", "384 pixels.*256 pixels"),
        ({}, "calibration.h5", "data.phase_deg=45", "phase_deg 0"),
        ({}, "pca.h5", "seed=0", "not a calibration"),
        ({}, "absent.h5", "seed=0", "absent.h5"),
    ],
)
def test_another_benchs_calibration_is_refused(calibrated, tmp_path, setup, name, override, message):
    config = calibrate_by(small(tmp_path, setup, shots=1), {"file": str(calibrated.parent / "results" / name)})
    with pytest.raises(InputError, match=message):
        summary(config, "calibrate-probe", override)


def test_a_calibration_is_never_written_over_by_its_own_user(flawed):
    with pytest.raises(InputError, match="is an input"):
        api.run(calibrate_by(flawed, {"file": "results/calibration.h5"}), force=True)


def test_a_released_calibration_can_be_used(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "format-1", tmp_path / "run")
    config = calibrate_by(folder / "experiment.yaml", {"file": "results/calibration.h5"})
    found = api.run(config, "calibrate-probe", output=tmp_path / "new")
    with h5py.File(folder / "results" / "calibration.h5") as file:
        assert found["alpha"] == pytest.approx(file["alpha"][()], rel=1e-5)
    assert "no fringes" in found["assumed"][0]


@pytest.mark.parametrize("own_scan", [False, True])
def test_a_second_channel_is_measured_too(tmp_path, own_scan):
    flaws = ArmFlaws(stray_phase_deg=9, gain_error=-0.12, axis_error_nm=0.7, fringes=0.08)
    arms = (Arm(phase_deg=45), Arm(phase_deg=-45, offset_nm=0.4, flaws=flaws))
    config = small(tmp_path, {"arms": arms, "pixels": 256}, scan_every_arm=own_scan)
    error, std = errors(invert(config), config)
    second = summary(config, "calibrate-probe")["channels"][1]
    assert ("scan" in second) == own_scan
    assert abs(second["phase_deg"] + 36) < 3 * second["phase_std_deg"] < 4
    assert second["gain"] == pytest.approx(0.88, abs=0.02)
    assert second["axis_shift_nm"] == pytest.approx(0.7, abs=0.08)
    assert rms(error) < 0.03 * 0.15
    assert coverage(error, std) > 0.9


def test_a_second_channels_gain_stays_put_at_colours_without_signal(tmp_path):
    """A short, weak pulse in a long window. Both channels have the same gain at every colour."""
    setup = {"alpha": 9, "arms": (Arm(), Arm(gain=-1)), "pixels": 512, "span_nm": 130, "bandwidth_nm": 43, "lobes": 0.5}
    config = small(tmp_path, setup, waveform=bipolar(0.2), k=0.04, scan_k=0.15, shots=120, references=400)
    summary(config, "calibrate-probe")
    bench = read_bench(tmp_path / "results/calibration.h5", 2)
    lit = bench.omega[len(bench.omega) // 6 : -len(bench.omega) // 6]
    assert np.abs(bench.path(1).coupling_at(lit).real).max() < 0.3


@pytest.mark.parametrize(("seed", "k"), [(18618, 0.012), (19109, 0.0)])
def test_a_second_channels_gain_does_not_run_away_on_a_faint_pulse_or_none(tmp_path, seed, k):
    experiment = draw(seed)[1]
    experiment = replace(experiment, **({"k": k, "scan_k": 0.15} if k else without_thz(experiment)[0]))
    summary(write_experiment(experiment, tmp_path), "calibrate-probe")
    bench, arms = read_bench(tmp_path / "results/calibration.h5", 2), experiment.setup.arms
    error = np.diff(bench.coupling[:, 0].real - np.log1p([arm.flaws.gain_error for arm in arms])).item()
    assert abs(error) < 2 * np.linalg.norm(np.diff(bench.errors.coupling[..., 0].real))


def second_phase(folder, seed, condition):
    """Its error and its standard deviation, in degrees."""
    experiment = replace(draw(seed)[1], scan_k=0.15)
    config = write_experiment(replace(experiment, **CONDITIONS[condition](experiment)[0]), folder)
    return bench_errors(folder, summary(config, "calibrate-probe"))["phase of a second channel, from the shots (°)"][0]


@pytest.mark.parametrize(
    ("seed", "condition"),
    [
        (15002, "fringes of 5 % slide by 0.2 rad"),
        (15032, "the dark level rises by 5 counts"),
        (24010, "no THz, and the probe jitters 3 times as much"),
    ],
)
def test_a_change_of_camera_or_probe_is_not_taken_for_a_second_channels_phase(tmp_path, seed, condition):
    error, std = second_phase(tmp_path, seed, condition)
    assert abs(error) < 2 * std


def test_a_pulse_that_jitters_still_gives_a_second_channels_phase(tmp_path):
    error, std = second_phase(tmp_path, 15090, "300 fs jitter")
    assert abs(error) < 2 * std < 3


def test_a_doubtful_phase_leaves_the_size_of_a_slow_pulse_in_doubt(prepared):
    """Against draws of the cosine."""
    bench = read_bench(prepared.parent / "results" / "calibration.h5", 1)
    phase = bench.no_changes(1)
    phase.coupling[..., 0] = 0.2j
    sizes = bench.with_errors(phase).with_second_order().errors.coupling[:, 0, 0].real
    assert np.linalg.norm(sizes) == pytest.approx(
        rms(1 - np.cos(np.random.default_rng(0).normal(0, 0.2, 50_000))), 0.03
    )
