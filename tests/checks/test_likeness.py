"""What is said of shots that change their sign, or are not copies of one waveform."""

import numpy as np
import pytest

from thzinv_cli.checks.likeness import check_kinds, check_signs
from thzinv_cli.findings import Caution
from thzinv_cli.simulate import waveforms

TIME = np.linspace(-4, 4, 200)
PULSE, OTHER = waveforms.bipolar(0.25)(TIME), waveforms.bipolar(0.25)(TIME - 2)


def test_two_kinds_of_shot_get_a_caution_with_the_size_of_their_difference():
    shots = np.array([PULSE, OTHER] * 30)
    (finding,) = check_kinds(shots, shots - (PULSE + OTHER) / 2).findings
    assert isinstance(finding, Caution)
    assert "differ by 71%" in finding


def test_a_small_change_and_large_random_parts_are_not_two_kinds():
    placed, rng = np.tile(PULSE, (60, 1)), np.random.default_rng(0)
    for own in (np.outer([0.2, -0.2] * 30, OTHER), rng.normal(0, 1, placed.shape), 0 * placed):
        assert not check_kinds(placed + own, own).findings


@pytest.mark.parametrize(("scales", "share"), [([1, -1] * 30, "50%"), ([1] * 45 + [-1] * 15, "25%")])
def test_the_share_of_the_opposite_sign_is_noted(scales, share):
    (finding,) = check_signs(np.array(scales)).findings
    assert f"opposite sign in {share}" in finding
    assert not isinstance(finding, Caution)


def test_the_noise_of_chopped_shots_is_no_change_of_sign():
    assert not check_signs(np.array([2, 0] * 30) + np.random.default_rng(0).normal(0, 0.1, 60)).findings
