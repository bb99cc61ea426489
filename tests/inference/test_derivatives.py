"""Every hand-written derivative against central differences."""

from contextlib import closing

import numpy as np
import pytest
from support import LEARNED, finite_difference, job_of

from thzinv_cli.inference.calibration.freedom import (
    Freedom,
    chirp_freedom,
    colour_freedom,
    phase_freedom,
    ripple_freedom,
)
from thzinv_cli.inference.calibration.scan_likelihood import ScanLikelihood
from thzinv_cli.inference.calibration.scan_model import Scan, ScanModel
from thzinv_cli.inference.instrument import assemble_instrument
from thzinv_cli.inference.model import Model
from thzinv_cli.inference.optimise import solve_one
from thzinv_cli.inference.pooled_model import PooledModel
from thzinv_cli.inference.priors.envelopes import Envelopes, band_centres, covariance
from thzinv_cli.inference.priors.evidence import Estimates, Evidence, Part
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior
from thzinv_cli.inference.pulse import Pulse
from thzinv_cli.inference.solvers.joint import joint_objective
from thzinv_cli.inference.solvers.sampling import Posterior


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def case(rng):
    model = Model.build(rng.normal(size=(4, 30, 12)), 0.02 * rng.normal(size=(12, 7)), 0.05 * rng.normal(size=(30, 3)))
    return model, rng.normal(size=10), 1 + 0.1 * rng.normal(size=30), rng.uniform(5, 20, 30)


def assert_gradient(function, point, tolerance=1e-6):
    expected = finite_difference(lambda x: np.squeeze(function(x)[0]), point, 1e-5)
    np.testing.assert_allclose(np.squeeze(function(point)[1]), expected, atol=tolerance * np.abs(expected).max())


def test_jacobian(case):
    model, x, *_ = case
    np.testing.assert_allclose(
        model.jacobian(x), finite_difference(lambda x: model.state(x[None]).ratio[0], x), atol=1e-8
    )


def test_likelihood(case):
    model, x, ratio, weight = case
    assert_gradient(lambda x: model.misfit(x[None], ratio, weight), x)


@pytest.mark.parametrize("k_over_middle", [0.7, 1.3])
def test_joint_posterior(case, k_over_middle):
    model, x, ratio, weight = case
    assert_gradient(lambda point: joint_objective(point, model, ScalePrior(), ratio, weight), np.r_[x, k_over_middle])


@pytest.mark.parametrize("scales_with_k", [False, True])
def test_posterior_with_k_summed_out(case, scales_with_k):
    model, x, ratio, weight = case
    prior = FieldPrior(model.basis, np.zeros(12), np.zeros((30, 0)), ScalePrior(), scales_with_k)
    assert_gradient(lambda x: Posterior(model, prior, ratio, weight)(x[None]), x)


def test_the_pooled_model_at_a_delay_of_many_steps(case, rng):
    plain, x, ratio, weight = case
    time, maps = 0.1 * np.arange(-20, 32), rng.normal(size=(4, 30, 12))
    pulse, jitter = Pulse(0.1 * np.exp(-(((time - 0.3) / 0.5) ** 2)), 0.1, 20), np.array([[0.2, 0.37]])
    model = PooledModel(plain.basis, maps @ plain.basis, plain.modes, maps, pulse, ratio, jitter, np.zeros((1, 12)))
    x = np.r_[1, 1, x]
    expected = 1.2 * 0.1 * np.exp(-(((time[20:32] - 0.67) / 0.5) ** 2)) + plain.modulation(x[2:])
    np.testing.assert_allclose(model.modulation(x), expected, atol=1e-7)
    slopes = finite_difference(lambda x: model.state(x[None]).ratio[0], x)
    np.testing.assert_allclose(model.jacobian(x), slopes, atol=1e-6)
    assert_gradient(lambda x: model.misfit(x[None], ratio, weight), x)


@pytest.mark.parametrize("waveform", [True, False])
def test_evidence_and_its_value(rng, waveform):
    envelopes = Envelopes.over(np.linspace(0, 2, 14), band_centres(1.5, 2), level=0.005)
    operator, data, roots = 200 * rng.normal(size=(30, 17)), 2 * rng.normal(size=(5, 30)), rng.normal(size=(2, 3, 2))
    parts = [Part(1e-5 * root @ root.T, 1.5, largest) for root, largest in zip(roots, (1e4, 2), strict=True)]
    evidence = Evidence(Estimates.of(operator.T @ operator, data @ operator), envelopes, parts).only(waveform=waveform)
    points = 0.3 * rng.normal(size=(2, evidence.size))
    assert_gradient(evidence, points[0])

    def directly(point):
        """From the Gaussian of the data themselves."""
        field, extra = operator[:, :14], operator[:, 14:]
        whole = np.eye(30) + waveform * field @ covariance(envelopes.kernels, envelopes.at(point[:-2])) @ field.T
        for part, size in zip(parts, np.exp(1.5 * point[-2:]), strict=True):
            whole += extra @ part.covariance @ extra.T / (size**-2 + part.largest**-2)
        return (np.sum(data.T * np.linalg.solve(whole, data.T)) + 5 * np.linalg.slogdet(whole)[1] + point @ point) / 2

    difference = evidence(points[0])[0] - evidence(points[1])[0]
    assert difference == pytest.approx(directly(points[0]) - directly(points[1]), abs=1e-3)
    assert np.abs(evidence(evidence.best().parameters)[1]).max() < 0.1


