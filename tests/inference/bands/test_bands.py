"""Closed-form bands against Monte Carlo."""

import numpy as np
import pytest
from support import LEARNED, job_of

from thzinv_cli.inference.bands.spectral import spectral_bands
from thzinv_cli.inference.bands.spread import Spread, field_band, scale_summary
from thzinv_cli.inference.priors.field_prior import ScalePrior
from thzinv_cli.inference.solvers import batched

TAILS = [0.025, 0.975]


def worst_miss(band, expected):
    return np.max(np.abs(np.array(band[1:]) - expected) / np.ptp(expected, axis=0))


def assert_spectral_bands_match(centre, spread, draws, strong):
    amplitude, phase = ([part[strong] for part in band] for band in spectral_bands(centre, spread, 0.95))
    centre, draws = centre[strong], draws[:, strong]
    assert worst_miss(amplitude, np.quantile(np.abs(draws), TAILS, axis=0)) < 0.05
    assert worst_miss(phase, np.angle(centre) + np.quantile(np.angle(draws / centre), TAILS, axis=0)) < 0.05


def test_spectral_bands_hold_for_any_ellipse():
    rng = np.random.default_rng(0)
    narrow, turn = 10 ** rng.uniform(-1.5, 0, 150), np.exp(1j * rng.uniform(0, np.pi, 150))
    centre = 10 ** rng.uniform(0.5, 2.5, 150) * np.exp(1j * rng.uniform(-3, 3, 150))
    noise = turn * (rng.normal(size=(40_000, 1)) + 1j * narrow * rng.normal(size=(40_000, 1)))
    spread = Spread(None, noise.real.var(axis=0), noise.imag.var(axis=0), np.mean(noise.real * noise.imag, axis=0))
    assert_spectral_bands_match(centre, spread, centre + noise, np.ones(150, bool))


@pytest.mark.parametrize(("folder", "overrides"), [("prepared", ()), ("separate", (LEARNED,))])
def test_a_shots_spectral_bands_follow_its_full_covariance(request, folder, overrides):
    job, rng = job_of(request.getfixturevalue(folder), *overrides), np.random.default_rng(0)
    problem, shot = job.problem, job.observe(np.arange(1))
    job.close()
    solution = problem.solve_exactly(shot)
    draws = rng.multivariate_normal(solution.mode.x, np.linalg.inv(solution.mode.hessian), 40_000, method="cholesky")
    estimate = batched.solve(problem, shot)
    centre, spread = problem.outputs.spectrum(estimate.modulation[0]), Spread(*(p[0] for p in estimate.spread.parts))
    strong = np.abs(centre) > 3 * np.sqrt(spread.real + spread.imag)
    strong[0] = False
    assert strong.sum() > 15
    shared = problem.shared_errors(solution)
    waveforms = problem.model.modulation(draws) + rng.standard_normal((len(draws), len(shared))) @ shared
    assert_spectral_bands_match(centre, spread, problem.outputs.spectrum(waveforms), strong)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_in_the_noise_the_amplitude_may_be_zero_and_the_phase_is_unknown(dtype):
    centre = np.array([0, 1e-12, 0.5j, -1.5, 1]).astype(np.result_type(dtype, 1j))
    spread = Spread(None, np.ones(5, dtype), np.array([1, 1, 1, 1, 0], dtype), np.zeros(5, dtype))
    (_, lower, upper), (_, before, after) = spectral_bands(centre, spread, 0.95)
    assert (lower == 0).all()
    assert upper[0] == pytest.approx(np.sqrt(-2 * np.log(0.025)), rel=0.03)
    assert np.isfinite(upper).all()
    np.testing.assert_allclose(after - before, 2 * np.pi, rtol=1e-6)


def test_the_fields_band_includes_the_doubt_about_k():
    rng, prior = np.random.default_rng(0), ScalePrior()
    probability = prior.posterior(np.zeros((1, len(prior.grid))))
    k = rng.choice(prior.grid, (100_000, 1), p=probability[0])
    modulation = np.array([-0.15, -0.02, 0, 0.005, 0.01, 0.04, 0.15])
    band = field_band(modulation[None], np.full(7, 0.004), scale_summary(prior.grid, probability, 0.95), 0.95)
    expected = np.quantile((modulation + 0.004 * rng.normal(size=(100_000, 7))) / k, TAILS, axis=0)
    assert worst_miss([part[0] for part in band], expected) < 0.07


def test_k_is_integrated_out_correctly():
    rng, prior = np.random.default_rng(0), ScalePrior()
    strengths = 10 ** rng.uniform(-2, 3, 40)
    data = rng.normal(size=40) * np.sqrt(1.2**2 + 1 / strengths)
    variance = (prior.grid[:, None] / 0.15) ** 2 + 1 / strengths
    expected = prior.posterior(-0.5 * np.sum(data**2 / variance + np.log(variance), axis=1))
    np.testing.assert_allclose(
        prior.given_data(data * strengths / (strengths + 2), strengths, 2.0), expected, atol=1e-9
    )
