"""What changes through a long simulated run on a wandering probe, and what only seems to."""

from dataclasses import replace

import numpy as np
import pytest
from cases import draw
from support import coverage, errors, invert

from thzinv_cli.simulate import waveforms
from thzinv_cli.simulate.experiment import Grouping, write_experiment
from thzinv_cli.simulate.wander import Wandering

pytestmark = pytest.mark.slow


def run_of(folder, experiment):
    """The result, its errors and their standard deviations."""
    config = write_experiment(experiment, folder)
    result = invert(config)
    return result, *errors(result, config)


def test_a_change_that_sets_in_late_is_not_given_to_the_probe(tmp_path):
    burst, late = waveforms.multi_cycle(1.46, 2, 1.3), range(1700, 2000)
    extras = dict.fromkeys(late, lambda t: 0.1 * burst(t - 0.5))
    result, error, _ = run_of(tmp_path, replace(draw(16003)[1], shots=2000, grouping=None, extras=extras))
    found = result.shots["modulation"][:, result.trusted]
    ours, true = (each[late].mean(axis=0) - each[: late.start].mean(axis=0) for each in (found, found - error))
    assert 0.6 < ours @ true / (true @ true) < 1.1


def test_the_measured_wander_of_the_probe_is_not_taken_for_a_change_of_the_pulse(tmp_path):
    experiment = draw(16122)[1]
    flaws, wandering = replace(experiment.setup.flaws, pointing_px=0), Wandering(0.727, 38, pause=154)
    setup = replace(experiment.setup, arms=experiment.setup.arms[:1], flaws=flaws)
    result, error, _ = run_of(tmp_path, replace(experiment, setup=setup, shots=600, grouping=None, wandering=wandering))
    assert coverage(error - error.mean(axis=0), result.shots["modulation_own_std"][:, result.trusted]) > 0.85


class AtRandom(Grouping):
    def of(self, shots, count):
        rng = np.random.default_rng([16022, 6])
        return (rng.random(3 + count)[3:] < 0.5).astype(int)[shots]


def test_learning_goes_on_while_the_waveform_has_the_wrong_size(tmp_path):
    experiment, burst = draw(16022)[1], waveforms.multi_cycle(0.567, 2, 3.53)
    pulse = experiment.waveform
    pump = AtRandom([lambda t: 0 * t, lambda t: 0.9457 * pulse(t - 0.02) - pulse(t) + 0.0362 * burst(t - 0.5)])
    result = run_of(tmp_path, replace(experiment, shots=2000, grouping=pump))[0]
    assert result.summary["unusual"] < 20
    assert result.shots["scale"].mean() == pytest.approx(1, abs=0.005)
