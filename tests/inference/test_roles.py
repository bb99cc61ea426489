"""Which records jitter like the pulse, and where a stack slips, on made-up records whose truth is known."""

import numpy as np
import pytest

from thzinv_cli.inference.consistency.roles import find_slips, further_pulse_jitter

PLACE = np.linspace(-1, 1, 64)
PULSE, MODES = 8 * np.sin(9 * PLACE) * np.exp(-8 * PLACE**2), 10 * np.vander(PLACE, 3).T


def records(rng, count, *, pulse=0.0, jitter=0.0, probe=1.0, noise=1.0, freedom=1000):
    """Each record's noise has a size of its own, as in Student's distribution with this `freedom`."""
    sizes = noise / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
    own = probe * rng.normal(size=(count, 3)) @ MODES + sizes * rng.normal(size=(count, len(PLACE)))
    return own + (pulse + jitter * rng.normal(size=(count, 1))) * PULSE


def test_a_jitter_as_small_as_the_noise_is_found_in_the_set_that_has_it():
    rng = np.random.default_rng(0)
    lit, blocked = records(rng, 200, pulse=1, jitter=1.3 / np.linalg.norm(PULSE)), records(rng, 200)
    assert further_pulse_jitter(lit, blocked) > 2 > -2 > further_pulse_jitter(blocked, lit)


@pytest.mark.parametrize(
    ("both", "blocked"), [({}, {}), ({"freedom": 3}, {}), ({}, {"probe": 3}), ({}, {"noise": 1.5})], ids=str
)
def test_heavy_tails_or_noisier_references_are_no_pulse(both, blocked):
    rng = np.random.default_rng(1)
    found = [
        further_pulse_jitter(records(rng, 100, **both, **blocked), records(rng, 60, pulse=1, **both)) for _ in range(60)
    ]
    assert np.mean(np.array(found) > 2) <= 0.05


def slips_in(rng, sigmas, *, lost_at=800):
    """Of 800 frames, every other one has the pulse. The first two of each four are used."""
    frames = np.flatnonzero(np.arange(800) % 4 < 2)
    lit = (frames + (frames >= lost_at)) % 2 == 0
    roles = np.array([1, 0, np.nan, np.nan])[(frames[:, None] + np.arange(4)) % 4]
    stack = records(rng, len(frames), probe=0) + sigmas * np.outer(lit, PULSE) / np.linalg.norm(PULSE)
    return frames, find_slips(stack, roles)


def test_noise_does_not_favour_a_slip_onto_frames_that_have_no_role():
    rng = np.random.default_rng(2)
    found = [slips_in(rng, 3.5)[1] for _ in range(10)]
    assert [np.count_nonzero(shifts) for shifts in found if shifts is not None] == [0] * 10


def test_a_lost_frame_is_found_among_frames_that_have_no_role():
    frames, shifts = slips_in(np.random.default_rng(3), 8, lost_at=400)
    # One lost frame and three look alike here.
    assert np.array_equal(shifts % 2, frames >= 400)
