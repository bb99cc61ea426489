"""Pulses that only single shots have, against closed forms and the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ONE_OFF, draw
from scipy.stats import multivariate_normal, norm
from support import coverage, errors, invert

from thzinv_cli.inference.solvers.bursts import FACTORS, SPREAD, burst, sized
from thzinv_cli.simulate.experiment import write_experiment


def test_a_burst_is_a_squared_exponential_process_under_a_gaussian():
    time = np.linspace(-4, 4, 81)
    root, envelope = burst(time, 0.5, 0.3, 2.5, 40), np.exp(-0.5 * ((time - 0.5) / 0.75) ** 2)
    expected = np.outer(envelope, envelope) * np.exp(-0.5 * ((time[:, None] - time) / 0.3) ** 2)
    np.testing.assert_allclose(root @ root.T / (root[45] @ root[45]), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("amount", "mimicked", "least", "most"),
    [(0, False, 0, 0.3), (3, False, 2, 4), (0, True, 1, 3)],
    ids=["excluded", "present", "unseen"],
)
def test_a_further_part_gets_the_size_that_the_shot_allows(amount, mimicked, least, most):
    core, part = np.split(np.eye(12), [4], axis=1)
    known = 1e5 * part if mimicked else np.zeros((12, 1))
    root = sized([core, part], 30 * np.eye(12), known, 30 * amount * part.sum(axis=1))
    sizes = np.linalg.norm(root, axis=1)
    np.testing.assert_allclose(sizes[:4], 1)
    assert least < sizes[4:].min() <= sizes[4:].max() < most


def test_each_part_gets_its_posterior_variance_beside_those_before():
    rng = np.random.default_rng(0)
    parts, by_field = np.split(rng.standard_normal((15, 9)), 3, axis=1), rng.standard_normal((30, 15))
    known, data = 3 * rng.standard_normal((30, 5)), rng.standard_normal(30) + by_field @ parts[1].sum(axis=1)
    noise, expected = np.eye(30) + known @ known.T, parts[0] @ parts[0].T
    for part in parts[1:]:
        covariances = [noise + by_field @ (expected + each**2 * part @ part.T) @ by_field.T for each in FACTORS]
        likelihood = np.array([multivariate_normal(cov=each).pdf(data) for each in covariances])
        expected += np.average(FACTORS**2, weights=likelihood * norm.pdf(np.log(FACTORS), 0, SPREAD)) * part @ part.T
    root = sized(parts, by_field, known, data)
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("condition", ONE_OFF)
def test_the_bands_of_one_off_pulses_hold_their_tails_and_ringing(tmp_path, condition):
    experiment = draw(15503)[1]
    experiment = replace(experiment, **ONE_OFF[condition](experiment)[0])
    config, shots = write_experiment(experiment, tmp_path), list(experiment.extras)
    result = invert(config)
    error, std = errors(result, config)
    assert result.shots["unusual"][shots].mean() > 0.85
    assert coverage(error[shots], std[shots]) > 0.88
