"""The beam's pointing on the spectrometer: judged from drawn delays, and in simulated runs."""

import h5py
import numpy as np
import pytest
from support import coverage, errors, ideal, invert

from thzinv_cli.inference.probe.pointing import Pointing
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.simulate.flaws import ProbeFlaws


def drawn(rng, pointing, count=200):
    """A spectrum that moves by 10 fs in all, and a timing jitter of 20 fs."""
    moved, colour, late = rng.normal(size=(3, count)) * np.array([[pointing], [np.sqrt(1e-4 - pointing**2)], [0.02]])
    return Pointing.of(moved + colour, moved + late)


def test_the_limit_holds_for_pointings_drawn_from_the_prior():
    rng = np.random.default_rng(0)
    true = 0.01 * 0.003 ** rng.random(1000)
    found = [drawn(rng, each) for each in true]
    assert np.mean(true < [each.most_ps for each in found]) == pytest.approx(0.95, abs=0.025)
    assert np.mean(true < [each.likely_ps for each in found]) == pytest.approx(0.5, abs=0.05)


def test_a_long_run_measures_it():
    assert drawn(np.random.default_rng(0), 0.006, 5000).likely_ps == pytest.approx(0.006, rel=0.1)


@pytest.mark.parametrize("count", [0, 1, 50])
def test_a_spectrum_that_stands_still_has_none(count):
    assert Pointing.of(np.zeros(count), np.arange(count) / 100) == Pointing(0, 0)


def delay_coverage(result, config):
    with h5py.File(config.parent / "truth.h5") as file:
        error = result.shots["delay"] - file["delay"][:]
    return coverage(error - error.mean(), result.shots["delay_std"])


@pytest.mark.slow
def test_pointing_that_the_run_shows_is_in_the_bands_and_not_in_the_jitter(tmp_path):
    config = ideal(tmp_path, {"fluctuation": 0.3, "flaws": ProbeFlaws(pointing_px=0.7)}, jitter_ps=0.01, shots=150)
    result = invert(config)
    error, _ = errors(result, config)
    steep = result.mean["modulation"][result.trusted] ** 2 > 0.1 * np.max(result.mean["modulation"] ** 2)
    own = result.shots["modulation_own_std"][:, result.trusted]
    assert coverage((error - error.mean(axis=0))[:, steep], own[:, steep]) == pytest.approx(0.95, abs=0.04)
    assert delay_coverage(result, config) == pytest.approx(0.95, abs=0.04)
    assert result.summary["jitter"]["timing_fs"] == pytest.approx(10, abs=3)
    assert any("spectrometer.pointing_px" in each for each in result.verdict["assumed"])


@pytest.mark.slow
def test_a_declared_pointing_counts_where_the_run_cannot_show_it(tmp_path):
    config = ideal(tmp_path, {"fluctuation": 3, "flaws": ProbeFlaws(pointing_px=0.3)}, jitter_ps=0.05, shots=100)
    assert delay_coverage(invert(config, "spectrometer.pointing_px=0"), config) < 0.6
    declared = ["spectrometer.pointing_px=0.3"]
    states = [Workspace(config, overrides=declared).state(stage) for stage in ("calibrate-probe", "select-prior")]
    assert [state == "stale" for state in states] == [False, True]
    result = invert(config, *declared)
    assert delay_coverage(result, config) == pytest.approx(0.95, abs=0.045)
    assert not any("pointing" in each for each in result.verdict["assumed"])
