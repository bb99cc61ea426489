"""The delay scan as a witness to the zero level: against analytic pulses, and whole runs against simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from cases import draw, stepped, unipolar_on_a_wandering_probe
from support import WITHOUT_SCAN, coverage, errors, ideal, invert, rms, summary

from thzinv_cli.inference.calibration.scan_pulse import SLOW_TONES
from thzinv_cli.inference.priors.likeness import Likeness
from thzinv_cli.inference.priors.slow_pulse import SlowPulse
from thzinv_cli.inference.scanned import ScanPulse, waves
from thzinv_cli.results.calibration_file import read_scan_pulse
from thzinv_cli.simulate.experiment import Experiment, write_experiment
from thzinv_cli.simulate.samples import filtered
from thzinv_cli.simulate.wander import Wandering
from thzinv_cli.simulate.waveforms import bipolar, multi_cycle, ringing

SPAN, FREQUENCIES = np.array([-6.0, 6.0]), 2 * np.pi / 14 * np.arange(1, 81)


def scanned(waveform, noise):
    """With white `noise` on the tones, and no constant."""
    time, rng = np.arange(-7, 7, 0.01), np.random.default_rng(0)
    tones = np.linalg.lstsq(waves(time, FREQUENCIES), waveform(time))[0].reshape(2, -1)
    tones += noise * rng.standard_normal(tones.shape)
    information = np.eye(2 * SLOW_TONES) / noise**2
    return ScanPulse(SPAN, FREQUENCIES, tones, information, information @ tones[:, :SLOW_TONES].ravel())


def gaussian(time, width):
    return np.exp(-0.5 * (time / width) ** 2) / width


def test_the_scale_and_delay_of_a_copy_are_found_under_any_drift():
    time = np.arange(-2, 2.5, 0.04)
    copy = -0.7 * ringing()(time - 0.613) + 0.3 + 0.1 * time - 0.05 * time**2
    pulse = scanned(ringing(), 1e-5)
    like = Likeness.of(pulse, copy, time)
    assert (like.scale, like.delay_ps) == pytest.approx((-0.7, 0.613), abs=0.005)
    assert like.share < 0.03
    assert Likeness.of(pulse, np.sin(9 * time), time).share > 0.5


def test_some_copy_of_the_scans_pulse_lies_near_any_delay():
    time, pulse = np.arange(-2, 2.5, 0.06), bipolar(0.3)
    copies = scanned(pulse, 1e-6).copies(time)
    for delay in (-1.513, 0.0, 0.777, 2.01):
        assert min(rms(copy - pulse(time - delay)) for copy in copies) < 0.06 * rms(pulse(time))


@pytest.mark.slow
def test_a_pulse_too_weak_to_be_found_in_any_shape_is_found_in_the_scans(tmp_path):
    scans = {"same": None, "other": multi_cycle(2.0, 5, 0)}
    configs = [ideal(tmp_path / name, k=0.005, scan_k=0.15, seed=2, scan_waveform=each) for name, each in scans.items()]
    assert coverage(*errors(invert(configs[0]), configs[0])) > 0.88
    invert(configs[1])
    assert [summary(each, "select-prior")["signal_found"] for each in configs] == [True, False]


@pytest.mark.parametrize("tails", [True, False])
def test_the_constant_that_the_tones_lack_is_put_back(tails):
    """A Gaussian stays one under the blur. Its mean over the period, 0.009, is not among the tones."""
    slow = SlowPulse.of(scanned(lambda t: 0.05 * gaussian(t, 0.5), 5e-5), tails=tails, rng=np.random.default_rng(0))
    error = slow.mean - 0.05 * gaussian(slow.time_ps, np.hypot(0.5, slow.blur_ps))
    assert abs(error.mean()) < 2 * np.sqrt(slow.covariance.mean()) < 0.009


def test_the_calibration_keeps_the_pulse_beyond_the_window(prepared):
    pulse, time = read_scan_pulse(prepared.parent / "results" / "calibration.h5"), np.arange(-4, 4, 0.02)
    like = Likeness.of(pulse, Experiment.k * ringing()(time), time)
    assert like.scale == pytest.approx(1, abs=0.1)
    assert like.share < 0.15


@pytest.mark.slow
def test_a_scan_of_another_pulse_has_no_say(tmp_path):
    configs = [ideal(tmp_path / name, scan_waveform=bipolar(0.4)) for name in ("asked", "unasked")]
    asked, unasked = invert(configs[0]), invert(configs[1], WITHOUT_SCAN)
    for name in ("modulation", "modulation_std"):
        np.testing.assert_array_equal(asked.shots[name], unasked.shots[name])


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "step"), [(17005, 0.03), (17063, 0.0)])
def test_the_scan_holds_a_level_that_the_shots_alone_miss(tmp_path, seed, step):
    """An oscillation that fills the window under a step of energy, and a unipolar pulse on a wandering probe."""
    experiment = draw(seed)[1]
    config = write_experiment(replace(experiment, **stepped(experiment, step)), tmp_path)
    alone, result = errors(invert(config, WITHOUT_SCAN), config), invert(config)
    assert rms(errors(result, config)[0]) < 0.6 * rms(alone[0])
    assert coverage(*errors(result, config)) > 0.9
    assert "prior.level_from_scan" in " ".join(result.verdict["assumed"])


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.03, 0.1])
def test_the_band_holds_a_lasting_field_that_the_scan_did_not_see(tmp_path, size):
    """It sets in with the pulse and stays, as an induced birefringence would."""
    config = ideal(
        tmp_path,
        waveform=lambda t: ringing()(t) + size * (1 + np.tanh(t / 0.3)) / 2,
        scan_waveform=ringing(),
        wandering=Wandering(1.0, 100),
    )
    assert coverage(*errors(invert(config), config)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("cut_thz", [0.02, 0.08])
def test_the_band_holds_a_pulse_that_has_lost_some_of_the_scans_slow_part(tmp_path, cut_thz):
    """An aperture changes its tails, but too little for the scan to be set aside."""
    waveform = filtered(ringing(), lambda f: 1j * f / (cut_thz + 1j * f))
    config = ideal(tmp_path, waveform=waveform, scan_waveform=ringing(), wandering=Wandering(1.0, 100))
    result = invert(config)
    assert "prior.level_from_scan" in " ".join(result.verdict["assumed"])
    assert coverage(*errors(result, config)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "loose"), [(19419, False), (19424, True)])
def test_a_level_that_the_records_hardly_fix_is_a_caution(tmp_path, seed, loose):
    """Both pulses are unipolar. The second is weak and fills its window."""
    experiment = draw(seed)[1]
    result = invert(write_experiment(replace(experiment, **unipolar_on_a_wandering_probe(experiment)), tmp_path))
    assert result.verdict["level"] == ("caution" if loose else "ok")
    assert ("hardly fix" in " ".join(each["text"] for each in result.verdict["reasons"])) == loose
