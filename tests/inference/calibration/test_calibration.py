import h5py
import numpy as np
import pytest
from support import calibrate_by, small, summary

from thzinv_cli.errors import InputError
from thzinv_cli.simulate import waveforms


def delay_error_fs(config):
    with (
        h5py.File(config.parent / "results" / "calibration.h5") as file,
        h5py.File(config.parent / "truth.h5") as truth,
    ):
        true, (first, last) = truth["group_delay"][:], truth.attrs["window"]
        return 1e3 * np.std((file["group_delay"][:] - true)[(true > first) & (true < last)])


def calibrated(config, calibration):
    return summary(calibrate_by(config, calibration), "calibrate-probe")


@pytest.mark.parametrize(
    ("alpha", "waveform"),
    [(12.5, waveforms.bipolar(0.2)), (-18, waveforms.multi_cycle(1.2, 4)), (-35, waveforms.unipolar(0.2))],
)
def test_the_scan_gives_the_group_delay_for_either_chirp(tmp_path, alpha, waveform):
    config = small(tmp_path, {"alpha": alpha}, waveform=waveform, shots=1)
    found = summary(config, "calibrate-probe")
    assert delay_error_fs(config) < 10
    assert found["alpha"] == pytest.approx(alpha, rel=0.015)
    assert 0 < found["alpha_std"] < 0.01 * abs(alpha)
    assert found["warnings"] == []


def test_a_short_scan_is_warned_about(tmp_path):
    config = small(tmp_path, shots=1, scan_steps=25)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["part"], file["part_delay"] = file["scan/spectra"][8:18], file["scan/delay"][8:18]
    found = calibrated(config, {"scan": "run.h5::/part", "delays": {"path": "run.h5::/part_delay", "units": "ps"}})
    assert found["coverage"] == pytest.approx(9 / 24, abs=0.04)
    assert "covers only" in found["warnings"][0]


def test_a_scan_without_thz_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"scan/spectra cannot calibrate.*no THz signal"):
        summary(small(tmp_path, k=0, shots=1), "calibrate-probe")


def test_a_table_gives_the_group_delay(tmp_path):
    config = small(tmp_path, shots=1)
    with h5py.File(tmp_path / "run.h5") as run, h5py.File(tmp_path / "truth.h5") as truth:
        rows = np.column_stack([run["wavelength"], truth["group_delay"][:] + 12])[::20]
    np.savetxt(tmp_path / "table.csv", rows, delimiter=",", header="wavelength_nm,delay_ps", comments="")
    calibrated(config, {"table": "table.csv"})
    assert delay_error_fs(config) < 0.5


def test_a_given_alpha_puts_time_zero_at_the_centroid(tmp_path):
    found = calibrated(small(tmp_path, shots=1), {"alpha": -16.0, "alpha_std": 0.2, "fit_bench": False})
    assert (found["alpha"], found["alpha_std"]) == (-16, 0.2)
    assert "±0.2 ps^-2: calibration.fit_bench is false" in found["assumed"][0]
    with h5py.File(tmp_path / "results" / "calibration.h5") as file:
        assert np.average(file["group_delay"], weights=file["probe/spectrum"]) == pytest.approx(0, abs=0.005)
        assert file["group_delay"][-1] > file["group_delay"][0]


@pytest.mark.parametrize(
    ("calibration", "message"), [({"alpha": 0.001}, "ps long"), ({"alpha": 15, "tod_ps3": 0.001}, "turns back")]
)
def test_impossible_chirps_are_refused(tmp_path, calibration, message):
    with pytest.raises(InputError, match=message):
        calibrated(small(tmp_path, shots=1), calibration)


def test_the_noise_and_the_probes_jitter_are_told_apart(prepared):
    found = summary(prepared, "build-pca")
    assert found["channels"][0]["noise_gain"] == pytest.approx(2, rel=0.05)
    assert found["channels"][0]["energy_jitter"] == pytest.approx(0.0206, rel=0.2)
    assert sum(found["explained_variance"][:-1]) < 0.9 <= sum(found["explained_variance"])
    assert 3 <= found["modes"] + found["noise_modes"] <= 10
