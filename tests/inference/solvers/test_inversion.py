"""Whole inversions against the simulator's truth."""

import shutil
from contextlib import closing

import numpy as np
import pytest
from support import WITHOUT_SCAN, coverage, errors, ideal, invert, job_of, rms, slow, summary

from thzinv_cli.inference.priors.bandwidth import Nulls
from thzinv_cli.inference.priors.null_rule import choose_length
from thzinv_cli.inference.solvers import batched
from thzinv_cli.inference.solvers import exact as exactly
from thzinv_cli.simulate import waveforms
from thzinv_cli.simulate.bench import Arm


def raw_error(result, config):
    return rms(
        errors(type(result)(**vars(result) | {"shots": result.shots | {"modulation": result.shots["raw"]}}), config)[0]
    )


@pytest.mark.parametrize(
    ("override", "limit"), [("prior.kind=pooled", 0.02), ("prior.kind=learned", 0.03), ("prior.kind=null-rule", 0.08)]
)
def test_shots_and_their_mean_are_recovered_within_their_bands(config, override, limit):
    result = invert(config, override)
    error, std = errors(result, config)
    assert rms(error) < limit * 0.15 < raw_error(result, config)
    assert coverage(error, std) > 0.9
    mean_std = result.mean["modulation_std"][result.trusted]
    assert coverage(error.mean(axis=0), mean_std) > 0.9
    # Away from the pulse, all of a pooled shot's doubt is the run's.
    assert (mean_std < (1.01 if "pooled" in override else 1) * std.mean(axis=0)).all()
    assert np.mean(mean_std / std.mean(axis=0)) > 2 / np.sqrt(48)
    assert result.summary["mean_chi2"] == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(
        result.shots["field"] * result.shots["k"][:, None], result.shots["modulation"], atol=1e-7
    )


def test_the_papers_preset(config):
    result = invert(config, "preset=paper", shots="0-5")
    error, std = errors(result, config)
    assert summary(config, "build-pca", "preset=paper")["representation"] == "temporal"
    assert result.summary["statuses"] == {"ok": 6}
    assert rms(error) < 0.1 * 0.15
    assert coverage(error, std) > 0.9
    assert (result.shots["k"] > 0.17).all()


@pytest.mark.parametrize("method", ["tikhonov", "tsvd"])
@pytest.mark.parametrize("rule", ["gcv", "l-curve", "0.1"])
def test_classical_methods_beat_the_raw_signal_and_claim_no_band(config, method, rule):
    result = invert(config, f"inversion.method={method}", f"inversion.regularization={rule}")
    assert rms(errors(result, config)[0]) < 0.7 * raw_error(result, config)
    assert np.isnan([result.shots[name] for name in ("modulation_std", "field_lower", "field_upper")]).all()
    assert np.isnan(result.mean["spectrum/phase_upper"]).all()
    assert "no credible band" in result.summary["warnings"][0]


def test_the_null_rule(config):
    found = summary(config, "select-prior")
    invert(config, "prior.kind=null-rule", shots="0")
    rule = summary(config, "select-prior", "prior.kind=null-rule")
    seen = len(found["observed_nulls_thz"])
    nulls = np.sqrt((2 * np.arange(1, seen + 2) - 1) * 20 / (2 * np.pi))
    np.testing.assert_allclose(found["observed_nulls_thz"], nulls[:-1], atol=0.08)
    assert seen >= 1
    assert np.exp(-2 * (np.pi * rule["length_ps"] * nulls[-1]) ** 2) == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("band", [0, 0.4, 1.9])
def test_with_no_null_observed_the_prior_still_spans_the_signal(band):
    length, _ = choose_length(Nulls(np.array([2, 3.46, 4.47]), np.full(3, np.nan)), band)
    assert np.exp(-2 * (np.pi * length * band) ** 2) > 0.2


def test_a_length_set_by_hand_and_a_contradicted_k(config):
    overrides = ("prior.kind=null-rule", "prior.length_ps=0.2", "prior.k_min=0.02", "prior.k_max=0.04")
    invert(config, *overrides, shots="0")
    found = summary(config, "select-prior", *overrides)
    assert found["length_ps"] == 0.2
    assert "contradicts k" in found["warnings"][0]


def test_odd_shots_are_listed_and_kept(tmp_path):
    extras = {7: lambda t: 0.5 * waveforms.bipolar(0.2)(t + 1.5), 20: lambda t: -waveforms.ringing()(t)}
    config = ideal(tmp_path, extras=extras)
    result = invert(config)
    error, std = errors(result, config)
    assert [each["shot"] for each in result.summary["unusual_shots"]] == [7, 20]
    assert result.summary["statuses"] == {"ok": 48}
    assert rms(error[[7, 20]]) < 0.05 * 0.15
    assert coverage(error[[7, 20]], std[[7, 20]]) > 0.9
    assert "Unusual shots: 2" in (summary(config, "report") and (tmp_path / "results" / "report.html").read_text())


