"""A probe that wanders: the statistics against their definitions, and whole runs against the simulator's truth."""

import re
from dataclasses import replace

import numpy as np
import pytest
from cases import draw, without_thz
from common import truth_on
from support import PREPARE, WITHOUT_SCAN, coverage, errors, ideal, invert, rms, summary

from thzinv_cli.inference.probe.following import kriging
from thzinv_cli.inference.probe.timeline import Timeline
from thzinv_cli.inference.probe.wander import Series, Wander, fit_wander
from thzinv_cli.simulate.bench import Arm
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.simulate.wander import Wandering

WANDER = Wander(np.array([3.0, 40.0]), np.array([[0.5], [2.0]]), np.array([0.7]), 1.0)


def covariance(times):
    lags = np.abs(times[:, None] - times)
    return 0.5 * np.exp(-lags / 3) + 2 * np.exp(-lags / 40)


def test_variances_of_sums_match_the_full_covariance():
    rng = np.random.default_rng(0)
    times, factors, rows = np.cumsum(rng.uniform(1, 5, 30)), rng.normal(size=30), np.arange(4, 20, 3)
    assert WANDER.variance_of_sum(times, factors)[0] == pytest.approx(factors @ covariance(times) @ factors)
    factors = np.isin(np.arange(30), rows) / len(rows) - 1 / 30
    assert WANDER.variance_of_subsets(times, [rows])[0, 0] == pytest.approx(factors @ covariance(times) @ factors)


def test_the_wander_in_some_patterns_matches_the_full_covariance():
    rng = np.random.default_rng(0)
    times, patterns = np.cumsum(rng.uniform(1, 5, 30)), np.linalg.qr(rng.normal(size=(30, 4)))[0].T
    timeline = Timeline(np.arange(30), 30, times, None, None, times, 200, may_drift=True)
    expected = np.trace(patterns @ covariance(times) @ patterns.T) / 4
    assert timeline.variance_in(WANDER, patterns)[0] == pytest.approx(expected)


def test_kriging_is_the_gaussian_conditional():
    lags = np.array([-7.0, -1, 2, 30])
    whole = covariance(np.r_[0, lags])
    expected = np.linalg.solve(whole[1:, 1:] + 0.7 * np.eye(4), whole[0, 1:])
    np.testing.assert_allclose(kriging(WANDER, lags[None])[0, :, 0], expected)


def test_a_wander_is_found_and_white_jitter_is_none():
    rng, times = np.random.default_rng(0), np.arange(600.0)
    white = rng.normal(size=(600, 6))
    assert not fit_wander([Series(times, white)], 600).seen
    found = fit_wander(
        [Series(times, white + 0.6 * np.linalg.cholesky(covariance(times)) @ rng.normal(size=(600, 6)))], 600
    )
    assert found.seen
    steps = found.covariance(np.array(1.0)) - found.covariance(np.array(40.0))
    assert steps.mean() == pytest.approx(0.36 * (covariance(times)[0, 1] - covariance(times)[0, 40]), rel=0.3)


def test_modes_that_wander_alike_inform_each_other_and_one_that_differs_stands_apart():
    rng, times = np.random.default_rng(0), np.arange(200.0)
    root = 0.4 * np.linalg.cholesky(covariance(times))
    weights = rng.normal(size=(200, 24)) + root @ rng.normal(size=(200, 24))

    def log_drifts(modes):
        return np.log(fit_wander([Series(times, modes)], 600).variance_of_sum(np.array([0.0, 400]), np.array([1, -1])))

    true = np.log(2 * 0.16 * 2.5)
    apart = np.concatenate([log_drifts(weights[:, [mode]]) for mode in range(24)])
    assert log_drifts(weights).std() < 0.6 * apart.std()
    assert rms(log_drifts(weights) - true) < rms(apart - true)

    one = rng.normal(size=(200, 24)) + np.eye(24)[0] * (5 * root @ rng.normal(size=(200, 1)))
    assert log_drifts(one)[0] > log_drifts(one)[1:].max() + 2


@pytest.mark.parametrize("drift", [0, 0.05])
def test_a_drifting_probe_is_no_signal(tmp_path, drift):
    config = ideal(tmp_path, k=0, scan_k=0.15, drift=drift, wandering=Wandering(1.2, 300, new_shapes=0.004, pause=200))
    shots = (result := invert(config)).shots
    assert not summary(config, "select-prior")["signal_found"]
    assert coverage(shots["modulation"], shots["modulation_std"]) > 0.95
    stated = re.search(
        r"up to (\S+) was put down to the probe's drift", str(summary(config, "select-prior")["warnings"])
    )
    assert float(stated[1]) == pytest.approx(np.abs(shots["raw"].mean(axis=0)[result.trusted]).max(), rel=0.3)


