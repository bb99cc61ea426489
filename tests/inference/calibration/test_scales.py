"""The evidence's scales against brute-force integration."""

import numpy as np
import pytest

from thzinv_cli.inference.calibration.scales import Group, cost_of_scales, infer, towards_zero


def integrated(measured, noise, low, high):
    """The mean and variance of unknowns that were each `measured` once, under one log-uniform scale."""
    scales = np.geomspace(low, high, 4000)[:, None]
    total = scales**2 + noise**2
    weights = np.exp(-0.5 * np.sum(measured**2 / total + np.log(total), axis=1))
    weights, means = weights / weights.sum(), measured * scales**2 / total
    mean = weights @ means
    return mean, weights @ (scales**2 * noise**2 / total + (means - mean) ** 2)


@pytest.mark.parametrize("size", [0, 0.7, 3])
def test_a_group_is_left_as_uncertain_as_with_its_scale_integrated_out(size):
    rng = np.random.default_rng(1)
    measured = size * rng.normal(size=12) + rng.normal(size=12)
    belief = infer(np.eye(12), measured, np.ones(12), [Group(np.arange(12), 0.01, 30)])
    mean, variance = integrated(measured, 1, 0.01, 30)
    assert np.trace(belief.covariance) == pytest.approx(variance.sum(), rel=0.03)
    assert np.sqrt(np.mean((belief.mean - mean) ** 2 / variance)) < 0.25


@pytest.mark.parametrize(("size", "scale"), [(0, 0.05), (0, 4.0), (3, 2.0)])
def test_the_cost_of_a_scale_completes_the_evidence(size, scale):
    measured = np.hypot(size, 1) * np.random.default_rng(1).normal(size=12)

    def evidence(scales):
        return np.exp(-0.5 * np.sum(measured**2 / (scales**2 + 1) + np.log(scales**2 + 1), axis=-1))

    cost = cost_of_scales(infer(np.eye(12), measured, np.full(12, scale)), [Group(np.arange(12), 0.01, 30)])
    whole = evidence(np.geomspace(0.01, 30, 4000)[:, None]).mean()
    assert cost == pytest.approx(np.log(evidence(scale) / whole), abs=0.02)


@pytest.mark.parametrize("measured", [0.3, 2.0, 6.0])
def test_a_phase_falls_back_to_zero_but_its_error_does_not(measured):
    wide = infer(np.eye(1), np.array([measured]), np.array([30.0]))
    mean, covariance = towards_zero(wide, 0, 0.1)
    assert mean[0] == pytest.approx(integrated(np.array([measured]), 1, 0.1, 30)[0][0], abs=0.02)
    assert covariance[0, 0] == pytest.approx(1 + (measured - mean[0]) ** 2, rel=0.02)
