"""Every hand-written derivative against central differences."""

from contextlib import closing

import numpy as np
import pytest
from support import finite_difference, job_of

from thzinv_cli.inference.calibration.scan_fit import Scan, ScanModel
from thzinv_cli.inference.model import Model
from thzinv_cli.inference.priors.envelopes import Envelopes, band_centres, band_kernels, covariance
from thzinv_cli.inference.priors.evidence import Evidence, Summary
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior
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


@pytest.mark.parametrize("drift_parameters", [0, 4])
def test_evidence_and_its_value(rng, drift_parameters):
    time, centres = np.linspace(0, 2, 14), band_centres(1.5, 2)
    operator, shots = 200 * rng.normal(size=(20, 14)), 2 * rng.normal(size=(5, 20))
    summary = Summary(operator, 5 * rng.normal(size=(20, 2)), shots.mean(axis=0), np.cov(shots.T), 5, 50)
    evidence = Evidence(summary, band_kernels(time, centres), Envelopes(time, centres, level=0.005))
    points = 0.3 * rng.normal(size=(2, evidence.envelopes.size + drift_parameters))
    assert_gradient(evidence, points[0])

    def directly(point):
        """From the joint Gaussian of all five shots."""
        envelopes, amplitudes = evidence.split(point)
        drift = summary.drift[:, : amplitudes.shape[1]]
        common, own = (
            operator @ covariance(evidence.kernels, each) @ operator.T + drift * size**2 @ drift.T
            for each, size in zip(envelopes, amplitudes, strict=True)
        )
        whole = np.kron(np.ones((5, 5)), common + np.eye(20) / 50) + np.kron(np.eye(5), own + np.eye(20))
        return (shots.ravel() @ np.linalg.solve(whole, shots.ravel()) + np.linalg.slogdet(whole)[1] + point @ point) / 2

    difference = evidence(points[0])[0] - evidence(points[1])[0]
    assert difference == pytest.approx(directly(points[0]) - directly(points[1]), abs=1e-3)


def test_scan_jacobian(prepared, rng):
    instrument = job_of(prepared).problem.instrument
    scan = Scan(np.linspace(-1, 1, 3), np.empty(0), np.empty(0))
    model = ScanModel(instrument.readout, scan, instrument.dispersion, top_thz=2, resolution_nm=0)
    curve, waveform, jitters, gains = np.split(np.arange(model.sizes[-1]), model.sizes[:-1])
    x = 0.01 * rng.normal(size=model.sizes[-1])
    expected, slopes = finite_difference(lambda x: model.predict(x)[0], x), model.predict(x)[1]
    for index in range(3):
        own = expected[index][:, np.r_[waveform, jitters[index], gains[index]]]
        np.testing.assert_allclose(slopes.at_delay(index), own, atol=1e-6)
    # The curve's derivative is taken at each bin's centre.
    assert np.linalg.norm(slopes.curve() - expected[..., curve]) < 0.01 * np.linalg.norm(expected[..., curve])


def test_the_shared_covariance_has_the_exact_one_as_its_first_order(prepared, rng):
    with closing(job_of(prepared)) as job:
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
