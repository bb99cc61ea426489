"""Balanced channels are matched by the probe's energy, whatever the pulse does."""

import numpy as np
import pytest

from thzinv_cli.inference.consistency.lags import energies_of, find_lags


@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize("scales", [np.tile([1, 0], 60), np.tile([1, -1], 60), np.linspace(1, 0, 120)])
def test_a_broad_pulse_that_varies_neither_makes_nor_hides_a_lag(scales, lag):
    rng, pulse = np.random.default_rng(0), 0.3 * np.exp(-(np.linspace(-1.5, 1.5, 90) ** 2))
    energy, modulation = 1 + 0.02 * rng.standard_normal((120, 1)), scales[:, None] * pulse
    first, other = (energy * (1 + sign * modulation) ** 2 + rng.normal(0, 0.005, modulation.shape) for sign in (1, -1))
    found = find_lags(np.arange(120), energies_of(first), energies_of(np.roll(other, lag, axis=0)))
    # A lag that sets in within the first few records is taken to hold from the start.
    assert set(found[:6]) <= {0, lag}
    assert (found[6:] == lag).all()


def noisy_energies(rng, count, lag=0):
    """Of two channels that share a jitter, each with a noise of 0.4 times that."""
    jitter = rng.standard_normal(count + lag)
    return [each + 0.4 * rng.standard_normal(count) for each in (jitter[lag:], jitter[:count])]


@pytest.mark.parametrize("count", [14, 20, 40])
def test_records_without_a_partner_at_the_ends_of_a_run_make_no_lag(count):
    rng = np.random.default_rng(count)
    found = [find_lags(np.arange(count), *noisy_energies(rng, count)) for _ in range(200)]
    tested = [each.any() for each in found if each is not None]
    assert len(tested) > 100
    assert sum(tested) <= 1


def test_a_lag_that_a_short_run_cannot_prove_is_seldom_taken_for_none():
    rng = np.random.default_rng(0)
    found = [find_lags(np.arange(14), *noisy_energies(rng, 14, lag=5)) for _ in range(200)]
    assert np.mean([each is not None and not each.any() for each in found]) < 0.2
