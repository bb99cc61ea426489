import json

import h5py
import numpy as np
import pytest
from io_samples import PIXELS, counts, everything, shared, write_run
from lab_layouts import LAYOUTS

from thzinv_cli.config.reader import load_config
from thzinv_cli.errors import InputError
from thzinv_cli.sources.experiment import open_experiment
from thzinv_cli.stages.init import init_config
from thzinv_cli.stages.inspect import inspect_files


def datasets(*paths):
    report = json.loads(json.dumps(inspect_files(paths)))
    return {entry["name"]: entry for file in report["files"] for entry in file["datasets"]}


def marked(result):
    return [sentence.partition(":")[0] for sentence in result["unknown"]]


def test_inspect_says_what_each_dataset_is(tmp_path):
    found = datasets(write_run(tmp_path, wls=np.arange(PIXELS), temperature=21.5))
    assert {name: entry["guess"] for name, entry in found.items()} == {
        "/shots": "shots",
        "/reference": "reference",
        "/dark": "dark",
        "/wavelength": "wavelength",
        "/scan/spectra": "scan",
        "/scan/delay": "delays",
        "/wls": "pixel numbers",
        "/temperature": None,
    }
    assert [found["/scan/delay"][key] for key in ("shape", "dtype", "units")] == [[5], "float64", "ps"]


def test_inspect_collapses_series_and_reports_broken_links(tmp_path):
    path = LAYOUTS["nplab"](write_run(tmp_path), tmp_path / "lab").with_name("data.h5")
    with h5py.File(path, "a") as file:
        file["gone"], file["loop"] = h5py.ExternalLink("gone.h5", "/s"), h5py.SoftLink("/")
    found = datasets(path)
    assert found["/shots/spectrum_*"]["shape"] == [12, PIXELS] and len(found) < 20
    assert "is a link to gone.h5" in found["/gone"]["note"]


@pytest.mark.parametrize(
    ("layout", "answers"),
    [
        ("matlab", {}),
        ("nplab", {}),
        ("wrighttools", {}),
        ("labscript", {"data.rows": "[1, 2]", "calibration.delays.units": "s"}),
        (
            "scopefoundry",
            {
                "data.wavelength.units": "eV",
                "data.rows": "[1, 2]",
                "calibration.delays": "{step: 1, count: 5, units: ps}",
            },
        ),
    ],
)
def test_init_asks_only_what_the_files_do_not_say(tmp_path, layout, answers):
    folder = tmp_path / "my data #1"
    LAYOUTS[layout](write_run(tmp_path), folder).unlink()
    result = init_config(sorted(folder.iterdir()), tmp_path / "c.yaml")
    assert marked(result) == list(answers)
    with open_experiment(load_config(result["config"], [f"{key}={text}" for key, text in answers.items()])) as run:
        np.testing.assert_array_equal(everything(run.channels[0].shots), counts(12, seed=1))
        np.testing.assert_array_equal(run.scan().read(4, 3), counts(5, 3, seed=4)[4])


def test_init_marks_the_geometry_of_two_channels(tmp_path):
    result = init_config([write_run(tmp_path, shots_b=counts(12), reference_b=counts(9))], tmp_path / "c.yaml")
    assert marked(result) == ["data.0.gain", "data.0.phase_deg", "data.1.gain", "data.1.phase_deg"]
    with pytest.raises(InputError, match="FILL_IN at data.0.gain"):
        load_config(tmp_path / "c.yaml")


def test_init_finds_a_flag_for_interleaved_references(tmp_path):
    with h5py.File(write_run(tmp_path, thz_on=np.arange(12) % 2), "a") as file:
        del file["reference"]
    result = init_config([tmp_path / "run.h5"], tmp_path / "c.yaml")
    assert marked(result) == ["data.shots.equals", "data.reference.equals"]
    with open_experiment(load_config(result["config"], ["data.shots.equals=1", "data.reference.equals=0"])) as run:
        np.testing.assert_array_equal(everything(run.channels[0].reference), counts(12, seed=1)[::2])


@pytest.mark.parametrize("target", ["c.yaml", "deep/er/c.yaml"])
def test_init_on_a_bench_run_equals_its_own_config(tmp_path, target):
    folder = shared("bench/nsp150").resolve()
    assert init_config([folder / "run.h5"], tmp_path / target)["unknown"] == []
    assert load_config(tmp_path / target).model_dump() == load_config(folder / "experiment.yaml").model_dump()


def test_init_replaces_a_config_only_when_forced_and_data_never(tmp_path):
    run, target = write_run(tmp_path), tmp_path / "c.yaml"
    before = run.read_bytes()
    target.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        init_config([run], target)
    with pytest.raises(InputError, match="will not be overwritten"):
        init_config([run], run, force=True)
    assert (target.read_text(), run.read_bytes()) == ("mine", before)
    assert init_config([run], target, force=True) == {"config": str(target), "unknown": []}


@pytest.mark.parametrize(
    ("name", "values", "labels"),
    [
        ("pump", np.arange(12) % 2, [0, 1]),
        ("sample_label", np.array([b"wet", b"dry"] * 6), ["dry", "wet"]),
        ("pump", np.linspace(0.9, 1.1, 12), None),
        ("pump_counts", np.arange(12) % 3, None),
        ("pump", np.arange(14) % 2, None),
    ],
    ids=["numbers", "text", "a measured energy", "another name", "another length"],
)
def test_init_drafts_groups_from_a_label_for_each_shot(tmp_path, name, values, labels):
    result = init_config([write_run(tmp_path, **{name: values})], tmp_path / "c.yaml")
    assert not marked(result)
    with open_experiment(load_config(result["config"])) as run:
        groups = run.groups(np.arange(12))
        assert (groups and sorted(groups.values.tolist())) == labels
