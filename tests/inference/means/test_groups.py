"""Groups of shots, from the config to the export."""

import csv
import shutil

import h5py
import numpy as np
import pytest
from support import LEARNED, assert_same_result, coverage, errors, ideal, invert, rms, summary, thzinv

from thzinv_cli.errors import InputError
from thzinv_cli.report import group_figures
from thzinv_cli.report.data import read_run
from thzinv_cli.simulate.experiment import Grouping
from thzinv_cli.simulate.waveforms import bipolar
from thzinv_cli.stages import api


def emitted(size):
    return lambda t: size * bipolar(0.3)(t - 1)


@pytest.fixture(scope="module")
def pumped(tmp_path_factory):
    """The pump adds 3 %, which no single shot shows."""
    config = ideal(tmp_path_factory.mktemp("pumped"), shots=200, grouping=Grouping([emitted(0), emitted(0.03)]))
    invert(config)
    return config


def copy_of(config, tmp_path):
    return shutil.copytree(config.parent, tmp_path / "run") / config.name


def relabelled(config, labels):
    with h5py.File(config.parent / "labels.h5", "w") as file:
        file["labels"] = labels
    return "data.shots={path: 'run.h5::/shots', groups: 'labels.h5::/labels'}"


def true_means(result, config):
    truth = result.shots["modulation"][:, result.trusted] - errors(result, config)[0]
    return np.array([truth[result.shots["group"] == row].mean(axis=0) for row in range(len(result.groups["value"]))])


def read_csv(path):
    return list(csv.DictReader(line for line in path.read_text().splitlines() if not line.startswith("#")))


@pytest.mark.parametrize(("kind", "narrower"), [("pooled", 0.4), ("learned", 0.8)])
def test_shared_errors_cancel_from_a_difference(pumped, tmp_path, kind, narrower):
    config = copy_of(pumped, tmp_path)
    result = invert(config, f"prior.kind={kind}")
    true, trusted, change = true_means(result, config), result.trusted, result.difference(1, 0)
    found, std = change["modulation"][trusted], change["modulation_std"][trusted]
    assert result.groups["count"].tolist() == [100, 100]
    assert (
        coverage(
            *(result.groups[name][:, trusted] - less for name, less in (("modulation", true), ("modulation_std", 0)))
        )
        > 0.9
    )
    assert coverage(found - np.diff(true, axis=0), std) > 0.88
    assert found @ (true[1] - true[0]) / np.sum((true[1] - true[0]) ** 2) == pytest.approx(1, abs=0.2)
    assert rms(std) < narrower * np.sqrt(2) * rms(result.groups["modulation_std"][:, trusted])


@pytest.mark.slow
def test_a_scan_of_many_small_groups_is_mapped(tmp_path):
    sizes = 0.2 * np.exp(-np.arange(100) / 30) * (np.arange(100) > 9)
    config = ideal(tmp_path, shots=200, grouping=Grouping(list(map(emitted, sizes)), in_blocks=True))
    result = invert(config)
    true, own = true_means(result, config), result.groups["modulation_own_std"][:, result.trusted]
    error = result.groups["modulation"][:, result.trusted] - true
    assert 0.9 < coverage(error - error.mean(axis=0), own) < 0.995
    # On the main pulse neighbours differ by jitter alone, which exceeds the reconstruction's doubt.
    changes = [result.difference(group + 1, group) for group in range(10, 99)]
    change, std, by_chance = (
        np.array([each[name] for each in changes]) for name in ("modulation", "modulation_std", "standard_error")
    )
    near = np.abs(result.time_ps) < 0.4
    assert coverage(change[:, near], std[:, near]) < 0.8
    assert rms(change[:, near] / by_chance[:, near]) == pytest.approx(1, abs=0.2)
    maps = [axes.images[0].get_array() for axes in group_figures.groups(read_run(tmp_path / "results")).axes[:3]]
    np.testing.assert_allclose(maps[1][20], result.difference(20, 0)["modulation"][result.trusted], atol=1e-7)


def test_text_labels_reach_the_page_and_the_export_as_text(pumped, tmp_path):
    config = copy_of(pumped, tmp_path)
    source = relabelled(config, ["", "", *["=off", r"<on> $\nonsense$"] * 99])
    assert thzinv("invert", config, "--set", source, code=2).stderr.count("--force")
    api.run(config, "invert", overrides=[source], force=True)
    assert summary(config, "report", source)["inversion"]["groups"]["ungrouped_shots"] == 2
    assert "<on>" not in (config.parent / "results" / "report.html").read_text()
    results, target = config.parent / "results", tmp_path / "out.csv"
    thzinv("export", results, target, "--less", "=off")
    expected = api.load_result(results).difference(r"<on> $\nonsense$", "=off")
    for name in ("modulation", "modulation_std", "field_upper"):
        np.testing.assert_allclose([float(row[name]) for row in read_csv(target)], expected[name], rtol=1e-6)
    thzinv("export", results, target, "--groups", "--spectrum", "--force")
    assert {row["group"] for row in read_csv(target)} == {"'=off", r"<on> $\nonsense$"}
    thzinv("export", results, target, "--shots", "0,2", "--force")
    assert {row["in_group"] for row in read_csv(target)} == {"", "'=off"}
    assert "Choose one of" in thzinv("export", results, tmp_path / "out.thz", "--less", "on", code=2).stderr
    for options, waveforms in ((["--groups"], 2), (["--aligned"], 1), (["--shots", "1-3"], 3)):
        thzinv("export", results, tmp_path / "out.thz", *options, "--force")
        with h5py.File(tmp_path / "out.thz") as file:
            assert len([name for name in file if f"{name} field_lower" in file]) == waveforms


@pytest.mark.parametrize("kind", [(), (LEARNED,)], ids=["pooled", "learned"])
@pytest.mark.slow
def test_shards_give_the_same_groups(pumped, tmp_path, kind):
    config, overrides = copy_of(pumped, tmp_path), (*kind, "inversion.block_shots=40")
    invert(config, *overrides)
    whole, options = shutil.copytree(config.parent / "results", tmp_path / "whole"), []
    (config.parent / "results" / "reconstruction.h5").unlink()
    for override in overrides:
        options += ["--set", override]
    for index in range(2):
        thzinv("invert", config, "--shard", f"{index}/2", *options)
    thzinv("merge", config, *options)
    assert_same_result(config.parent / "results", whole)


@pytest.mark.parametrize("overrides", [(), (LEARNED,), ("inversion.method=tsvd",)], ids=str)
@pytest.mark.slow
def test_a_group_without_good_shots_is_empty_and_harms_no_other(config, overrides):
    with h5py.File(config.parent / "run.h5", "r+") as file:
        file["shots"][0] = 400
    overrides = (*overrides, relabelled(config, np.r_[0.5, np.full(46, 1.5), np.nan]))
    groups = invert(config, *overrides).groups
    assert groups["count"].tolist() == [0, 46]
    assert np.isnan(groups["modulation"][0]).all()
    assert groups["modulation"][1].max() == pytest.approx(0.15, rel=0.2)
    assert group_figures.groups(read_run(config.parent / "results")).axes[1].get_title("left") == "Less group 1.5"


def test_labels_that_do_not_fit_are_named(config, tmp_path):
    stderr = thzinv("check", config, "--set", relabelled(config, np.arange(47)), code=2).stderr
    assert "labels.h5" in stderr and "48" in stderr
    with pytest.raises(InputError, match=r"data\.shots\.groups"):
        invert(config).difference(1, 0)
    assert "different files" in thzinv("export", config, tmp_path / "a.csv", "--groups", "--aligned", code=2).stderr
