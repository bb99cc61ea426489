"""A pulse that changes its sign is told from one that only jitters."""

import numpy as np
import pytest

from thzinv_cli.checks.polarity import check_polarity
from thzinv_cli.simulate import waveforms

TIME = np.linspace(-4, 4, 200)


def shots(shape, scales, jitter_ps):
    rng = np.random.default_rng(0)
    pulses = np.array([scale * shape(TIME - rng.normal(0, jitter_ps)) for scale in scales])
    return pulses + rng.normal(0, 0.01, pulses.shape)


@pytest.mark.parametrize(("scales", "share"), [([1, -1] * 30, "50%"), ([-1] * 45 + [1] * 15, "25%")])
def test_the_share_of_the_rarer_sign_is_named(scales, share):
    (finding,) = check_polarity(shots(waveforms.bipolar(0.25), scales, 0.02)).findings
    assert f"opposite sign in {share}" in finding


@pytest.mark.parametrize("shape", [waveforms.bipolar(0.25), waveforms.multi_cycle(2, 6, 0)])
@pytest.mark.parametrize(("scales", "jitter_ps"), [([1], 0), ([1] * 60, 0.3), ([1] * 6, 0.3), ([1, 0] * 30, 0.02)])
def test_jitter_and_a_chopper_are_no_change_of_sign(shape, scales, jitter_ps):
    assert not check_polarity(shots(shape, scales, jitter_ps)).findings
