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
