import h5py
import numpy as np
import pytest
from io_samples import DELAYS_PS, PIXELS, WAVELENGTH_NM, counts, everything, opened, write_run
from lab_layouts import LAYOUTS, images, read_run

from thzinv_cli.config.reader import load_config
from thzinv_cli.errors import InputError
from thzinv_cli.sources import frames
from thzinv_cli.sources.experiment import input_files, open_experiment


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_to_the_same_arrays(tmp_path, layout):
    run = read_run(write_run(tmp_path))
    config = load_config(LAYOUTS[layout](tmp_path / "run.h5", tmp_path / "lab"))
    with open_experiment(config) as experiment:
        channel, scan = experiment.channels[0], experiment.scan()
        for name, spectra in run.stacks.items():
            np.testing.assert_array_equal(everything(getattr(channel, name)), spectra.astype("f4"), strict=True)
        np.testing.assert_array_equal(channel.shots.read(np.array([1, 2, 10])), run.shots[[1, 2, 10]])
        np.testing.assert_array_equal([scan.read(index, 2) for index in range(5)], run.scan[:, :2])
        np.testing.assert_allclose(channel.wavelength_nm, run.wavelength, rtol=1e-14)
        np.testing.assert_allclose(scan.delays_ps, run.delays, rtol=1e-14)
        assert (experiment.shot_count, scan.shots_per_delay) == (12, 3)
    used = {path for part in ("probe", "calibration", "shots") for path in input_files(config, part)}
    assert used == {path for path in (tmp_path / "lab").rglob("*.*") if path != config.path}


@pytest.mark.parametrize(
    ("layout", "ids", "times"),
    [
        ("areadetector", [5001, 5010], [1e9 + 0.1, 1e9 + 1]),
        ("nplab", [2, 11], ["2024-02-06T09:00:00.000001", "2024-02-06T09:00:00.000010"]),
        ("labscript", [1, 10], None),
        ("flash", [1_700_000_000, 1_700_000_002], None),
        ("matlab", None, None),
    ],
)
def test_ids_and_timestamps_carry_through(tmp_path, layout, ids, times):
    with open_experiment(load_config(LAYOUTS[layout](write_run(tmp_path), tmp_path / "lab"))) as experiment:
        found = experiment.shot_ids(np.array([1, 10])), experiment.timestamps(np.array([1, 10]))
    assert [None if values is None else values.tolist() for values in found] == [ids, times]
    assert ids is None or found[0].dtype == np.int64


def test_interleaving_by_pattern_within_a_range(tmp_path):
    write_run(tmp_path)
    source = {"path": "run.h5::/shots", "frames": [1, 10]}
    with opened(tmp_path, shots=source | {"pattern": [1, 1, 0]}, reference=source | {"pattern": [0, 0, 1]}) as run:
        assert run.shot_ids(np.arange(run.shot_count)).tolist() == [1, 2, 4, 5, 7, 8, 10]
        np.testing.assert_array_equal(everything(run.channels[0].reference), counts(12, seed=1)[[3, 6, 9]])
        assert run.notes == []
    with opened(tmp_path, shots=source, reference=source) as run:
        assert "take some of the same frames" in run.notes[0]


@pytest.mark.parametrize(("flags", "equals"), [(np.arange(12) % 4 == 1, True), ([b"off", b"On", b"x", b"x"] * 3, "on")])
def test_interleaving_by_flag(tmp_path, flags, equals):
    write_run(tmp_path, flag=flags)
    with opened(tmp_path, shots={"path": "run.h5::/shots", "flag": "run.h5::/flag", "equals": equals}) as run:
        np.testing.assert_array_equal(everything(run.channels[0].shots), counts(12, seed=1)[1::4])


def test_ids_from_a_text_file_keep_leading_zeros(tmp_path):
    write_run(tmp_path)
    (tmp_path / "log.csv").write_text("shot;when\n" + "".join(f"{i:03};2024-02-06 09:{i:02}\n" for i in range(12)))
    labels = {key: {"path": "log.csv", "column": name} for key, name in (("ids", "shot"), ("timestamps", "when"))}
    with opened(tmp_path, shots={"path": "run.h5::/shots"} | labels) as run:
        assert (run.shot_ids(np.array([7]))[0], run.timestamps(np.array([7]))[0]) == ("007", "2024-02-06 09:07")


