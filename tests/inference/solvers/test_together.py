"""The batched pooled solver: its compact model against the full one, and its results against the exact solver's."""

from contextlib import closing
from dataclasses import replace

import common
import numpy as np
import pytest
from support import finite_difference, ideal, invert, job_of, needs_bench

from thzinv_cli.inference import block_fit
from thzinv_cli.inference.block_model import BlockModel
from thzinv_cli.inference.means.sums import Sums, aligned_sum
from thzinv_cli.inference.solvers import batched, exact
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.surprise import FAINT_FIELD, UNUSUAL_EVIDENCE
from thzinv_cli.optics.quantiles import quantile


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Large jitter, and a waveform that changes through the run."""
    changes = {"jitter_ps": 0.25, "amplitude_jitter": 0.1, "scan_jitter_ps": 0.01, "shots": 64}
    config = ideal(
        tmp_path_factory.mktemp("jittery"), growth=lambda t: 0.3 * np.exp(-(((t - 0.6) / 0.2) ** 2)), **changes
    )
    invert(config)
    with closing(job_of(config)) as job:
        assert len(job.problem.pool.variation.trend)
        yield job


def assert_like_exact(job, shots):
    fast, slow = (job.inverter.laplace_columns(each.solve(job.problem, shots)) for each in (batched, exact))
    for name in ("modulation", "delay", "scale"):
        assert np.abs((fast[name] - slow[name]) / slow[f"{name}_std"]).max() < 0.05
        np.testing.assert_allclose(fast[f"{name}_std"], slow[f"{name}_std"], rtol=0.05)
    np.testing.assert_allclose(fast["modulation_own_std"], slow["modulation_own_std"], rtol=0.05)
    np.testing.assert_allclose(fast["departure"], slow["departure"], atol=0.05)
    np.testing.assert_allclose(fast["chi2"], slow["chi2"], rtol=0.05)
    ours, theirs = (each["spectrum/amplitude_upper"] - each["spectrum/amplitude"] for each in (fast, slow))
    np.testing.assert_allclose(ours, theirs, rtol=0.05)
    return fast["solved_alone"].mean()


def test_a_dim_shot_near_the_mean_keeps_its_own_doubt(tmp_path):
    """Away from the pulse that is only the slope of the run's errors, times a delay far below their period."""
    config = ideal(tmp_path, {"photoelectrons": 500}, shots=64, jitter_ps=0.01)
    invert(config)
    with closing(job_of(config)) as job:
        assert assert_like_exact(job, job.observe(np.arange(64))) < 0.1


def test_the_compact_model_and_its_derivatives_are_the_full_ones(job):
    model, block, rng = job.problem.model, job.problem.together.block, np.random.default_rng(0)
    x = 0.5 * rng.standard_normal((1, model.size))
    point, ratio = block.at(x, np.zeros((1, len(job.problem.pool.variation.trend))))
    jacobian = finite_difference(lambda each: model.state(each[None]).ratio[0], x[0])
    np.testing.assert_allclose(ratio, model.state(x).ratio, atol=2e-5)
    found = block.jacobians(point, np.ones_like(point.probe))[0].T
    np.testing.assert_allclose(found, jacobian, atol=2e-3 * np.abs(jacobian).max())


def test_higher_moments_are_kept_where_they_matter_and_dropped_elsewhere(job):
    problem, rng = job.problem, np.random.default_rng(6)
    steep = np.diff(problem.model.encoding[:1], axis=-1, append=0)
    encoding = np.concatenate([problem.model.encoding, 3 * steep, 1e-4 * steep])
    model = replace(problem.model, encoding=encoding, maps=encoding @ problem.model.basis)
    weight, none = problem.typical.weight, np.zeros((0, model.pulse.times))
    x = rng.standard_normal((20, model.size)).clip(-2, 2)
    (point, ratio), (_, without) = (
        BlockModel(each, none, weight, problem.instrument.noise_level).at(x, np.zeros((20, 0)))
        for each in (model, problem.model)
    )
    added = model.state(x).ratio - problem.model.state(x).ratio
    assert np.linalg.norm(added * weight, axis=1).min() > 0.3
    assert np.linalg.norm((ratio - without - added) * weight, axis=1).max() < 0.02
    assert not point.fields[:, -1].any()


def test_the_batchs_test_for_unusual_shots_is_the_whole_one_though_it_skips_faint_fields(config):
    with closing(job_of(config)) as job:
        problem, rng = job.problem, np.random.default_rng(7)
    block, weight = problem.together.block, problem.typical.weight
    x = rng.standard_normal((32, block.size)).clip(-3, 3)
    point, _ = block.at(x, rng.uniform(-1, 1, (32, len(problem.pool.variation.trend))))
    assert (np.abs(point.fields) <= block.largest + 1e-5).all()
    assert (block.largest < FAINT_FIELD).mean() > 0.1
    burst = np.exp(-((np.arange(len(weight)) - rng.uniform(0, len(weight), (32, 1))) ** 2) / 20)
    force = weight * (rng.standard_normal(burst.shape) + 3 * burst)
    quick, whole = (each.strongest(point, force) for each in (problem.together.surprise, problem.surprise))
    assert whole.max() > UNUSUAL_EVIDENCE
    np.testing.assert_allclose(quick, whole, atol=0.02, rtol=0.002)


