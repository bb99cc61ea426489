"""The commands as a user meets them."""

import csv
import json
import os
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
from pydotthz import DotthzFile
from support import ROOT, thzinv

from thzinv_cli.config.reader import load_config
from thzinv_cli.results.result_reader import dataset_paths
from thzinv_cli.stages import api


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "thzinv_cli", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0
    return set(re.findall(r"\| +(\w+)", done.stderr))


def test_help_imports_nothing_heavy():
    modules = imported_by("--help")
    assert "typer" in modules
    assert not modules & {"numpy", "scipy", "matplotlib", "h5py"}


def test_simulate_then_run_then_nothing_to_do(tmp_path):
    time = np.linspace(0, 8, 200)
    pulse = np.column_stack([time, -3 * np.exp(-(((time - 3) / 0.3) ** 2))])
    np.savetxt(tmp_path / "pulse.csv", pulse, delimiter=",", header="time_ps,field", comments="")
    folder, config = tmp_path / "d", tmp_path / "d" / "experiment.yaml"
    thzinv("simulate", folder, "--preset", "nsp50", "--shots", 20, "--seed", 4, "--waveform", tmp_path / "pulse.csv")
    assert "--force" in thzinv("simulate", folder, code=2).stderr
    assert json.loads(thzinv("check", config, "--json").stdout)["shots"] == 20
    assert not (folder / "results").exists()
    before = (folder / "run.h5").read_bytes()
    summary = json.loads(thzinv("run", config, "--json").stdout)
    assert summary == json.loads((folder / "results" / "summary.json").read_text())
    assert summary["simulated"]
    assert np.mean(api.load_result(folder / "results").shots["peak"]) == pytest.approx(-0.15, abs=0.01)
    assert (folder / "run.h5").read_bytes() == before

    for path in (folder / "results").glob("*.h5"):
        with h5py.File(path) as file:
            assert {"format_version", "package_version", "config", "seed", "inputs"} <= set(file.attrs)
            assert all("units" in file[name].attrs for name in dataset_paths(file))
    with h5py.File(folder / "results" / "reconstruction.h5") as file:
        assert h5py.check_enum_dtype(file["status"].dtype)["ok"] == 0
        assert file[file.attrs["default"]].attrs["NX_class"] == "NXdata"

    os.utime(folder / "run.h5")
    moved = folder.rename(tmp_path / "moved")
    written = (moved / "results" / "report.html").stat().st_mtime_ns
    done = thzinv("run", moved / config.name, "--quiet")
    assert done.stdout == done.stderr == ""
    assert (moved / "results" / "report.html").stat().st_mtime_ns == written
    assert not imported_by("run", moved / config.name) & {"scipy", "matplotlib"}


def test_missing_and_stale_stages_name_the_command(config):
    assert "thzinv invert" in thzinv("report", config, code=2).stderr
    assert "thzinv calibrate-probe" in thzinv("invert", config, "--output", config.parent / "new", code=2).stderr
    change, before = ("--set", "prior.kind=null-rule"), (config.parent / "results" / "prior.h5").read_bytes()
    assert "thzinv select-prior" in thzinv("invert", config, *change, code=2).stderr
    assert "--force" in thzinv("run", config, *change, code=2).stderr
    assert (config.parent / "results" / "prior.h5").read_bytes() == before
    assert "null-rule" in thzinv("select-prior", config, *change, "--force").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "prior.knd=learned"], "prior.kind"),
        (["--set", "inversion.method=bayes"], "inversion.method"),
        (["--set", "data.shots=run.h5::/shoots"], "shoots"),
        (["--shots", "99"], "0 to 47"),
        (["--shard", "4/4"], "I/N"),
    ],
)
def test_bad_usage_names_its_cause(config, arguments, message):
    assert message in thzinv("invert", config, *arguments, code=2).stderr


def test_an_input_is_not_replaced_even_with_force(config):
    data = (config.parent / "run.h5").rename(config.parent / "calibration.h5")
    config.write_text(config.read_text().replace("run.h5", data.name))
    assert "is an input" in thzinv("run", config, "--output", config.parent, "--force", code=2).stderr


def test_a_file_from_a_later_release_is_left_alone(config):
    with h5py.File(config.parent / "results" / "prior.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade" in thzinv("run", config, "--force", code=2).stderr


def test_several_configs_go_on_past_a_failure(config, tmp_path):
    done = thzinv("run", tmp_path / "absent.yaml", config, code=2)
    assert re.search(r"absent.yaml +bad input", done.stdout)
    assert re.search(r"experiment.yaml +done +48 +0", done.stdout)


def test_export(config, tmp_path):
    result = api.run(config, "invert") and api.load_result(config.parent / "results", shots=[2, 4])
    thzinv("export", config, tmp_path / "shots.csv", "--shots", "2,4")
    with (tmp_path / "shots.csv").open() as file:
        assert "simulated" in next(file)
        rows = [row for row in csv.DictReader(file) if row["shot"] == "4"]
    np.testing.assert_array_equal(np.float32([row["field_upper"] for row in rows]), result.shots["field_upper"][1])
    assert "--force" in thzinv("export", config, tmp_path / "shots.csv", code=2).stderr
    assert "input" in thzinv("export", config, config.parent / "delay_line.csv", "--force", code=2).stderr
    thzinv("export", config, tmp_path / "spectrum.csv", "--spectrum")
    table = np.genfromtxt(tmp_path / "spectrum.csv", delimiter=",", skip_header=1, names=True)
    np.testing.assert_allclose(table["amplitude"], result.mean["spectrum/amplitude"])

    thzinv("export", config.parent / "results", tmp_path / "mean.thz")
    with DotthzFile(tmp_path / "mean.thz") as file:
        np.testing.assert_allclose(file["mean"].datasets["field"][:, 1], result.mean["field"][result.trusted])
    line = f"validation.delay_line={tmp_path / 'mean.thz'}::/mean/ds1"
    assert api.run(config, "report", overrides=[line])["validation"]["rmse"] < 1e-3


@pytest.mark.parametrize(
    "path", [*sorted(ROOT.glob("configs/*.yaml")), ROOT / "sample_data" / "experiment.yaml"], ids=lambda path: path.name
)
def test_the_shipped_configs_are_valid(path):
    assert load_config(path).data[0].gain == 1