def test_a_run_split_over_files_of_unequal_length(tmp_path):
    write_run(tmp_path)
    shots = counts(40)
    for number, part in zip([1, 2, 3, 4, 10, 11], np.split(shots, [9, 18, 19, 30, 37]), strict=True):
        with h5py.File(tmp_path / f"part{number}.h5", "w") as file:
            file["s"] = part
    with opened(tmp_path, shots={"path": "part*.h5::/s", "axes": ["shot", "pixel"]}) as run:
        np.testing.assert_array_equal(everything(run.channels[0].shots), shots)
        assert "has a gap after 4" in run.notes[0]


@pytest.mark.parametrize("transposed", [False, True])
def test_a_square_stack_is_oriented_by_its_content(tmp_path, transposed):
    shots = counts(PIXELS)
    write_run(tmp_path, shots=shots.T if transposed else shots)
    with opened(tmp_path) as run:
        np.testing.assert_array_equal(everything(run.channels[0].shots), shots)


@pytest.mark.parametrize("budget", [64, 1000, 2**16])
def test_any_axis_order_and_any_rows_in_pieces_of_any_size(tmp_path, monkeypatch, budget):
    monkeypatch.setattr(frames, "GAP_BYTES", budget)
    monkeypatch.setattr(frames, "READ_BYTES", 4 * budget)
    shots = counts(6, 7)
    write_run(tmp_path, shots=images(shots).transpose(2, 0, 3, 1), reference=images(counts(9)))
    source = {"path": "run.h5::/shots", "axes": ["row", "shot", "pixel", "shot"]}
    with opened(tmp_path, shots=source, rows=[1, 2]) as run:
        for size in (0, 1, 5, 30, 42):
            rows = np.sort(np.random.default_rng(size).choice(42, size, replace=False))
            np.testing.assert_array_equal(run.channels[0].shots.read(rows), shots.reshape(42, -1)[rows])


@pytest.mark.parametrize(("level", "saturated"), [(None, [[3, 5]]), (60_000, [[3, 5], [4, 6]])])
def test_summing_rows_does_not_hide_saturation(tmp_path, level, saturated):
    shots = images(counts(12))
    shots[3, 1, 5], shots[4, 2, 6], shots[5, 0, 7] = 65_535, 60_000, 65_535
    shots[6, 1:3, 8] = 50_000
    write_run(tmp_path, shots=shots, reference=images(counts(9)))
    with opened(tmp_path, rows=[1, 2], sections={"spectrometer": {"saturation": level}}) as run:
        spectra = everything(run.channels[0].shots)
    assert np.argwhere(np.isposinf(spectra)).tolist() == saturated
    assert spectra[6, 8] == 100_000


def test_a_nan_does_not_hide_saturation_in_float_spectra(tmp_path):
    shots = counts(12).astype(float)
    shots[0, 0], shots[1, 1] = np.nan, 5e4
    write_run(tmp_path, shots=shots)
    with opened(tmp_path, sections={"spectrometer": {"saturation": 5e4}}) as run:
        spectra, channel = everything(run.channels[0].shots), run.channels[0]
    assert np.isnan(spectra[0, 0]) and spectra[1, 1] == np.inf
    assert (channel.shots.ceiling, channel.reference.ceiling) == (None, 65_535)


@pytest.mark.parametrize(
    ("stored", "units"),
    [(WAVELENGTH_NM / 1e3, "µm"), (WAVELENGTH_NM * 1e-9, None), (1e7 / WAVELENGTH_NM, "cm^-1"), (WAVELENGTH_NM, None)],
)
def test_wavelength_units_and_a_descending_axis(tmp_path, stored, units):
    write_run(tmp_path, wavelength=stored[::-1])
    with opened(tmp_path, wavelength={"path": "run.h5::/wavelength", "units": units}) as run:
        np.testing.assert_allclose(run.channels[0].wavelength_nm, WAVELENGTH_NM[::-1])
        assert bool(run.notes) == (units is None)


def test_a_wavelength_polynomial_and_evenly_spaced_stage_positions(tmp_path):
    write_run(tmp_path)
    delays = {"step": 0.149896229, "count": 5, "units": "mm", "passes": 2, "direction": -1}
    sections = {"calibration": {"scan": "run.h5::/scan/spectra", "delays": delays}}
    with opened(tmp_path, wavelength={"polynomial": [780, 0.5, 0.01], "first_pixel": 1}, sections=sections) as run:
        np.testing.assert_allclose(run.channels[0].wavelength_nm[[0, -1]], [780.51, 816])
        np.testing.assert_allclose(run.scan().delays_ps, [0, -1, -2, -3, -4])


