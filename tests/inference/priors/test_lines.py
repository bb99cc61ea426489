"""The room for a line goes where a line is seen, or where one could hide."""

import numpy as np
import pytest

from thzinv_cli.inference.priors.evidence import Estimates, Evidence
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.lines import room_for_a_line

GRID, USUAL, NOISE = Grid.over(np.arange(0, 8, 0.04), 3.0), 1e-3, 1e-4
LAG = GRID.time_ps[:, None] - GRID.time_ps
WHITE = NOISE**2 * np.eye(len(LAG))


def rms_and_frequency(signal, noise):
    draws = signal + np.random.default_rng(0).multivariate_normal(np.zeros(len(LAG)), noise, 1)
    room = room_for_a_line(Evidence(Estimates(draws, noise), GRID.envelopes(USUAL), []), 0 * noise, GRID, USUAL)
    tried = np.arange(0, 4, 0.02)
    power = [np.sum(room * np.cos(2 * np.pi * frequency * LAG)) for frequency in tried]
    return np.sqrt(np.diag(room).mean()), tried[np.argmax(power)]


@pytest.mark.parametrize("frequency", [0.7, 2.2])
def test_a_line_that_is_seen_gets_its_size(frequency):
    size, found = rms_and_frequency(3e-3 * np.sqrt(2) * np.cos(2 * np.pi * frequency * GRID.time_ps), WHITE)
    assert size == pytest.approx(3e-3, rel=0.5)
    assert found == pytest.approx(frequency, rel=0.06)


def test_a_blind_band_keeps_the_room_that_quiet_ones_lose():
    blind = 0.01**2 * np.cos(2 * np.pi * 1.5 * LAG) * np.exp(-0.5 * (LAG / 1.5) ** 2)
    size, found = rms_and_frequency(0, WHITE + blind)
    assert size > 0.7 * USUAL
    assert found == pytest.approx(1.5, rel=0.1)
    assert rms_and_frequency(0, WHITE)[0] < 0.3 * USUAL


def test_a_line_that_the_pulse_sets_ringing_has_no_room_before_it():
    evidence = Evidence(Estimates(np.zeros((1, len(LAG))), np.eye(len(LAG))), GRID.envelopes(USUAL), [])
    always, after = (np.diag(room_for_a_line(evidence, 0 * LAG, GRID, USUAL, start)) for start in (-np.inf, 4.0))
    assert np.all(after[GRID.time_ps < 2.5] < 0.01 * always[GRID.time_ps < 2.5])
    np.testing.assert_allclose(after[GRID.time_ps > 6], always[GRID.time_ps > 6], rtol=0.05)
