"""The rank test of which records jitter like the pulse, on made-up records whose truth is known."""

import numpy as np
import pytest

from thzinv_cli.inference.consistency.roles import further_pulse_jitter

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
