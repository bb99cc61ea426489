"""The pooled prior against the simulator's truth."""

from dataclasses import replace

import h5py
import hard
import numpy as np
import pytest
from cases import STRESSES, draw, strongly_pumped
from scipy.interpolate import CubicSpline
from support import LEARNED, coverage, errors, ideal, invert, needs_bench, rms, summary, truth

from thzinv_cli.inference.priors import first_look
from thzinv_cli.inference.priors.alignment import placed_at
from thzinv_cli.simulate import waveforms
from thzinv_cli.simulate.experiment import Grouping, write_experiment
from thzinv_cli.simulate.wander import Wandering


def test_pooling_cuts_the_error_of_changes_and_their_band_holds(config):
    changes = {}
    for kind in ("pooled", "learned"):
        result = invert(config, f"prior.kind={kind}")
        error, std = errors(result, config)
        changes[kind], own = error - error.mean(axis=0), result.shots["modulation_own_std"][:, result.trusted]
        assert coverage(changes[kind], own) > 0.9
        assert rms(own) < 2 * rms(changes[kind])
        assert (own <= std * 1.001).all()
    assert rms(changes["pooled"]) < 0.5 * rms(changes["learned"])


@pytest.mark.slow
def test_large_jitter_is_measured_and_taken_out_of_the_aligned_mean(tmp_path):
    config = ideal(tmp_path, jitter_ps=0.3, amplitude_jitter=0.1, scan_jitter_ps=0.01)
    result = invert(config)
    jitter, delay, scale = result.summary["jitter"], truth(config, "delay"), truth(config, "scale")
    for name, true in (("delay", delay), ("scale", scale / scale.mean() * result.shots["scale"].mean())):
        error = result.shots[name] - true
        assert rms(error - error.mean()) < 0.2 * true.std()
        assert coverage(error - error.mean(), result.shots[f"{name}_std"]) > 0.85
    assert jitter["timing_fs"] == pytest.approx(1e3 * delay.std(ddof=1), rel=0.03)
    assert jitter["amplitude"] == pytest.approx(scale.std(ddof=1), rel=0.1)
    assert result.mean["aligned/modulation"].max() == pytest.approx(0.15 * scale.mean(), rel=0.06)
    assert result.mean["modulation"].max() < 0.08
    assert coverage(*errors(result, config)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("scaled_at_first", [True, False])
def test_a_misjudged_amplitude_jitter_does_not_move_the_zero_level(tmp_path, monkeypatch, scaled_at_first):
    """Shots that start at one scale give under half of that jitter, and a full sample makes the most of the error."""
    if not scaled_at_first:
        monkeypatch.setattr(first_look, "placed_at", lambda *given: placed_at(*given) * [0, 1] + [1, 0])
    config = ideal(tmp_path, shots=512, jitter_ps=0.3, amplitude_jitter=0.1, scan_jitter_ps=0.02)
    result = invert(config)
    error, std = errors(result, config)
    assert result.verdict["level"] == "ok"
    assert rms(error) < 0.015 * 0.15
    assert coverage(error, std) > 0.9
    assert result.summary["jitter"]["amplitude"] == pytest.approx(truth(config, "scale").std(), rel=0.1)


@pytest.mark.slow
def test_large_amplitude_jitter_is_not_left_with_the_own_parts_of_delayed_shots(tmp_path):
    experiment = draw(19943)[1]
    changes = STRESSES["300 fs and 20 % of jitter in 520 shots"](experiment)[0]
    config = write_experiment(replace(experiment, grouping=None, **changes), tmp_path)
    result = invert(config)
    error = result.shots["scale"] - truth(config, "scale")
    assert coverage(error - error.mean(), result.shots["scale_std"]) > 0.9
    assert result.summary["jitter"]["amplitude"] == pytest.approx(truth(config, "scale").std(), rel=0.1)
    assert not result.shots["unusual"].any()


@pytest.mark.slow
def test_a_small_amplitude_jitter_is_not_lost_under_a_large_timing_jitter(tmp_path):
    changes = {"shots": 240, "jitter_ps": 0.3, "scan_jitter_ps": 0.02, "grouping": None}
    config = write_experiment(replace(draw(15142)[1], **changes), tmp_path)
    result = invert(config)
    scales, true = result.shots["scale"], truth(config, "scale")
    assert np.polyfit(true, scales, 1)[0] == pytest.approx(1, abs=0.2)
    assert coverage(scales - true - np.median(scales - true), result.shots["scale_std"]) > 0.9


@pytest.mark.slow
def test_a_pump_that_weakens_and_reshapes_the_pulse_does_not_make_a_steady_probe_drift(tmp_path):
    experiment = replace(draw(15009)[1], shots=240, scan_jitter_ps=0.02)
    config = write_experiment(replace(experiment, grouping=strongly_pumped(experiment.waveform)), tmp_path)
    error, std = errors(invert(config), config)
    assert summary(config, "select-prior")["probe_drift"] == 0
    assert rms(error) < 0.02 * experiment.k
    assert coverage(error, std) > 0.9


@pytest.mark.slow
def test_large_jitter_is_measured_in_shots_that_are_too_dim_to_align_at_first(tmp_path):
    config = write_experiment(replace(draw(15004)[1], jitter_ps=0.3, scan_jitter_ps=0.02, grouping=None), tmp_path)
    result = invert(config)
    assert result.summary["jitter"]["timing_fs"] == pytest.approx(1e3 * truth(config, "delay").std(ddof=1), rel=0.05)
    assert coverage(*errors(result, config)) > 0.9


@pytest.mark.slow
def test_shots_that_jitter_by_whole_cycles_come_to_their_own(tmp_path):
    """That takes several rounds. Until then the zero level is off by a fifth of the peak."""
    experiment = replace(draw(15052)[1], shots=240, jitter_ps=0.8, scan_jitter_ps=0.02, grouping=None)
    config = write_experiment(experiment, tmp_path)
    result = invert(config)
    assert result.summary["jitter"]["timing_fs"] == pytest.approx(1e3 * truth(config, "delay").std(ddof=1), rel=0.03)
    assert rms(errors(result, config)[0]) < 0.08 * experiment.k


@pytest.mark.slow
def test_a_long_oscillation_near_a_null_stays_the_runs_waveform(tmp_path):
    """The first look has it wrong enough for the shots' own parts to take over the jitter, and then all of it."""
    config = write_experiment(draw(14089)[1], tmp_path)
    result = invert(config)
    assert result.shots["scale"].mean() == pytest.approx(1, abs=0.1)
    assert result.summary["jitter"]["timing_fs"] == pytest.approx(1e3 * truth(config, "delay").std(), rel=0.2)
    assert coverage(*errors(result, config)) > 0.85


@pytest.mark.slow
def test_timing_jitter_is_not_left_with_the_shots_own_parts(tmp_path):
    config = write_experiment(draw(18901)[1], tmp_path)
    result = invert(config)
    error = result.shots["delay"] - truth(config, "delay")
    assert error.std() < 0.03 * truth(config, "delay").std()
    assert rms(result.shots["delay_std"]) < 2 * error.std()


@pytest.mark.slow
def test_a_slow_oscillation_that_outlasts_the_window_keeps_its_zero_level(tmp_path):
    """The probe wanders, so little but the field at the window's ends could seem to measure the level."""
    config = write_experiment(draw(21028)[1], tmp_path)
    error, std = errors(invert(config), config)
    assert abs(error.mean()) < 0.1 * 0.15
    assert coverage(error, std) > 0.9


@pytest.mark.slow
def test_the_measurements_noise_is_not_reported_as_jitter(tmp_path):
    result = invert(ideal(tmp_path, {"photoelectrons": 2000}, shots=200, jitter_ps=0.01, amplitude_jitter=0.03))
    jitter = result.summary["jitter"]
    assert np.median(result.shots["scale_std"]) > 0.02
    assert abs(jitter["amplitude"] - 0.03) < 2.5 * jitter["amplitude_std"] < 0.015
    assert abs(jitter["timing_fs"] - 10) < 2.5 * jitter["timing_std_fs"] < 5


@pytest.mark.parametrize("sampled", [128, 32])
@pytest.mark.slow
def test_neither_a_shots_own_delay_nor_further_shots_mend_the_benchs_doubt(tmp_path, sampled):
    """Another α within its doubt moves a pulse that is off centre. The stated error must be that move."""
    # A pulse that reached the null would ring under one α and not the other, since neither has the glass's third order.
    pulse = waveforms.bipolar(0.45)
    config = ideal(tmp_path, shots=128, waveform=lambda time: pulse(time - 1))
    given = "calibration={fit_bench: false, alpha: %s, alpha_std: 0.2, center_wavelength_nm: 780}"
    # Room for a drift would add the Monte Carlo error of the zero level to the move.
    settings = f"prior.sample_shots={sampled}", "prior.allow_drift=false"
    first, second = (invert(config, given % alpha, *settings) for alpha in (20, 20.2))
    moved = CubicSpline(second.time_ps, second.mean["modulation"])(first.time_ps) - first.mean["modulation"]
    near = np.abs(first.time_ps - 1) < 0.4
    with h5py.File(config.parent / "results/reconstruction.h5") as file:
        stated = [
            CubicSpline(second.time_ps, file[f"errors/{name}/bench"][0])(first.time_ps) for name in ("shot", "mean")
        ]
    for each in stated:
        assert min(rms((moved - sign * each)[near]) for sign in (1, -1)) < 0.1 * rms(moved[near])


@pytest.mark.slow
def test_one_shot_gets_the_learned_prior(tmp_path):
    config = ideal(tmp_path, shots=1)
    pooled, learned = invert(config).shots, invert(config, LEARNED).shots
    np.testing.assert_array_equal(pooled["modulation"], learned["modulation"])
    error, std = errors(invert(config, LEARNED), config)
    assert rms(error) < 0.013
    assert coverage(error, std) > 0.88


@pytest.mark.slow
def test_the_learned_prior_does_not_leave_each_shot_to_find_the_tails(tmp_path):
    """An emitter's slow tails are as large as the probe's jitter. Free in each shot, they give an error of 3 %."""
    experiment = draw(18309)[1]
    config = write_experiment(experiment, tmp_path)
    error, std = errors(invert(config, LEARNED), config)
    assert rms(error) < 0.025 * experiment.k
    assert coverage(error, std) > 0.9


@pytest.mark.slow
def test_shots_that_share_nothing_lose_nothing(tmp_path):
    rng = np.random.default_rng(0)
    extras = {shot: waveforms.multi_cycle(rng.uniform(0.5, 1.5), 2, rng.uniform(0, 7)) for shot in range(48)}
    config = ideal(
        tmp_path, extras={shot: lambda t, new=new: new(t) - waveforms.ringing()(t) for shot, new in extras.items()}
    )
    pooled, learned = errors(invert(config), config), errors(invert(config, LEARNED), config)
    assert rms(pooled[0]) < 1.05 * rms(learned[0])
    assert coverage(*pooled) > 0.9


@pytest.mark.parametrize("wandering", [Wandering(), Wandering(1, 50)], ids=["steady", "wandering"])
@pytest.mark.slow
def test_a_slow_change_too_small_for_one_shot_is_followed(tmp_path, wandering):
    config = ideal(tmp_path, shots=200, growth=lambda t: 0.06 * waveforms.bipolar(0.25)(t + 1.3), wandering=wandering)
    result = invert(config)
    found = result.shots["modulation"][:, result.trusted]
    near = np.abs(result.time_ps[result.trusted] + 1.3) < 0.5
    ours, true = ((each[150:].mean(0) - each[:50].mean(0))[near] for each in (found, found - errors(result, config)[0]))
    assert ours @ true / (true @ true) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_change_in_every_other_shot_is_kept_though_no_groups_are_declared(tmp_path):
    changes = [lambda t: 0 * t, lambda t: 0.03 * waveforms.bipolar(0.25)(t + 1.3)]
    config = ideal(tmp_path, shots=200, grouping=Grouping(changes, False))
    undeclared = "data.shots=run.h5::/shots"
    result = invert(config, undeclared)
    assert not result.groups
    found = result.shots["modulation"][:, result.trusted]
    near = np.abs(result.time_ps[result.trusted] + 1.3) < 0.5
    ours, true = ((each[1::2].mean(0) - each[::2].mean(0))[near] for each in (found, found - errors(result, config)[0]))
    assert ours @ true / (true @ true) == pytest.approx(1, abs=0.25)
    reason = summary(config, "select-prior", undeclared)["reason"]
    assert "even and odd" in reason
    assert "slowly" not in reason


@pytest.mark.slow
def test_a_slow_change_in_every_other_shot_is_not_given_to_the_probe(tmp_path):
    """The pump adds a long, low wave, which a wandering probe could also show."""
    config = write_experiment(draw(14067)[1], tmp_path)
    result = invert(config)
    error = errors(result, config)[0]
    assert coverage(error - error.mean(axis=0), result.shots["modulation_own_std"][:, result.trusted]) > 0.9
    assert rms(error[::2].mean(axis=0) - error[1::2].mean(axis=0)) < 0.005 * 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_the_band_allows_that_a_pulse_on_a_drifted_probe_has_no_tails(tmp_path, seed):
    probe = {"drift": -0.15, "wandering": Wandering(1, 100)}
    config = ideal(tmp_path, {"alpha": 12}, waveform=waveforms.unipolar(0.6), seed=seed, **probe)
    assert coverage(*errors(invert(config), config)) > 0.9


@pytest.mark.slow
def test_the_stated_one_off_pulse_is_detected(config, tmp_path):
    size = summary(config, "select-prior")["detectable_pulse"] / 0.15
    shape, shots = waveforms.bipolar(0.225), range(2, 200, 16)
    extras = {
        shot: lambda t, shot=shot: size * (0.3 if shot % 32 > 16 else 1.2) * shape(t + 1.5 - shot / 70)
        for shot in shots
    }
    unusual = invert(ideal(tmp_path / "odd", shots=200, extras=extras)).shots["unusual"]
    assert unusual[shots[::2]].all()
    assert unusual.sum() <= len(shots[::2]) + 2


@needs_bench
@pytest.mark.slow
def test_large_own_parts_are_not_left_with_the_probe(tmp_path):
    """A fit without them needs a probe that jitters by thousands of per cent. The next fit must not start there."""
    found = hard.whole_run(hard.HARD / "wild", tmp_path)
    assert found["rmse"] < hard.limits("run")["wild"]
    assert found["coverage"] > 0.9