def test_the_descent_ends_where_finite_differences_find_no_slope(job):
    problem, shots = job.problem, replace(job.observe(np.arange(3)), rows=None)
    model, cosines = problem.model, np.zeros((3, len(problem.pool.variation.trend)))
    start = model.placed(problem.search(shots.ratio))
    modes, converged = block_fit.descend(problem.together.block, shots.ratio, shots.weight, cosines, start)
    assert converged.all()
    for x, ratio, weight in zip(modes.astype(float), shots.ratio, shots.weight, strict=True):
        jacobian = finite_difference(lambda each: model.state(each[None]).ratio[0], x) * weight[:, None]
        gradient = jacobian.T @ ((model.state(x[None]).ratio[0] - ratio) * weight) + x
        assert gradient @ np.linalg.solve(jacobian.T @ jacobian + np.eye(len(x)), gradient) < 0.05**2


def test_a_shots_mode_does_not_depend_on_the_others_in_its_block(job):
    shots = job.observe(np.arange(37))
    whole, part = (batched.solve(job.problem, each).modulation for each in (shots, shots[5:24:3]))
    np.testing.assert_array_equal(whole[5:24:3], part)


def test_large_jitter_and_masked_bins_stay_in_the_batch(job):
    shots = job.observe(np.arange(64))
    masked = np.random.default_rng(1).random(shots.weight.shape) < 0.01 * (np.arange(64) % 2)[:, None]
    assert (
        assert_like_exact(job, replace(shots, weight=shots.weight * ~masked, ratio=shots.ratio + 0.05 * masked)) < 0.05
    )


def test_pointing_is_in_the_batch_as_in_the_exact_solve(job):
    problem = job.problem
    given = problem.instrument, problem.prior, problem.mean_shot, problem.outputs.doubt
    pointing = PooledProblem(*given, replace(problem.pool, pointing_ps=0.03))
    shots = job.observe(np.arange(16))
    fast, slow = (pointing.reported(each.solve(pointing, shots)) for each in (batched, exact))
    np.testing.assert_allclose(fast.own**0.5, slow.own**0.5, rtol=0.05)
    np.testing.assert_allclose(fast.further["delay_std"], 0.03, rtol=0.1)


def test_dim_shots_get_their_own_widths(job):
    shots = job.observe(np.arange(16))
    assert assert_like_exact(job, replace(shots, weight=shots.weight * np.linspace(0.4, 1, 16)[:, None])) < 0.1


def test_shots_that_do_not_settle_get_their_own_hessians(job, monkeypatch):
    monkeypatch.setattr(block_fit, "ITERATIONS", 1)
    assert assert_like_exact(job, job.observe(np.arange(16))) < 0.1


@needs_bench
@pytest.mark.slow
def test_a_shot_that_still_creeps_along_its_delay_is_not_called_solved(tmp_path):
    """This shot's own part mimics a delay. Some draws of its noise leave a long, flat valley before the mode."""
    with closing(common.job_of(common.reconstruct(common.HARD / "wild" / "experiment.yaml", tmp_path))) as job:
        shots = job.observe(np.array([110]))[np.zeros(600, int)]
        noise = 0.3 * np.random.default_rng(0).standard_normal(shots.ratio.shape) / np.maximum(shots.weight, 1)
        shots = replace(shots, ratio=shots.ratio + noise.astype(shots.ratio.dtype))
        fast, slow = (job.inverter.laplace_columns(each.solve(job.problem, shots)) for each in (batched, exact))
    assert np.abs((fast["delay"] - slow["delay"]) / slow["delay_std"]).max() < 0.05


def test_the_quick_search_finds_a_stray(config):
    with closing(job_of(config)) as job:
        model, placing = job.problem.model, np.array([[1, -1.0], [1, 0.01], [0.9, 0.73]])
        found = job.problem.search.quickly(model.state(model.placed(placing)).ratio.astype("f4"))
    np.testing.assert_allclose(found[:, 1], placing[:, 1], atol=0.005)


@pytest.mark.parametrize("count", [1, 2, 37])
def test_the_quick_quantile_is_numpys(count):
    values = np.random.default_rng(count).standard_normal(count)
    for share in (0, 0.5, 0.9, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))


def test_an_aligned_sum_takes_out_the_delays():
    time, steps = np.arange(-40, 40.0), np.random.default_rng(3).normal(0, 4, 50)
    total = aligned_sum(np.exp(-(((time - steps[:, None]) / 3) ** 2)), steps)
    np.testing.assert_allclose(total / 50, np.exp(-((time / 3) ** 2)), atol=1e-3)


@pytest.mark.parametrize("sets", [1, 3, 40])
def test_sums_leave_out_shots_of_no_set(sets):
    rng, sums = np.random.default_rng(4), Sums(sets)
    member, values = np.r_[np.arange(sets), rng.integers(-1, sets, 200)], rng.standard_normal((200 + sets, 5))
    sums.add({"term": np.where(member[:, None] < 0, np.nan, values)}, member)
    np.testing.assert_allclose(sums.mean("term"), [values[member == each].mean(axis=0) for each in range(sets)])


def test_many_rows_in_single_precision_keep_their_mean():
    values, sums = (1 + 0.01 * np.random.default_rng(5).standard_normal((523, 9))).astype("f4"), Sums()
    sums.add({"term": values}, np.zeros(523, int))
    np.testing.assert_allclose(sums.mean("term")[0], values.mean(axis=0, dtype=float), rtol=5e-8)
