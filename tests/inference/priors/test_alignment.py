"""Rough waveforms are placed by their true delays and scales, and neither is taken for the other."""

import numpy as np
import pytest

from thzinv_cli.inference.priors.alignment import align, placed_at, wide_scales
from thzinv_cli.simulate import waveforms

STEP_PS = 0.04
TIME = STEP_PS * np.arange(-100, 100)
SHAPES = [waveforms.bipolar(0.25), waveforms.multi_cycle(2, 2, 0)]


def shots(shape, scales, delays_ps=0.0):
    pulses = np.array(scales)[:, None] * shape(TIME - np.reshape(delays_ps, (-1, 1)))
    return pulses + np.random.default_rng(0).normal(0, 0.01, pulses.shape)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scales", [[1] * 60, [1, -1] * 30, [-1] * 45 + [1] * 15])
def test_delays_are_found_whatever_the_signs(shape, scales):
    delays = np.random.default_rng(1).normal(0, 0.3, 60)
    assert np.ptp(STEP_PS * align(shots(shape, scales, delays)) - delays) < 0.01


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scales", [[1], [1] * 60, [1, -1] * 30, [1, 0] * 30, np.linspace(1, -1, 60)])
def test_a_sign_or_a_chopper_is_no_delay(shape, scales):
    assert not align(shots(shape, scales)).any()


@pytest.mark.parametrize("shape", SHAPES)
def test_shots_without_the_pulse_get_no_delay_and_weak_ones_keep_theirs(shape):
    scales, delays = np.tile([1, 0, 1, 0.2], 15), np.random.default_rng(1).normal(0, 0.3, 60)
    found = STEP_PS * align(shots(shape, scales, delays))
    assert not found[scales == 0].any()
    assert np.ptp((found - delays)[scales > 0]) < 0.03


def test_shots_that_are_delayed_are_placed_at_their_scales_too():
    scales, delays = np.linspace(0.7, 1.3, 60), np.random.default_rng(1).normal(0, 0.3, 60)
    placing = placed_at(shots(SHAPES[0], scales, delays), delays / STEP_PS, STEP_PS)
    np.testing.assert_allclose(placing, np.column_stack([scales, delays - delays.mean()]), atol=0.02)


def test_scales_that_cancel_beside_another_shape_are_not_divided_by_their_mean():
    delays = np.random.default_rng(1).normal(0, 0.1, 60)
    rough = shots(SHAPES[0], [1, -1] * 30, delays) + shots(SHAPES[0], [0.8] * 60, delays + 2.5)
    assert (placed_at(rough, delays / STEP_PS, STEP_PS)[:, 0] == 1).all()


@pytest.mark.parametrize(("scales", "size"), [([1, 1, -1] * 20, 1), ([1, 0, 0, 0] * 15, 0.25), ([-2, 0] * 30, -1)])
def test_wide_scales_have_a_mean_size_of_one_and_a_positive_mean(scales, size):
    np.testing.assert_allclose(wide_scales(shots(SHAPES[0], scales)), np.divide(scales, size), rtol=0.02, atol=0.04)


def test_ordinary_jitter_and_two_unlike_pulses_are_not_wide_scales():
    assert wide_scales(shots(SHAPES[0], np.linspace(0.7, 1.3, 60))) is None
    assert wide_scales(shots(SHAPES[0], [1, 0] * 30) + shots(waveforms.unipolar(0.3), [0, 0.8] * 30, 2)) is None