@pytest.mark.slow
def test_a_pulse_that_is_put_down_to_drift_is_still_in_the_band(tmp_path, monkeypatch):
    """It changes slowly through a short run, so the probe gets ample room to have drifted in just its shape.

    The scan's pulse would find it, and is withheld as it is under `calibration.file`.
    """
    monkeypatch.setattr("thzinv_cli.stages.select_prior.read_scan_pulse", lambda path: None)
    experiment = draw(7054)[1]
    config = write_experiment(experiment, tmp_path)
    result = invert(config)
    # No time offset can be fitted to a result of zero, so the true one is used.
    error = (result.shots["modulation"] - truth_on(result.time_ps, tmp_path, tmp_path / "results"))[:, result.trusted]
    std = result.shots["modulation_std"][:, result.trusted]
    prior, pulse = summary(config, "select-prior"), np.abs(error) > 0.3 * experiment.k
    assert not prior["signal_found"]
    assert coverage(error[pulse], std[pulse]) > 0.9
    assert np.median(std) < 0.05 * experiment.k
    assert 1 < float(re.search(r"allow one of up to (\S+),", str(prior["warnings"]))[1]) / experiment.k < 2


@pytest.mark.slow
def test_the_jitter_of_a_probe_that_has_drifted_far_is_no_signal(tmp_path):
    """Its edge is a tenth dimmer than in the references, and jitters otherwise than they did."""
    experiment = draw(13098)[1]
    config = write_experiment(replace(experiment, **without_thz(experiment)[0]), tmp_path)
    assert not [summary(config, stage) for stage in PREPARE][-1]["signal_found"]


@pytest.mark.slow
def test_a_drifting_probe_is_no_signal_in_two_channels(tmp_path):
    experiment = draw(6238)[1]
    config = write_experiment(replace(experiment, **without_thz(experiment)[0]), tmp_path)
    assert not [summary(config, stage) for stage in PREPARE][-1]["signal_found"]


@pytest.mark.slow
def test_a_drift_is_found_on_a_sensor_whose_pixels_differ(tmp_path):
    """Modes that carried the sensor's pattern would show that this probe had not drifted, as the drift lacks it."""
    config = write_experiment(draw(6216)[1], tmp_path)
    assert coverage(*errors(invert(config), config)) > 0.9


@pytest.mark.slow
def test_a_coulomb_field_keeps_its_level_if_the_config_expects_no_tails(tmp_path):
    """Without the scan this unipolar pulse is given tails, and the drift that hides them. Band and verdict show it."""
    config = write_experiment(draw(9044)[1], tmp_path)
    usual, compact = invert(config, WITHOUT_SCAN), invert(config, "prior.tails=false")
    assert usual.verdict["level"] == "caution"
    assert coverage(*errors(usual, config)) > 0.9
    assert any("prior.tails" in reason["text"] for reason in usual.verdict["reasons"])
    assert compact.verdict["level"] == "ok"
    assert "prior.tails" not in " ".join(compact.verdict["assumed"])
    assert rms(errors(compact, config)[0]) < 0.06 * draw(9044)[1].k
    assert coverage(*errors(compact, config)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11011, 12001])
def test_a_strong_oscillation_is_not_made_smaller_by_a_brighter_probe(tmp_path, seed):
    """It fills the window, so little fixes its level, and every cycle would gain from being smaller."""
    config = write_experiment(replace(draw(seed)[1], k=0.4), tmp_path)
    error, std = errors(invert(config, WITHOUT_SCAN), config)
    assert rms(error) < 0.04 * 0.4
    assert coverage(error, std) > 0.9
    # With the scan, the level's doubt no longer covers for the bench, whose error in 11011 is at the band's edge.
    error, std = errors(invert(config), config)
    assert rms(error) < 0.04 * 0.4
    assert coverage(error, std) > 0.8


@pytest.mark.slow
def test_a_pulse_that_fades_on_a_wandering_probe_is_no_drift(tmp_path):
    config = ideal(tmp_path, fade=0.6, jitter_ps=0, amplitude_jitter=0, wandering=Wandering(1.2, 50))
    error, std = errors(invert(config), config)
    assert summary(config, "select-prior")["signal_found"]
    assert rms(error) < 0.05 * 0.15
    assert coverage(error, std) > 0.9
    assert "zero level" in " ".join(summary(config, "select-prior")["assumed"])
    assert "zero level" not in " ".join(summary(config, "select-prior")["warnings"])


@pytest.mark.slow
def test_interleaved_references_follow_the_probe(tmp_path):
    config = ideal(tmp_path, shots=150, wandering=Wandering(5, 60, interleaved=True))
    followed, apart = (errors(invert(config, *more), config) for more in ((), ["probe.interleaved=false"]))
    assert "zero level" not in " ".join(invert(config).verdict["assumed"])
    assert coverage(*followed) > 0.9
    assert rms(followed[1]) < 0.7 * rms(apart[1])
    assert rms(followed[0] - followed[0].mean(axis=0)) < rms(apart[0] - apart[0].mean(axis=0))


def test_two_channels_on_a_wandering_probe_keep_honest_bands(tmp_path):
    wandering = Wandering(2, 30, new_shapes=0.004)
    config = ideal(tmp_path, {"arms": (Arm(), Arm(gain=-1)), "pixels": 192, "alpha": 45}, wandering=wandering)
    assert coverage(*errors(invert(config), config)) > 0.85