@pytest.mark.parametrize("kind", ["pooled", slow("learned"), slow("null-rule")])
def test_the_batched_solver_agrees_with_the_exact_one_when_shots_differ_wildly(tmp_path, kind):
    config = ideal(tmp_path, k=0.35, jitter_ps=0.15, scan_jitter_ps=0.01, fade=0.8)
    invert(config, f"prior.kind={kind}")
    with closing(job_of(config, f"prior.kind={kind}")) as job:
        shots = job.observe(np.arange(48))
        fast, exact = (solver.solve(job.problem, shots) for solver in (batched, exactly))
        added = job.problem.reported(exact).spread.variance - exact.spread.variance
        variance = job.problem.reported(fast).spread.variance - added
    assert np.mean((fast.modulation - exact.modulation) ** 2 / exact.spread.variance, axis=1).max() < 0.05**2
    np.testing.assert_allclose(np.sqrt(variance), np.sqrt(exact.spread.variance), rtol=0.05)


def test_a_run_without_thz_says_so(tmp_path):
    config = ideal(tmp_path, k=0, scan_k=0.15)
    result = invert(config)
    assert coverage(result.shots["modulation"], result.shots["modulation_std"]) > 0.95
    verdict = summary(config, "report")["verdict"]
    assert not verdict["signal_found"]
    assert "No THz signal" in verdict["attention"][0]


@pytest.mark.parametrize("changes", [{"k": 0.005, "scan_k": 0.15}, {"k": 0.4}], ids=str)
@pytest.mark.slow
def test_the_default_prior_at_its_extremes(tmp_path, changes):
    config = ideal(tmp_path, **changes)
    error, std = errors(invert(config), config)
    assert summary(config, "select-prior")["signal_found"]
    assert rms(error) < 0.001 + 0.08 * changes.get("k", 0.15)
    assert coverage(error, std) > 0.88


def test_a_drifted_probe_is_reported_and_not_taken_for_field(tmp_path):
    config = ideal(tmp_path, drift=-0.15)
    error, std = errors(invert(config), config)
    assert "drifted" in summary(config, "select-prior")["warnings"][0]
    assert abs(error.mean()) < 0.005
    assert coverage(error, std) > 0.9


@pytest.mark.slow
def test_an_offset_that_may_be_drift_or_field_is_covered_either_way(tmp_path):
    config = ideal(tmp_path, {"alpha": 45}, waveform=waveforms.multi_cycle(1.2, 5), drift=-0.15)
    assert coverage(*errors(invert(config), config)) > 0.9
    broad = ideal(tmp_path / "broad", {"alpha": 45}, waveform=waveforms.unipolar(0.6))
    error, std = errors(invert(broad), broad)
    assert coverage(error, std) > 0.9
    # The scan's level speaks against a drift. Without it the doubt remains, and is reported.
    assert coverage(*errors(invert(broad, WITHOUT_SCAN), broad)) > 0.9
    assert "slow part" in summary(broad, "select-prior", WITHOUT_SCAN)["warnings"][0]
    sure_error, sure_std = errors(invert(broad, "prior.allow_drift=false"), broad)
    assert coverage(sure_error, sure_std) > 0.9
    assert sure_std.mean() < std.mean()


@pytest.fixture(scope="module")
def error_of_one_channel(prepared, tmp_path_factory):
    config = shutil.copytree(prepared.parent, tmp_path_factory.mktemp("one") / "run") / prepared.name
    return rms(errors(invert(config, "prior.kind=null-rule"), config)[0])


@pytest.mark.parametrize(
    "arms",
    [
        (Arm(), Arm(gain=0, throughput=0.5, offset_nm=2)),
        (Arm(), Arm(gain=-1, throughput=0.8)),
        (Arm(phase_deg=45), Arm(phase_deg=-45, offset_nm=-1)),
    ],
    ids=["monitor", "balanced", "deos"],
)
@pytest.mark.slow
def test_a_second_channel_improves_on_one(error_of_one_channel, tmp_path, arms):
    two = ideal(tmp_path / "two", {"arms": arms})
    error, std = errors(invert(two, "prior.kind=null-rule"), two)
    assert rms(error) < 0.9 * error_of_one_channel
    assert coverage(error, std) > 0.9
