"""What scripts and folders from the release a27e2f4 rely on.

That release wrote `release-a27e2f4/`, which is never regenerated: a simulated two-channel experiment with a falling
wavelength axis and a drifting probe, its finished output folders, and a list of its interface. The two `report.html`
are left out for their size.
"""

import inspect
import json
import shutil
import typing
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pydantic
import pytest
import typer.main
from support import PREPARE, thzinv

import thzinv_cli
from thzinv_cli.cli import file_commands, stage_commands  # noqa: F401 (importing them registers them)
from thzinv_cli.cli.app import app
from thzinv_cli.config.reader import load_config
from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.results.result_reader import dataset_paths
from thzinv_cli.results.stage_keys import parts_of
from thzinv_cli.results.workspace import STAGES, Workspace
from thzinv_cli.stages import api

RELEASE = Path(__file__).parent / "release-a27e2f4"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
FOLDERS = {"experiment.yaml": "results", "paper.yaml": "paper"}


@pytest.fixture
def folder(tmp_path):
    folder = shutil.copytree(RELEASE, tmp_path / "run")
    for output in FOLDERS.values():
        (folder / output / "report.html").write_text("<!DOCTYPE html>")
    return folder


def contents(output):
    return {path: path.read_bytes() for path in output.glob("[a-z]*.*")}


def config_keys(annotation, prefix=""):
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            yield from config_keys(field.annotation, f"{prefix}{name}.")
    for argument in typing.get_args(annotation):
        yield from config_keys(argument, prefix)


def test_every_command_flag_key_and_function_is_still_there():
    commands = typer.main.get_command(app).commands
    for name, flags in INTERFACE["commands"].items():
        assert set(flags) <= {flag for parameter in commands[name].params for flag in parameter.opts}
    assert set(INTERFACE["config_keys"]) <= set(config_keys(Config))
    assert load_config(RELEASE / "full.yaml").prior.kind == "learned"
    for name, parameters in INTERFACE["api"].items():
        assert list(inspect.signature(getattr(api, name)).parameters)[: len(parameters)] == parameters
        assert getattr(thzinv_cli, name) is getattr(api, name)


@pytest.mark.parametrize(("config", "output"), FOLDERS.items())
def test_cron_stays_silent_on_a_finished_folder(folder, config, output):
    before = contents(folder / output)
    done = thzinv("run", folder / config, "--quiet")
    assert done.stdout + done.stderr == ""
    assert contents(folder / output) == before


@pytest.mark.parametrize(("config", "output"), FOLDERS.items())
def test_its_stage_files_give_the_same_result_and_a_report(folder, config, output):
    old, old_summary = api.load_result(folder / output), json.loads((folder / output / "summary.json").read_text())
    api.run(folder / config, "invert", force=True)
    new = api.load_result(folder / output)
    assert set(old.shots) <= set(new.shots)
    for before, after in ((old.shots, new.shots), (old.mean, new.mean)):
        assert np.abs((after["modulation"] - before["modulation"]) / before["modulation_std"]).max() < 0.05
        np.testing.assert_allclose(after["modulation_std"], before["modulation_std"], rtol=0.02)
    summary = api.run(folder / config, "report", force=True)
    assert set(old_summary) <= set(summary)
    assert summary["method_revisions"]["calibrate-probe"] == 1
    assert "data:image/png" in (folder / output / "report.html").read_text()


def test_a_script_of_its_commands_runs(folder):
    config, results = folder / "experiment.yaml", folder / "results"
    assert json.loads(thzinv("inspect", folder / "run.h5", "--json").stdout)["files"][0]["format"] == "HDF5"
    assert json.loads(thzinv("check", config, "--set", "prior.k_max=0.3", "--json").stdout)["shots"] == 6
    thzinv("export", results, folder / "mean.thz", "--mean", "--quiet")
    thzinv("export", config, folder / "shots.csv", "--shots", "0-2", "--spectrum")
    assert (folder / "shots.csv").read_text().startswith("#")
    assert json.loads(thzinv("submit", config, "--dry-run", "--json").stdout)["jobs"] == []
    old = api.load_result(results, shots="1,3")
    (results / "reconstruction.h5").unlink()
    thzinv("merge", config, "--shards", 1, "--quiet")
    np.testing.assert_array_equal(api.load_result(results, shots=[1, 3]).shots["field"], old.shots["field"])


def test_redoing_it_keeps_every_dataset_and_summary_key(folder):
    for stage in (*PREPARE, "invert"):
        api.run(folder / "experiment.yaml", stage, output=folder / "new", overrides=["seed=0"], workers=1)
    for path in (folder / "results").glob("*.h5"):
        with h5py.File(path) as old, h5py.File(folder / "new" / path.name) as new:
            assert [name for name in dataset_paths(old) if name not in new] == []
            assert set(old.attrs) <= set(new.attrs)
            assert set(json.loads(old.attrs["summary"])) <= set(json.loads(new.attrs["summary"]))
    with h5py.File(folder / "run.h5") as run, h5py.File(folder / "new" / "calibration.h5") as found:
        np.testing.assert_array_equal(found["wavelength"], run["wavelength"])


@pytest.mark.parametrize(("asked", "state"), [(None, "current"), (False, "current"), (True, "stale")])
def test_a_level_found_without_the_scan_stays_current_unless_the_scan_is_asked_for(folder, asked, state):
    overrides = [] if asked is None else [f"prior.level_from_scan={asked}"]
    assert Workspace(folder / "experiment.yaml", overrides=overrides).state("select-prior") == state


@pytest.mark.parametrize(("revision", "read"), [(11, False), (12, True)])
def test_an_exact_calibration_depends_on_the_shots_only_since_it_has_read_them(folder, revision, read):
    overrides = ["calibration={alpha: 35}", "data.0.phase_std_deg=0"]
    config = Workspace(folder / "experiment.yaml", overrides=overrides).config
    assert ("shots" in parts_of(config, "calibrate-probe", revision)) == read


def test_old_and_new_methods_are_not_mixed_unnoticed(folder, monkeypatch):
    config, improved = folder / "experiment.yaml", STAGES["build-pca"].revision + 1
    monkeypatch.setitem(STAGES, "build-pca", replace(STAGES["build-pca"], revision=improved))
    assert any("earlier" in text and "build-pca" in text for text in api.run(config, "report", force=True)["warnings"])
    api.run(config, "build-pca", force=True)
    with pytest.raises(InputError, match=r"prior\.h5.*redone"):
        api.run(config)
    api.run(config, "select-prior", force=True)
    with h5py.File(folder / "results" / "prior.h5") as file:
        revisions = json.loads(file.attrs["method_revisions"])
    assert (revisions["calibrate-probe"], revisions["build-pca"]) == (1, improved)
