"""Averaging over a prior's parameters, against posteriors that are known."""

from itertools import islice

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import logsumexp, ndtr, softmax
from scipy.stats import norm

from thzinv_cli.inference.priors.averaging import explore, log_bayes_factor, walk
from thzinv_cli.inference.priors.envelopes import Envelopes, band_centres
from thzinv_cli.inference.priors.evidence import Estimates, Evidence, Part
from thzinv_cli.inference.priors.mixture import STRETCHES, Averaged, monte_carlo_error


def averaged(means, variance):
    return Averaged(np.reshape(means, (-1, 1)), np.array([[variance]]), np.zeros(1), np.zeros(1))


def test_averaging_draws_from_a_known_posterior():
    class Gaussian:
        def __call__(self, x):
            return 0.5 * x @ precision @ x, precision @ x

        def curvature(self, _):
            return np.diag(np.diag(precision))

    precision = np.array([[4.0, 1.5], [1.5, 1.0]])
    draws = explore(Gaussian(), np.ones(2), 3000, np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(precision), rtol=0.15)


def test_the_bayes_factor_of_two_gaussians():
    rng = np.random.default_rng(0)
    ratios = [x**2 / 2 - (x - 1) ** 2 / 8 for x in (rng.normal(size=4000), 1 + 2 * rng.normal(size=4000))]
    assert log_bayes_factor(*ratios) == pytest.approx(np.log(2), abs=0.05)


def test_jumps_weigh_two_modes_that_no_trajectory_joins():
    modes, weights = np.array([[0.0, 0.0], [14.0, 3.0]]), np.array([0.7, 0.3])

    class TwoModes:
        def __call__(self, x):
            logs = np.log(weights) - 0.5 * np.sum((x - modes) ** 2, axis=1)
            return -logsumexp(logs), x - softmax(logs) @ modes

        def curvature(self, _):
            return np.eye(2)

    def share(others):
        draws = islice(walk(TwoModes(), modes[0], 48, np.random.default_rng(0), others), 600)
        return np.mean([each[0] > 7 for each in draws])

    assert share([modes[1]]) == pytest.approx(0.3, abs=0.04)
    assert share([]) == 0


@pytest.mark.parametrize("chance", [0.06, 0.12, 0.19])
def test_the_band_of_a_mixture_holds_a_rare_second_mode(chance):
    whole = Averaged.mixed([averaged(0, 1), averaged(20, 1)], [1 - chance, chance], np.ones(1))
    low, high = norm.interval(0.95, whole.means[0, 0], np.sqrt(whole.doubt[0, 0]))
    held = (1 - chance) * (ndtr(high) - ndtr(low)) + chance * (ndtr(high - 20) - ndtr(low - 20))
    assert whole.means[0, 0] == pytest.approx(20 * chance)
    assert held == pytest.approx(0.95)


def test_two_even_modes_keep_their_variance():
    assert Averaged.mixed([averaged(-3, 1), averaged(3, 1)], [0.5, 0.5], np.ones(1)).doubt[0, 0] == pytest.approx(10)


def test_the_monte_carlo_error_of_independent_draws():
    rng = np.random.default_rng(0)
    draws = Averaged(rng.normal(size=(100, 2000)), np.empty(0), np.empty(0), np.empty(0))
    assert np.mean(monte_carlo_error([draws], np.ones((STRETCHES, 1))) ** 2) == pytest.approx(1 / 100, rel=0.05)


@pytest.mark.parametrize("start", [0.0, 1.3])
def test_a_size_is_centred_on_its_posterior_from_either_mode(start):
    draws = 1.15 * np.random.default_rng(0).normal(size=(40, 3))
    parts = [Part(np.diag([0.002, 0.002, 0]), 2.0), Part(np.diag([0, 0.01, 0.01]), 1.0)]
    evidence = Evidence(Estimates(draws, np.eye(3) + 0.1), Envelopes.none(), parts)

    def moment(power):
        def density(z):
            return np.exp(evidence(np.array([0, 0.5]))[0] - evidence(np.array([z, 0.5]))[0])

        return quad(lambda z: z**power * density(z), -4, 4)[0]

    np.testing.assert_allclose(evidence.centred(np.array([start, 0.5]), 1), [moment(1) / moment(0), 0.5], atol=1e-3)


def test_the_curvature_is_never_under_the_priors():
    """As in a scan: the fast part is measured very well, and the slow part hardly at all."""
    time = np.linspace(-3, 3, 60)
    slow, envelopes = np.vander(time / 3, 8), Envelopes.over(time, band_centres(2.5, 6), level=0.01)
    noise = np.pad(slow @ slow.T, (0, 1)) + 1e-12 * np.eye(61)
    evidence = Evidence(Estimates(np.zeros((1, 61)), noise), envelopes, [Part(np.eye(1), 1.0)])
    points = 2 * np.random.default_rng(0).standard_normal((20, evidence.size))
    assert min(np.linalg.eigvalsh(evidence.curvature(each))[0] for each in points) == pytest.approx(1)
