"""What may differ between the references and the shots of a steady probe, on simulated runs."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from cases import draw
from support import PREPARE, coverage, errors, ideal, invert, rms, slow, summary

from thzinv_cli.simulate.bench import Arm
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.simulate.flaws import ArmFlaws
from thzinv_cli.simulate.wander import Wandering

RESTLESS = {"wandering": Wandering(more_jitter=np.sqrt(8))}
FRINGED = {"arms": (Arm(flaws=ArmFlaws(fringes=0.05)),)}
MONITORED = {"arms": (Arm(), Arm(gain=0))}
BALANCED = {"arms": (Arm(), Arm(gain=-1))}


def learned(config):
    return [summary(config, stage) for stage in PREPARE][-1]


@pytest.mark.parametrize(
    ("setup", "changes"),
    [
        ({"photoelectrons": 1500}, {"dark_drift": 5}),
        ({}, {"spectrum_drift": 0.01}),
        slow(FRINGED, {"fringe_drift_rad": 0.3}),
        slow({}, RESTLESS),
        slow(BALANCED, {"arm_drift_nm": 0.1}),
    ],
    ids=["the dark level", "the spectrum", "fringes", "more jitter", "one spectrometer"],
)
def test_a_change_since_the_references_is_no_signal(tmp_path, setup, changes):
    assert not learned(ideal(tmp_path, setup, k=0, scan_k=0.15, shots=120, **changes))["signal_found"]


@pytest.mark.slow
def test_a_risen_dark_level_costs_a_pulse_little(tmp_path):
    steady, risen = (ideal(tmp_path / str(by), {"photoelectrons": 1500}, dark_drift=by) for by in (0, 8))
    (usual, _), (error, std) = (errors(invert(each), each) for each in (steady, risen))
    assert rms(error) < 1.3 * rms(usual)
    assert coverage(error, std) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("setup", [{}, MONITORED], ids=["by the scan", "by a monitor"])
def test_a_smooth_change_of_the_spectrum_is_told_from_the_pulse(tmp_path, setup):
    """Taken for field, it would be an error of half its size."""
    configs = [ideal(tmp_path / str(seed), setup, spectrum_drift=0.01, seed=seed) for seed in range(3)]
    found = [errors(invert(each), each) for each in configs]
    assert np.mean([coverage(*each) for each in found]) > 0.9
    assert np.mean([rms(error) for error, _ in found]) < 0.003


@pytest.mark.slow
def test_a_smooth_change_of_the_spectrum_is_not_taken_for_a_second_channels_coupling(tmp_path):
    """Balanced channels, of which only the first was scanned, and a broad pulse."""
    config = write_experiment(replace(draw(18314)[1], wandering=Wandering(), spectrum_drift=0.01), tmp_path)
    assert coverage(*errors(invert(config), config)) > 0.9


@pytest.mark.slow
def test_one_of_two_channels_may_change_on_its_own(tmp_path):
    """The error is one slope for the whole run, so it takes several runs to judge the band."""
    configs = [ideal(tmp_path / str(seed), BALANCED, arm_drift=0.03, arm_drift_nm=0.1, seed=seed) for seed in range(3)]
    assert np.mean([coverage(*errors(invert(each), each)) for each in configs]) > 0.9


@pytest.mark.slow
def test_more_jitter_in_the_shots_is_measured_and_covered(tmp_path):
    config = ideal(tmp_path, {"lobes": 0.5}, shots=120, **RESTLESS)
    assert coverage(*errors(invert(config), config)) > 0.9
    (note,) = (each for each in summary(config, "select-prior")["warnings"] if "times as much" in each)
    assert float(note.split()[3]) == pytest.approx(3, rel=0.2)


@pytest.mark.slow
def test_a_pulse_that_varies_much_is_not_taken_for_a_restless_probe(tmp_path):
    found = learned(ideal(tmp_path, shots=120, amplitude_jitter=0.3, jitter_ps=0.1))
    assert found["signal_found"]
    assert not any("times as much" in each for each in found["warnings"])


@pytest.mark.slow
def test_more_noise_in_the_shots_is_not_taken_for_a_faster_pulse(tmp_path):
    usual, noisy = (ideal(tmp_path / name, {"pixels": 1024}) for name in ("usual", "noisy"))
    with h5py.File(noisy.parent / "run.h5", "r+") as file:
        shots = file["shots"][:]
        file["shots"][...] = np.rint(np.random.default_rng(0).normal(shots, 1.3 * np.sqrt(2 * np.abs(shots - 375.0))))
    assert learned(noisy)["time_step_ps"] == learned(usual)["time_step_ps"]