@pytest.fixture
def scan_point(prepared, rng):
    """A scan model with every kind of freedom, and a point that is special in no way."""
    instrument = job_of(prepared).problem.instrument
    bench, probe = instrument.bench, instrument.readout.tracks[0].probe
    smooth = [chirp_freedom(bench, probe), phase_freedom(bench, [0], 10), colour_freedom(bench, [0], probe, phase=True)]
    changes = Freedom.join([*smooth, ripple_freedom(bench, probe, 20)]).changes
    scan = Scan(np.linspace(-1, 1, 3), 1 + 0.1 * rng.normal(size=(3, len(instrument.readout.channel))), np.full(3, 4))
    model = ScanModel(instrument.readout, scan, bench, changes, tones=24, resolution_nm=0)
    x = 0.01 * rng.normal(size=model.slots.size)
    x[np.r_[model.slots.blur, model.slots.common_blur]] *= 0.01
    return instrument.readout, model, x


def test_scan_jacobian(scan_point, rng):
    _, model, x = scan_point
    slots, prediction = model.slots, model.predict(x)
    expected = finite_difference(lambda x: model.predict(x).ratio, x, 1e-5)
    for step in range(3):
        own = expected[step][:, np.r_[slots.waveform, slots.common_blur, slots.own(step)]]
        np.testing.assert_allclose(prediction.step_slopes(step), own, atol=1e-5)
    force = rng.normal(size=prediction.field.shape)
    np.testing.assert_allclose(
        prediction.pull_on_waveform(force), np.tensordot(force, expected)[slots.waveform], atol=1e-5
    )
    # The bench's derivatives are taken at each bin's centre.
    by_bench = expected[..., slots.bench]
    miss, size = (np.linalg.norm(each, axis=(0, 1)) for each in (prediction.bench_slopes() - by_bench, by_bench))
    assert np.all(miss[:3] < 0.01 * size[:3])
    assert np.all(miss[:-2] < 0.03 * size[:-2])
    assert np.all(miss[-2:] < 0.05 * size[-2:])  # The edges' shapes have a kink.


def test_the_slope_of_the_waveforms_volume(scan_point):
    readout, model, x = scan_point
    slots, here = model.slots, model.predict(x)
    likelihood = ScanLikelihood.of(readout, Scan(model.delays_ps, here.ratio, np.full(3, 4)))

    def precision(amounts):
        whole = likelihood.linearise(model.predict(np.r_[amounts, x[len(amounts) :]])).information
        return whole[np.ix_(slots.waveform, slots.waveform)] + 1e4 * np.eye(len(slots.waveform))

    expected = finite_difference(lambda amounts: np.linalg.slogdet(precision(amounts))[1] / 2, x[:12], 1e-3)
    found = likelihood.volume_slopes(here, likelihood.linearise(here), np.linalg.inv(precision(x[:12])))
    # It leaves out the bench's effect through the modulated field itself, which is of second order.
    assert np.linalg.norm(found[:12] - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_benchs_errors_reach_the_bands_as_they_would_move_the_solution(separate):
    with closing(job_of(separate, LEARNED)) as job:
        problem, shot = job.problem, job.observe(np.arange(1))
    instrument, bench = problem.instrument, problem.instrument.bench

    def solve(amounts):
        moved = bench.moved(bench.errors, amounts)
        maps = assemble_instrument(instrument.readout, moved, instrument.time_ps, resolution_nm=0.2).maps
        model = Model.build(maps, problem.model.basis, problem.model.modes)
        return model.modulation(solve_one(model, exact, shot.weight[0], start=start).x)

    # Noise-free data, so that only the bench's own effect is seen.
    start = problem.solve_exactly(shot).mode.x
    exact = problem.model.state(start[None]).ratio[0]
    waveform, outputs = solve(np.zeros(len(bench.errors))), problem.outputs
    moves = finite_difference(solve, np.zeros(len(bench.errors)), 1.0)
    expected, found = outputs.spread(outputs.of(moves).T), outputs.calibration(waveform[None])
    for ours, true in zip(found.parts[:3], expected.parts[:3], strict=True):
        assert np.linalg.norm(np.sqrt(ours[0]) - np.sqrt(true)) < 0.2 * np.linalg.norm(np.sqrt(true))
    np.testing.assert_allclose(np.sum(outputs.calibration_errors(waveform) ** 2, axis=0), found.variance[0], rtol=1e-6)


def test_the_shared_covariance_has_the_exact_one_as_its_first_order(separate, rng):
    with closing(job_of(separate, LEARNED)) as job:
        problem, model = job.problem, job.problem.model
    move, scale = rng.normal(size=model.size) * 0.3, rng.normal(size=len(problem.weight))

    def both(size):
        x, weight = problem.typical.mode.x + size[0] * move, problem.weight * (1 + size[0] * scale)
        jacobian = model.jacobian(x) * weight[:, None]
        exact = np.linalg.inv(jacobian.T @ jacobian + np.diag(model.precision(1 + size[0])))[: model.rank, : model.rank]
        shared = problem.laplace.spread(model.state(x[None]), weight[None], 1 + size)[0]
        return np.log([shared.variance[0], np.diag(model.basis @ exact @ model.basis.T)])

    shared, exact = finite_difference(both, np.zeros(1), 1e-3)[..., 0]
    np.testing.assert_allclose(shared, exact, atol=0.02 * np.abs(exact).max())
