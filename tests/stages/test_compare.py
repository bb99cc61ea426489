"""From simulated spectra to a sample's properties, against the truth that the simulator was given."""

import csv
import json
import re
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
import yaml
from crystals import CRYSTALS, KNOWN, scored, study, through
from support import ROOT, SMALL, invert, thzinv

from thzinv_cli.errors import InputError
from thzinv_cli.simulate.bench import Setup
from thzinv_cli.simulate.experiment import Experiment, Grouping, write_experiment
from thzinv_cli.simulate.pairs import with_sample
from thzinv_cli.simulate.samples import Film, Slab, filtered
from thzinv_cli.simulate.waveforms import bipolar
from thzinv_cli.stages import api

SLAB = Slab(thickness_mm=0.3)
REFERENCE = Experiment(
    Setup(**SMALL), lambda t: bipolar(0.25)(t + 1), shots=48, references=150, scan_steps=15, scan_shots=4
)


def recorded(experiment, folder, **sections):
    config = write_experiment(experiment, folder)
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | sections))
    invert(config)
    return folder / "results"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A reference; a slab on its calibration; and a film in every other shot, with a moved probe and its own scan."""
    folder, behind_film = tmp_path_factory.mktemp("runs"), filtered(REFERENCE.waveform, Film(sheet_s=1e-3))
    grouping = Grouping([lambda t: 0 * t, lambda t: behind_film(t) - REFERENCE.waveform(t)])
    recorded(REFERENCE, folder / "reference")
    recorded(
        with_sample(REFERENCE, SLAB), folder / "sample", calibration={"file": "../reference/results/calibration.h5"}
    )
    recorded(replace(with_sample(REFERENCE, np.ones_like), grouping=grouping, shots=120), folder / "film")
    return folder


def share_inside(values, name, truth, where):
    return np.mean(((values[f"{name}_lower"] <= truth) & (truth <= values[f"{name}_upper"]))[..., where])


def test_a_slab_from_the_command_line_to_csv(runs, tmp_path):
    arguments = ["compare", runs / "reference/results", runs / "sample/results", "--output", tmp_path, "--thickness-mm"]
    summary = json.loads(thzinv(*arguments, 0.3, "--shots", "0-9", "--json").stdout)
    assert (summary["verdict"]["level"], summary["shared"], summary["simulated"]) == ("ok", "calibration", True)
    found = api.load_comparison(tmp_path)
    index, band = SLAB.index(found.frequency_thz), found.trusted & (abs(found.frequency_thz - 1.2) < 0.7)
    assert band.sum() > 20
    assert np.abs(found.values["n"] - index.real)[band].mean() < 0.01
    assert share_inside(found.values, "kappa", -index.imag, band) > 0.8
    assert share_inside(found.each, "n", index.real, band) > 0.85
    assert "data:image/png" in (tmp_path / "comparison.html").read_text()
    assert "--force" in thzinv(*arguments, 0.4, code=2).stderr

    thzinv("export", tmp_path, tmp_path / "shots.csv", "--shots", "3,4")
    with (tmp_path / "shots.csv").open() as file:
        assert "simulated data" in next(file)
        rows = [row for row in csv.DictReader(file) if row["shot"] == "4"]
    np.testing.assert_array_equal(np.float32([row["n_upper"] for row in rows]), found.each["n_upper"][4])


def test_the_same_pulse_under_a_moved_probe_is_not_delayed(runs, tmp_path):
    found = api.compare(runs / "reference/results", runs / "film/results", sample_group=0, output=tmp_path)
    assert abs(found.summary["time_offset_fs"]) > 40
    with h5py.File(runs / "reference/truth.h5") as one, h5py.File(runs / "film/truth.h5") as other:
        by_chance = other["delay"][::2].mean() - one["delay"][:].mean()
    assert abs(found.values["delay"] - by_chance) < 0.005
    assert found.values["delay_lower"] < 0 < found.values["delay_upper"]


def test_two_groups_of_one_run_share_their_errors(runs, tmp_path):
    options = {"sample_group": 1, "model": "film", "substrate_index": 1.95, "output": tmp_path, "force": True}
    apart = api.compare(runs / "reference/results", runs / "film/results", **options)
    found = api.compare(runs / "film/results", reference_group=0, each="group", **options)
    sheet = Film(sheet_s=1e-3).conductivity(found.frequency_thz).conj()
    assert share_inside(found.values, "sheet_conductivity_real", sheet.real, found.trusted) > 0.8
    widths = [
        np.interp(0.4, each.frequency_thz, each.values["amplitude_upper"] - each.values["amplitude_lower"])
        for each in (found, apart)
    ]
    assert widths[0] < widths[1]
    np.testing.assert_allclose(found.each["amplitude"][1], found.values["amplitude"], rtol=1e-5)
    assert not found.each["trusted"][0].any()


def test_what_cannot_be_compared_is_refused_with_its_cause(runs, tmp_path):
    reference = runs / "reference/results"

    def refused(match, change=None, **options):
        other = shutil.copy(runs / "film/results/reconstruction.h5", tmp_path / "other.h5")
        with h5py.File(other, "r+") as file:
            (change or str)(file)
        with pytest.raises(InputError, match=match):
            api.compare(reference, other, output=tmp_path / "out", **options)

    refused(
        "chirp rates are", lambda file: file["chirp/coefficients"].write_direct(1.2 * file["chirp/coefficients"][:])
    )
    refused("earlier release.*--force", lambda file: file.pop("errors"))
    refused(
        "data.gain is 1.0 in one",
        lambda file: file.attrs.modify("config", file.attrs["config"].replace('"gain":1.0', '"gain":-1.0')),
    )
    refused("No group is labelled 7", sample_group=7)
    refused("needs the length", model="plasma")
    refused("--thickness-mm: ", thickness_mm=-1)
    with pytest.raises(InputError, match="with itself"):
        api.compare(reference)
    assert not (tmp_path / "out").exists()


def test_draws_have_the_stored_bands_and_share_their_errors(runs):
    result = api.load_result(runs / "film/results", shots=[0, 2])
    for kind, held in (("mean", result.mean), ("shots", result.shots), ("groups", result.groups)):
        draws = result.draws(4000, kind)
        np.testing.assert_allclose(draws.std(axis=0), held["modulation_std"], rtol=0.12)
        assert np.abs((draws.mean(axis=0) - held["modulation"]) / held["modulation_std"]).max() < 0.1
    np.testing.assert_allclose(
        np.std(draws[:, 1] - draws[:, 0], axis=0)[result.trusted],
        result.difference(1, 0)["modulation_std"][result.trusted],
        rtol=0.3,
    )
    spectra = np.abs(
        result.draws(4000) * result.trusted @ np.exp(2j * np.pi * np.outer(result.time_ps, result.frequency_thz))
    )
    stored = (result.mean["spectrum/amplitude_upper"] - result.mean["spectrum/amplitude_lower"]) / 3.92
    ratio = (spectra.std(axis=0) * np.diff(result.time_ps)[0] / stored)[abs(result.frequency_thz - 1.2) < 0.8]
    assert 0.8 < np.median(ratio) < 1.4


def test_the_python_example_in_the_docs(runs, monkeypatch):
    monkeypatch.chdir(runs)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL):
        exec(code, names)
    with h5py.File(runs / "reference/truth.h5") as file:
        truth = np.sum(file["modulation"][:].mean(axis=0) ** 2) * 0.03
    assert names["low"] - 0.02 * truth < truth < names["high"] + 0.02 * truth
    assert names["n_at_1_thz"] == pytest.approx(SLAB.index(np.array(1.0)).real, abs=0.015)


@pytest.mark.parametrize("material", CRYSTALS)
@pytest.mark.slow
def test_a_pulse_of_known_strength_comes_back_in_kv_per_cm(tmp_path, material):
    crystal = CRYSTALS[material]
    experiment, field = through(crystal, bipolar(0.28))
    config = write_experiment(
        replace(experiment, setup=Setup(**SMALL), shots=24, references=150, scan_steps=15), tmp_path
    )
    given = (
        f"crystal={{material: {material}, thickness_mm: {crystal.thickness_mm}, geometry: near-crossed, bias_deg: 10}}"
    )
    plain, known = (invert(config, "calibration.fit_bench=false", *more) for more in ((), (given, *KNOWN)))
    np.testing.assert_array_equal(known.shots["modulation"], plain.shots["modulation"])
    peak, rmse, covered = scored(known, field)
    assert abs(peak) < 0.05
    assert rmse < 0.03
    assert covered > 0.85
    assert np.abs(known.shots["incident_field"]).max(axis=1).mean() == pytest.approx(
        known.summary["incident_peak"]["kv_per_cm"], rel=0.03
    )


@pytest.mark.slow
def test_the_doubt_about_a_slow_offset_reaches_the_incident_field():
    (peak, _, covered), _ = study((("ZnTe", 1.0), 9003))
    assert abs(peak) < 0.05
    assert covered > 0.9


@pytest.mark.slow
def test_an_echo_that_contradicts_the_thickness_is_a_caution(tmp_path):
    reference = replace(REFERENCE, setup=replace(REFERENCE.setup, alpha=12), waveform=lambda t: bipolar(0.15)(t + 2))
    slab, shared = Slab(0.13, 11.7, 0, 1, 1, 0), {"file": "../reference/results/calibration.h5"}
    results = recorded(reference, tmp_path / "reference")
    results = results, recorded(with_sample(reference, slab), tmp_path / "sample", calibration=shared)
    assert api.compare(*results, thickness_mm=0.13).summary["verdict"]["level"] == "ok"
    summary = api.compare(*results, thickness_mm=0.15, force=True).summary
    assert summary["echo"]["thickness_mm"] == pytest.approx(0.13, rel=0.03)
    assert summary["verdict"]["level"] == "caution"
    assert re.search(
        r"echo is that of a slab 0\.1[23]\d* ± \S+ mm thick, not 0\.15 mm", json.dumps(summary, ensure_ascii=False)
    )
