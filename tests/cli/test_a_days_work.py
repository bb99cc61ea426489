"""Folders of runs, growing files, and where a verdict goes."""

import csv
import json
import shutil

import h5py
import mistakes
import numpy as np
import pytest
from support import thzinv

from thzinv_cli.errors import InputError
from thzinv_cli.stages import api


@pytest.fixture(scope="module")
def day(prepared, tmp_path_factory):
    """A folder with a sound run, one with swapped records and a broken config, after `thzinv run` on all of it."""
    folder = tmp_path_factory.mktemp("day")
    shutil.copytree(prepared.parent, folder / "sound")
    copy = mistakes.Copy.of(prepared.parent)
    mistakes.swapped(copy, with_scan=False)
    copy.config["calibration"]["fit_bench"] = False
    copy.write(folder / "<swapped>")
    (folder / "broken.yaml").write_text("data: {shots: absent.h5}\n")
    (folder / "conda.yml").write_text("name: lab\n")
    return folder, thzinv("run", folder, "--json", "--quiet", code=2)


def test_a_folder_gets_a_table_and_an_index(day):
    folder, done = day
    levels = {run["name"]: run["level"] for run in json.loads(done.stdout)["runs"]}
    assert levels == {"broken": None, "<swapped>/experiment": "wrong", "sound/experiment": "ok"}
    page = (folder / "index.html").read_text()
    assert 'href="sound/results/report.html"' in page
    assert "<swapped>" not in page
    assert page.count("<polyline") == 2


def test_wrong_reaches_every_outlet(day, tmp_path):
    results = day[0] / "<swapped>" / "results"
    assert "seem to be swapped" in thzinv("run", results.parent / "experiment.yaml", "--quiet", code=3).stderr
    with h5py.File(results / "reconstruction.h5") as file:
        assert file.attrs["verdict"] == "wrong"
    assert api.load_result(results, shots=[]).verdict["level"] == "wrong"
    assert "Do not use this result" in (results / "report.html").read_text()
    thzinv("export", results, tmp_path / "mean.csv", code=3)
    assert "verdict: wrong. The shots and the references" in (tmp_path / "mean.csv").read_text().splitlines()[0]


def test_all_shots_are_exported_with_their_trusted_band(day, tmp_path):
    thzinv("export", day[0] / "sound" / "results", tmp_path / "all.csv", "--shots", "all", "--spectrum")
    with (tmp_path / "all.csv").open() as file:
        assert "verdict: ok" in next(file)
        rows = list(csv.DictReader(file))
    assert len({row["shot"] for row in rows}) == 48
    trusted = np.array([float(row["frequency_thz"]) for row in rows if row["trusted"] == "1"])
    assert 0 < trusted.min() < 0.6 < 2 < trusted.max() < max(float(row["frequency_thz"]) for row in rows)


@pytest.mark.slow
def test_update_follows_a_growing_file_and_a_refusal_names_the_change(config):
    with h5py.File(config.parent / "run.h5") as run, h5py.File(config.parent / "shots.h5", "w") as file:
        shots = run["shots"][:]
        file.create_dataset("shots", data=shots[:3], maxshape=(None, None))
    config.write_text(config.read_text().replace("run.h5::/shots", "shots.h5::/shots"))
    kept = (config.parent / "results" / "calibration.h5").stat().st_mtime_ns
    api.run(config, "select-prior", update=True)
    with pytest.raises(InputError, match=r"prior\.k_max was the default and is now 0\.3"):
        api.run(config, overrides=["prior.k_max=0.3"])
    with h5py.File(config.parent / "shots.h5", "r+") as file:
        file["shots"].resize(12, axis=0)
        file["shots"][:] = shots[:12]
    with pytest.raises(InputError, match=r"shots\.h5 has changed\. Add --update"):
        api.run(config)
    assert json.loads(thzinv("run", config, "--update", "--json").stdout)["inversion"]["shots"] == 12
    assert (config.parent / "results" / "calibration.h5").stat().st_mtime_ns == kept