def test_repeated_sweeps_are_pooled_by_delay(tmp_path):
    sweeps = counts(3, 5)
    write_run(tmp_path, **{"scan/spectra": sweeps.reshape(15, -1), "scan/delay": np.tile(DELAYS_PS * 1e-12, 3)})
    with opened(tmp_path) as run:
        np.testing.assert_allclose(run.scan().delays_ps, DELAYS_PS)
        np.testing.assert_array_equal(run.scan().read(2, 9), sweeps[:, 2])


@pytest.mark.parametrize("path", ["table.csv", "run.h5::/table"])
def test_a_group_delay_table(tmp_path, path):
    write_run(tmp_path, **{"table/wavelength": [810.0, 790.0], "table/group_delay_fs": [-1500.0, 500.0]})
    (tmp_path / "table.csv").write_text("Delay (fs);Wavelength (um)\n-1500;0,81\n500;0,79\n")
    with opened(tmp_path, sections={"calibration": {"table": path}}) as run:
        np.testing.assert_allclose(run.table(), [[790, 810], [0.5, -1.5]])


@pytest.mark.parametrize(
    ("datasets", "channel", "message"),
    [
        ({"wavelength": np.arange(PIXELS)}, {}, "pixel numbers"),
        ({"wavelength": np.arange(PIXELS) + 700}, {}, "pixel numbers"),
        ({"wavelength": np.arange(PIXELS) * 2 + 0.5}, {}, "pixel numbers"),
        ({"wavelength": WAVELENGTH_NM / 1e3}, {}, "has no units. Set data.wavelength.units"),
        ({"wavelength": WAVELENGTH_NM[:-1]}, {}, "the wavelength axis has 39 pixels"),
        ({"wavelength": np.roll(WAVELENGTH_NM, 3)}, {}, "after pixel 2"),
        ({"wavelength": np.where(WAVELENGTH_NM > 821, np.nan, WAVELENGTH_NM)}, {}, "is nan at index 39"),
        ({"wavelength": np.linspace(700, 900, 16_385)}, {}, "16,385 pixels, outside the limits"),
        ({}, {"wavelength": {"path": "run.h5::/wavelength", "units": "m"}}, "outside the limits of 100"),
        ({"scan/delay": DELAYS_PS}, {}, "could be in ps, fs or mm"),
        ({"scan/spectra": counts(4, 3)}, {}, "has 5 values, but .* holds 12 spectra"),
        ({"shots": counts(12, 4)}, {}, "camera frames or groups of shots"),
        ({"shots": counts(12, 4)}, {"rows": [2, 4]}, "rows 0 to 3"),
        ({"shots": counts(12, 1)}, {"rows": [2, 4]}, "which axis holds the camera's rows"),
        ({"shots": counts(12, 4), "reference": counts(9, 4)}, {"rows": [1, 2]}, "shots are frames of 4 rows"),
        ({"shots": counts(0)}, {}, "holds no spectra"),
        ({"shots": counts(3) * 1j}, {}, "not counts"),
        ({}, {"shots": "run.h5::/shot"}, "Did you mean /shots"),
        ({}, {"shots": "run.h5::/scan"}, "is a group"),
        ({}, {"shots": "run.h5"}, "needs the path of a dataset"),
        ({}, {"shots": "Run.h5::/shots"}, "Did you mean run.h5"),
        ({}, {"shots": "run.h5::/frame_*"}, "Nothing in"),
        ({}, {"shots": {"path": "run.h5::/shots", "frames": [0, 12]}}, "has frames 0 to 11"),
        ({}, {"shots": {"path": "run.h5::/shots", "ids": "run.h5::/scan/delay"}}, "needs one value per frame"),
        ({"on": np.zeros(12)}, {"shots": {"path": "run.h5::/shots", "flag": "run.h5::/on", "equals": 1}}, "no flag"),
        ({"s_1": counts(), "s_2": counts(2), "s_3": counts()}, {"shots": "run.h5::/s_*"}, "s_2 has shape"),
    ],
)
def test_doubtful_data_are_refused_with_the_mend(tmp_path, datasets, channel, message):
    write_run(tmp_path, **datasets)
    with pytest.raises(InputError, match=message), opened(tmp_path, **channel) as run:
        everything(run.channels[0].shots)
        run.scan()


def test_channels_must_be_simultaneous(tmp_path):
    write_run(tmp_path, other=counts(11))
    one = {name: f"run.h5::/{name}" for name in ("shots", "reference", "wavelength")}
    with pytest.raises(InputError, match="has 12 shots, but .*other has 11"):
        opened(tmp_path, sections={"data": [one, one | {"shots": "run.h5::/other"}]})
