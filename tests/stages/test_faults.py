"""Faults of the detector and the laser: each is masked or flagged, and harms no other shot."""

import h5py
import numpy as np
import pytest
from support import coverage, errors, ideal, invert, rms, summary, thzinv

from thzinv_cli.errors import InputError
from thzinv_cli.optics.detector import Status


def alter(config, name, change):
    with h5py.File(config.parent / "run.h5", "r+") as file:
        values = file.pop(name)[:].astype(np.float32)
        change(values)
        file[name] = values


def spoil(shots):
    shots[3, 190] += 9000
    shots[4, 170] = 0
    shots[5] = np.minimum(shots[5] * 2, 30_000)
    shots[8] = 400
    shots[13] = np.nan
    shots[14, 200] = -np.inf


@pytest.mark.slow
def test_faulty_shots_are_masked_or_flagged(config):
    clean = errors(invert(config), config)[0]
    alter(config, "shots", spoil)
    alter(config, "shots", lambda shots: shots[17].__imul__(np.random.default_rng(0).normal(1, 0.1, 384)))
    alter(config, "shots", lambda shots: shots[21].__setitem__(..., 400 + 0.6 * (shots[21] - 400)))
    result = invert(config)
    status = result.shots["status"]
    flagged = {5: Status.SATURATED, 8: Status.BLANK, 13: Status.NON_FINITE, 14: Status.NON_FINITE, 17: Status.BAD_FIT}
    assert {shot: status[shot] for shot in np.flatnonzero(status)} == flagged
    assert np.isnan(result.shots["field"][[5, 8, 13]]).all()
    assert result.shots["masked_pixels"][[3, 4]].tolist() == [1, 1]
    error, std = errors(result, config)
    assert rms(error[status == 0]) < 1.1 * rms(clean[status == 0])
    assert rms(error[3]) < 1.5 * rms(clean[3])
    assert coverage(error[21], std[21]) > 0.85
    np.testing.assert_allclose(
        result.mean["modulation"], result.shots["modulation"][status == 0].mean(axis=0), atol=1e-6
    )
    assert "flagged" in thzinv("run", config, code=3).stderr
    assert thzinv("run", config, "--quiet", code=3).stderr == ""
    thzinv("run", config, "--set", "inversion.max_flagged_fraction=0.2")


@pytest.mark.slow
def test_faults_in_the_references_and_the_scan_are_counted(config):
    clean = errors(invert(config), config)[0]
    alter(config, "reference", spoil)
    alter(config, "scan/spectra", lambda scan: spoil(scan.reshape(-1, 384)))
    for name in ("shots", "reference", "scan/spectra"):
        alter(config, name, lambda values: values[..., 150].fill(0))
        alter(config, name, lambda values: values[..., 220].fill(50_000))
    assert rms(errors(invert(config), config)[0]) < 1.15 * rms(clean)
    channel, scan = summary(config, "build-pca")["channels"][0], summary(config, "calibrate-probe")
    assert channel["faults"] == scan["scan_faults"] == {"saturated": 1, "blank": 1, "non_finite": 2}
    assert (channel["bad_pixels"], channel["masked_pixels"], scan["scan_masked_pixels"]) == (2, 2, 2)


@pytest.mark.slow
def test_a_selection_of_only_faulty_shots_still_reports(config):
    alter(config, "shots", spoil)
    thzinv("run", config, "--force", "--shots", "8,13", code=3)
    assert "2 of 2 shots are flagged" in (config.parent / "results" / "report.html").read_text()


@pytest.mark.slow
def test_a_missing_dark_is_warned_about(config):
    invert(config, "data.dark=null", shots="0")
    assert "no dark" in summary(config, "build-pca", "data.dark=null")["warnings"][0]


def test_a_missing_dark_is_taken_from_unlit_pixels(tmp_path):
    config = ideal(tmp_path, {"span_nm": 160})
    assert coverage(*errors(invert(config, "data.dark=null"), config)) > 0.9
    with h5py.File(tmp_path / "results" / "pca.h5") as file:
        assert file["channel0/dark"][0] == pytest.approx(400, abs=3)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("reference", lambda values: values.fill(300), "no light"),
        ("reference", lambda values: values.__setitem__(..., values[0]), "all alike"),
        ("reference", lambda values: values.fill(np.nan), "no light"),
        ("reference", lambda values: np.minimum(values, 15_000, out=values), "saturated"),
        ("shots", lambda values: values.fill(400), "48 blank"),
    ],
)
def test_useless_records_are_refused_by_name(config, name, change, message):
    alter(config, name, change)
    with pytest.raises(InputError, match=rf"run.h5::/{name}.*{message}"):
        invert(config)
