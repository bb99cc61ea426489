"""Simulated scans that are as awkward as real ones."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from cases import draw, window_of
from support import coverage, errors, invert, rms, small, summary

from thzinv_cli.errors import InputError
from thzinv_cli.inference.calibration import scan_tones
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.simulate.waveforms import bipolar
from thzinv_cli.stages import api

pytestmark = pytest.mark.slow


def assert_calibrated(config, found, tolerance_fs=10):
    with (
        h5py.File(config.parent / "results" / "calibration.h5") as file,
        h5py.File(config.parent / "truth.h5") as truth,
    ):
        true, (first, last) = truth["group_delay"][:], truth.attrs["window"]
        assert 1e3 * np.std((file["group_delay"][:] - true)[(true > first) & (true < last)]) < tolerance_fs
    assert found["scan_chi2"] < 1.3


def test_a_wandering_probe_is_divided_out_by_interleaved_references(tmp_path):
    config = small(tmp_path, shots=1, scan_wander=0.06, scan_steps=31, scan_span=2.2, scan_unevenness=0.4)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["both"] = np.stack([file["scan/spectra"], file["scan/reference"]], axis=2).reshape(31, 8, -1)
    sources = [
        f"calibration.{key}={{path: run.h5::/both, pattern: {take}}}"
        for key, take in (("scan", [1, 0]), ("reference", [0, 1]))
    ]
    found = summary(config, "calibrate-probe", *sources)
    assert_calibrated(config, found)
    assert found["warnings"] == []
    with pytest.raises(InputError, match="same frames"):
        api.run(config, "calibrate-probe", overrides=[sources[0], "calibration.reference=run.h5::/both"], force=True)


def test_pixels_outside_use_nm_have_no_say(tmp_path):
    config, ranges = small(tmp_path, shots=20), "data.use_nm=[[740, 788], [792, 815]]"
    clean = invert(config, ranges)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        wavelength = file["wavelength"][:]
        for name in ("shots", "reference", "scan/spectra"):
            records = file[name][:]
            records[..., wavelength > 815] = 65535
            scatter = (wavelength > 788) & (wavelength < 792)
            records[..., scatter] = np.random.default_rng(0).integers(0, 60_000, records[..., scatter].shape)
            file[name][...] = records
    with pytest.raises(InputError, match="saturated.*use_nm"):
        api.run(config, "calibrate-probe", force=True)
    np.testing.assert_array_equal(invert(config, ranges).shots["modulation"], clean.shots["modulation"])
    assert coverage(*errors(clean, config)) > 0.9
    assert summary(config, "build-pca", ranges)["channels"][0]["bad_pixels"] == 0


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.use_nm=[0.74, 0.82]", "keeps 0 pixels"),
        ("data.use_nm=[800, 750]", "low smaller than high"),
        ("data.use_nm=780", r"\[low, high\]"),
        ("data.scan=run.h5::/scan/spectra", "calibration.scan"),
        ("calibration.reference=run.h5::/reference", "calibration.delays has 15 values"),
    ],
)
def test_mistakes_are_named(config, setting, message):
    with pytest.raises(InputError, match=message):
        api.run(config, "calibrate-probe", overrides=[setting], force=True)


def test_a_probe_that_spans_an_octave(tmp_path):
    setup = {"alpha": 300, "centre_nm": 640, "bandwidth_nm": 220, "span_nm": 460, "pixels": 512, "resolution_nm": 1.5}
    config = small(tmp_path, setup, waveform=bipolar(0.12), scan_steps=21)
    result = invert(config, "calibration.order=6")
    assert_calibrated(config, summary(config, "calibrate-probe", "calibration.order=6"))
    error, std = errors(result, config)
    assert rms(error) < 0.04 * 0.15
    assert coverage(error, std) > 0.9


@pytest.mark.parametrize("fault", ["shuffled", "reshaped", "wandering", "ghost"])
def test_a_scan_that_fits_badly_gives_no_precise_wrong_alpha(tmp_path, fault):
    config = small(tmp_path, {"pixels": 256}, shots=1, scan_wander=0.03 * (fault == "wandering"))
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        spectra, mean = file["scan/spectra"][:].astype(float), file["reference"][:].mean(axis=0)
        if fault == "shuffled":
            file["scan/delay"][...] = np.random.default_rng(0).permutation(file["scan/delay"][:])
        elif fault == "reshaped":  # The signal turns over twice across the spectrum.
            file["scan/spectra"][...] = mean + (spectra - mean) * np.cos(np.linspace(0, 14, len(mean)))
        elif fault == "ghost":  # A line that lights up at two delays only.
            file["scan/spectra"][6:8, :, 100:106] = 1.3 * spectra[6:8, :, 100:106]
    found = summary(config, "calibrate-probe", "calibration.reference=null")
    assert abs(found["alpha"] - 20) < 3 * found["alpha_std"]
    assert found["scan_error_factor"] > 1.5
    assert "waveform" in found["warnings"][0]


def test_a_slow_weak_pulse_does_not_turn_the_coupling_upside_down(tmp_path):
    experiment = draw(6020)[1]
    experiment = replace(experiment, setup=replace(experiment.setup, arms=experiment.setup.arms[:1]), shots=2)
    found = summary(write_experiment(experiment, tmp_path), "calibrate-probe")["channels"][0]
    assert abs(found["phase_deg"] - 45) < 2 * found["phase_std_deg"] < 30


def test_a_pulse_that_shows_again_beyond_a_null_does_not_move_the_phase(tmp_path):
    experiment = replace(draw(16016)[1], shots=2)
    found = summary(write_experiment(experiment, tmp_path), "calibrate-probe")
    (channel,), (arm,) = found["channels"], experiment.setup.arms
    assert abs(channel["phase_deg"] - arm.flaws.stray_phase_deg) < 2 * channel["phase_std_deg"] < 1.5
    assert found["warnings"] == []


def test_signal_beyond_the_last_tone_is_a_caution(tmp_path, monkeypatch):
    monkeypatch.setattr(scan_tones, "MOST_TONES", 32)
    found = summary(small(tmp_path, shots=1, waveform=bipolar(0.15)), "calibrate-probe")
    assert any("the highest frequency that could be fitted" in each for each in found["warnings"])


def test_a_weak_scan_that_fits_on_coarse_bins_is_not_refused_on_fine_ones(tmp_path):
    experiment = draw(16008)[1]
    setup = window_of(experiment, 20, arms=experiment.setup.arms[:1], pixels=1600)
    config = write_experiment(replace(experiment, setup=setup, shots=40), tmp_path)
    assert_calibrated(config, summary(config, "calibrate-probe"), tolerance_fs=30)


def test_a_scan_under_a_dimmer_probe_fits_as_well(tmp_path):
    config = small(tmp_path, shots=1)
    usual = summary(config, "calibrate-probe")["scan_chi2"]
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        # The references get brighter, with noise in proportion, so the scan keeps its own.
        dark, light = file["dark"][:].mean(), file["reference"][:].mean(axis=0)
        records = dark + 1.15 * (light - dark) + np.sqrt(1.15) * (file["reference"][:] - light)
        file["reference"][...] = np.rint(records)
    api.run(config, "calibrate-probe", force=True)
    assert summary(config, "calibrate-probe")["scan_chi2"] == pytest.approx(usual, abs=0.05)


@pytest.mark.parametrize("seed", [10066, 305], ids=["fringes and ripple", "a drift in new shapes"])
def test_a_second_channel_is_placed_within_its_errors(tmp_path, seed):
    experiment = draw(seed)[1]
    config, arm = write_experiment(experiment, tmp_path), experiment.setup.arms[1]
    api.run(config, "calibrate-probe")
    found = summary(config, "calibrate-probe")["channels"][1]
    assert abs(found["gain"] - arm.gain * (1 + arm.flaws.gain_error)) < 3 * found["gain_std"]
    assert abs(found["axis_shift_nm"] - arm.flaws.axis_error_nm) < 3 * found["axis_shift_std_nm"]
    assert abs(found["phase_deg"] - arm.phase_deg - arm.flaws.stray_phase_deg) < 3 * found["phase_std_deg"]
