"""Labs' layouts in ../shared/files, each against its EXPECTED.txt."""

import h5py
import numpy as np
import pytest
from io_samples import everything, shared

from thzinv_cli.config.reader import load_config
from thzinv_cli.errors import InputError
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.sources.experiment import open_experiment
from thzinv_cli.stages.init import init_config
from thzinv_cli.stages.inspect import inspect_files

TEXTS = "avantes_nul_padding avantes_several_columns lightfield_long_csv oceanview_time_series solis_stacked_spectra"
TEXTS = [*TEXTS.split(), "pixel_and_wavelength_columns"]
COUNTS = dict.fromkeys([*TEXTS, "pixels_first_polynomial", "netcdf_packed_each"], 20) | {"andor_spool": 2}
COUNTS |= {f"format_{name}": 10 for name in ("fits", "mat", "npy", "npz", "tdms", "tif")} | {"solis_stacked_images": 10}


def config(name, *overrides):
    return load_config(shared(f"files/{name}") / "experiment.yaml", overrides)


def original(name):
    with h5py.File(shared("bench/nsp150") / "run.h5") as file:
        return file[name][:]


@pytest.mark.parametrize("name", COUNTS)
def test_the_shots_are_those_of_the_original_run(name):
    with open_experiment(config(name, *["data.rows=[0, 3]"] * (name == "solis_stacked_images"))) as experiment:
        channel = experiment.channels[0]
        shots = everything(channel.shots)
        assert not [note for note in experiment.notes if type(note) is not str]
    np.testing.assert_allclose(shots, original("shots")[: COUNTS[name]], atol=0.2 if "netcdf" in name else 0)
    assert shots[0].sum(dtype=float) == pytest.approx(8790091, abs=200 if "netcdf" in name else 0)
    assert channel.wavelength_nm[[0, -1]] == pytest.approx([728.40, 832.40], abs=0.005)


def test_stacked_images_ask_for_their_rows():
    with pytest.raises(InputError, match=r"frames of 4 rows.*rows: \[0, 3\]"):
        open_experiment(config("solis_stacked_images"))


def test_flags_are_joined_to_frames_by_pulse_id():
    with open_experiment(config("channels_missed_pulses")) as experiment:
        ids = experiment.shot_ids(np.arange(experiment.shot_count))
    assert len(ids) >= 118
    assert not (ids % 2).any()


def test_a_matrix_has_the_delays_and_the_wavelengths_in_its_margins():
    with open_experiment(config("scan_matrix_csv")) as experiment:
        scan = experiment.scan()
        np.testing.assert_allclose(scan.read(3, 1)[0], original("scan/spectra")[3].mean(axis=0), atol=1e-2)
    assert (len(scan.delays_ps), *scan.delays_ps[[0, -1]]) == pytest.approx((25, 33.924, 41.292))


@pytest.mark.parametrize("name", ["labview_lvm_no_x", "setting_taken_as_heading"])
def test_a_trace_under_a_header(name):
    time, field = read_waveform(config(name).validation.delay_line)
    assert (len(time), time[0], time[1] - time[0], field.sum()) == pytest.approx((293, 7.732, 0.032, -1.23046))


def test_inspect_takes_no_header_for_data():
    [file] = inspect_files([shared("files/setting_taken_as_heading/trace.txt")])["files"]
    assert [each["name"] for each in file["datasets"]] == ["column 0", "column 1"]
    [file] = inspect_files([shared("files/matlab_empty_variable/run.mat")])["files"]
    assert [(each["name"], each["shape"]) for each in file["datasets"]] == [("/dark", [0, 10])]


@pytest.mark.parametrize("name", TEXTS)
def test_init_drafts_a_vendors_export(name, tmp_path):
    paths = [path for path in shared(f"files/{name}").iterdir() if path.stem in ("on", "off")]
    unknown = init_config(paths, tmp_path / "draft.yaml")["unknown"]
    assert [text for text in unknown if not text.startswith("calibration")] == []
    with open_experiment(load_config(tmp_path / "draft.yaml", ["calibration={alpha: 14.5}"])) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), original("shots")[:20])
        np.testing.assert_array_equal(everything(experiment.channels[0].reference)[:20], original("reference")[:20])
