"""Runs whose pulse is chopped, changes its sign or fades through zero, against the simulator's truth."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from cases import draw, scaled
from support import coverage, errors, ideal, invert, job_of, rms, small, summary, truth

from thzinv_cli.inference.solvers import batched, exact
from thzinv_cli.report.data import read_run
from thzinv_cli.report.result_figures import spectra
from thzinv_cli.simulate import experiment as simulator
from thzinv_cli.simulate import waveforms
from thzinv_cli.simulate.experiment import Grouping, write_experiment

PULSE = waveforms.ringing()


@pytest.fixture(scope="module")
def signed(tmp_path_factory):
    return ideal(tmp_path_factory.mktemp("signed"), shots=64, grouping=scaled(PULSE, 1, -1))


def test_an_alternating_sign_is_in_the_scales_and_not_in_the_delays(signed):
    result = invert(signed)
    scales, shots = truth(signed, "scale") * ([1, -1] * 32), result.shots
    error = shots["scale"] * np.sign(shots["scale"][0]) - scales / np.abs(scales).mean()
    assert rms(error) < 0.02
    assert np.std(shots["delay"] - truth(signed, "delay")) < 0.005
    assert coverage(*errors(result, signed)) > 0.9
    assert rms(errors(result, signed)[0]) < 0.015 * 0.15
    assert result.verdict["level"] == "ok"
    assert any("opposite sign in 50%" in each for each in summary(signed, "select-prior")["warnings"])


def test_the_groups_of_each_sign_and_their_difference_are_covered(signed):
    result = invert(signed)
    trusted, change = result.trusted, result.difference(1, 0)
    true = result.shots["modulation"][:, trusted] - errors(result, signed)[0]
    means = np.array([true[::2].mean(axis=0), true[1::2].mean(axis=0)])
    assert coverage(result.groups["modulation"][:, trusted] - means, result.groups["modulation_std"][:, trusted]) > 0.9
    assert coverage(change["modulation"][trusted] - (means[1] - means[0]), change["modulation_std"][trusted]) > 0.9


def test_shots_of_either_sign_stay_in_the_batch_and_agree_with_the_exact_solve(signed):
    invert(signed)
    with closing(job_of(signed)) as job:
        shots = job.observe(np.arange(32))
        fast, slow = (job.inverter.laplace_columns(each.solve(job.problem, shots)) for each in (batched, exact))
    assert fast["solved_alone"].mean() < 0.05
    for name in ("modulation", "delay", "scale"):
        assert np.abs((fast[name] - slow[name]) / slow[f"{name}_std"]).max() < 0.05
        np.testing.assert_allclose(fast[f"{name}_std"], slow[f"{name}_std"], rtol=0.05)
    np.testing.assert_allclose(fast["modulation_own_std"], slow["modulation_own_std"], rtol=0.05)


def test_a_shots_spectrum_stays_in_view_beside_a_mean_that_cancels(signed):
    invert(signed)
    run = read_run(signed.parent / "results")
    assert spectra(run, None).axes[0].get_ylim()[1] > run.example["spectrum/amplitude"].max()


@pytest.mark.slow
def test_shots_beyond_the_sample_leave_a_mean_that_cancels_at_zero(tmp_path):
    config = ideal(tmp_path, shots=400, grouping=scaled(PULSE, 1, -1))
    result = invert(config, "prior.sample_shots=64")
    true = (result.shots["modulation"][:, result.trusted] - errors(result, config)[0]).mean(axis=0)
    error = result.mean["modulation"][result.trusted] - true
    assert rms(error) < 0.002 * 0.15
    assert coverage(error, result.mean["modulation_std"][result.trusted]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("scales", [(1, 0), (1, 0, 0, 0, 0)])
def test_a_chopped_pulse_has_a_mean_scale_of_one_and_no_unusual_shots(tmp_path, scales):
    config = ideal(tmp_path, shots=120, grouping=scaled(PULSE, *scales))
    result = invert(config)
    assert result.shots["scale"].mean() == pytest.approx(1, abs=0.1)
    assert result.shots["unusual"].sum() <= 2
    assert rms(errors(result, config)[0]) < 0.012 * 0.15
    assert coverage(*errors(result, config)) > 0.9


@pytest.mark.slow
def test_the_timing_jitter_of_a_chopped_pulse_is_that_of_the_shots_that_have_it(tmp_path):
    config = ideal(tmp_path, shots=200, jitter_ps=0.2, scan_jitter_ps=0.02, grouping=scaled(PULSE, 1, 0))
    found = invert(config).summary["jitter"]["timing_fs"]
    assert found == pytest.approx(1e3 * truth(config, "delay")[::2].std(ddof=1), rel=0.03)


@pytest.mark.slow
def test_the_bands_hold_if_only_every_other_shot_has_the_pulse(tmp_path):
    """The error here is mostly one offset and one tilt, so it takes several draws of the noise to judge a band."""
    experiment, covered = draw(14067)[1], []
    for seed in range(14067, 14071):
        chopped = replace(experiment, grouping=scaled(experiment.waveform, 1, 0), seed=seed)
        (tmp_path / str(seed)).mkdir()
        config = write_experiment(chopped, tmp_path / str(seed))
        result = invert(config)
        covered.append(coverage(*errors(result, config)))
        assert result.verdict["level"] == "ok"
    assert np.mean(covered) > 0.9


@pytest.mark.slow
def test_a_pulse_that_fades_through_zero_is_followed(tmp_path):
    config = ideal(tmp_path, shots=120, fade=2.0)
    result = invert(config)
    assert abs(np.corrcoef(result.shots["scale"], truth(config, "scale"))[0, 1]) > 0.999
    assert coverage(*errors(result, config)) > 0.9
    assert result.verdict["level"] == "ok"


@pytest.mark.slow
def test_a_weak_pulse_whose_sign_alternates_is_a_signal_though_its_mean_is_zero(tmp_path):
    config, undeclared = (
        ideal(tmp_path, k=0.01, scan_k=0.15, grouping=scaled(PULSE, 1, -1)),
        "data.shots=run.h5::/shots",
    )
    invert(config, undeclared)
    assert summary(config, "select-prior", undeclared)["signal_found"]


@pytest.mark.slow
def test_two_unlike_pulses_in_turn_get_a_caution_and_a_mend_that_works(tmp_path):
    other = waveforms.multi_cycle(1.1, 2, 1)
    config = ideal(tmp_path, grouping=Grouping([lambda t: 0 * t, lambda t: other(t - 0.3) - PULSE(t)]))
    assert any("two kinds" in each["text"] for each in invert(config).verdict["reasons"])
    halved = invert(config, "data.shots.pattern=[1, 0]")
    assert halved.verdict["level"] == "ok"
    assert halved.mean["aligned/modulation"].max() == pytest.approx(0.15, rel=0.06)


@pytest.mark.slow
def test_a_pulse_in_one_shot_of_ten_is_learned_and_the_empty_shots_stay_empty(tmp_path):
    config = small(tmp_path, shots=120, jitter_ps=0.1, scan_jitter_ps=0.02, grouping=scaled(PULSE, 1, *[0] * 9))
    result = invert(config)
    error, std = errors(result, config)
    assert summary(config, "select-prior")["signal_found"]
    assert result.shots["unusual"].sum() <= 2
    assert rms(error[::10]) < 0.03 * 0.15
    assert coverage(error[::10], std[::10]) > 0.9
    empty = np.delete(result.shots["scale"], np.s_[::10])
    assert abs(empty.mean()) < 0.4 * empty.std()
    assert result.summary["jitter"]["timing_fs"] == pytest.approx(
        1e3 * truth(config, "delay")[::10].std(ddof=1), rel=0.1
    )


@pytest.mark.slow
def test_a_probe_that_hops_in_a_few_shots_is_no_signal(tmp_path, monkeypatch):
    def hops(_experiment, bench, strength):
        bent = np.minimum((bench.detuning / bench.width) ** 2, 12) - 1
        return np.expm1(0.05 * np.outer(np.arange(len(strength)) % 40 == 5, bent))

    monkeypatch.setattr(simulator, "_drift", hops)
    config = write_experiment(replace(draw(15536)[1], shots=240, grouping=None, k=0.0, scan_k=0.15), tmp_path)
    assert invert(config).verdict["level"] == "caution"
    assert not summary(config, "select-prior")["signal_found"]


@pytest.mark.slow
def test_half_a_cycle_of_delay_is_not_taken_for_the_other_sign(tmp_path):
    """The pulse's strength spreads as widely as a free-electron laser's, but has one sign."""
    strengths = np.random.default_rng(0).gamma(3, 1 / 3, 120)
    experiment = replace(draw(15016)[1], shots=120, jitter_ps=0.08, scan_jitter_ps=0.02)
    config = write_experiment(replace(experiment, grouping=scaled(experiment.waveform, *strengths)), tmp_path)
    result = invert(config, "data.shots=run.h5::/shots")
    assert result.shots["scale"].min() > -0.2
    assert result.summary["jitter"]["amplitude"] == pytest.approx(strengths.std() / strengths.mean(), rel=0.1)
