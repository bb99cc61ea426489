"""What a probe that has changed does beyond multiplying the record, against the simulator's noiseless light."""

from dataclasses import replace

import numpy as np
import pytest
from support import PREPARE, SMALL, coverage, errors, ideal, invert, rms, small

from thzinv_cli.inference.instrument import build_instrument
from thzinv_cli.inference.probe.movement import after_a_drift, second_order, shifts_ps
from thzinv_cli.inference.probe.sidebands import Sidebands, light_of
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.results.calibration_file import read_bench
from thzinv_cli.results.stage_files import read_fluctuations
from thzinv_cli.simulate.bench import Arm, Bench, Setup
from thzinv_cli.simulate.wander import Wandering
from thzinv_cli.simulate.waveforms import multi_cycle
from thzinv_cli.stages import api

LOBED = Setup(**SMALL, lobes=0.5, fluctuation=0)


@pytest.fixture(scope="module")
def instrument(tmp_path_factory):
    config = ideal(tmp_path_factory.mktemp("lobed"), {"lobes": 0.5}, shots=4)
    for stage in PREPARE[:2]:
        api.run(config, stage)
    results = config.parent / "results"
    fluctuations, bench = read_fluctuations(results / "pca.h5"), read_bench(results / "calibration.h5", 1)
    return build_instrument(fluctuations, bench, step_ps=0.03, resolution_nm=0.2)


def binned(instrument, shift_nm, waveform=np.zeros_like):
    bench = Bench(replace(LOBED, shift_nm=shift_nm))
    return instrument.readout.bins[0].sum(bench.light(waveform(bench.time_ps)[None], np.random.default_rng(0))[0][0])


def power(instrument, waveform):
    fields = instrument.maps @ waveform
    return 1 + 2 * fields[0] + np.sum(fields**2, axis=0)


def test_moving_lobes_change_the_signal_as_the_sidebands_say(instrument):
    def pulse(time):
        return 0.1 * multi_cycle(1.5, 3, 0)(time)

    before, after = (binned(instrument, shift, pulse) / binned(instrument, shift) for shift in (0, 0.4))
    level, true = binned(instrument, 0.4) / binned(instrument, 0), after / before - 1
    assert rms(true) > 0.03 * rms(before - 1)
    carrier_nm = angular_frequency(np.array([instrument.dispersion.carrier]))
    waveform = pulse(instrument.time_ps + Bench(LOBED).group_delay_ps(carrier_nm))
    first_order = Sidebands(instrument, waveform).effect(np.log(level)[:, None])[:, 0]
    exact = power(instrument.lit_by(light_of(instrument, level)), waveform) / power(instrument, waveform) - 1
    assert rms(first_order - true) < 0.2 * rms(true)
    assert rms(exact - true) < 0.1 * rms(true)


def test_a_change_of_energy_has_no_sidebands(instrument):
    sidebands = Sidebands(instrument, 0.1 * multi_cycle(1.5, 3, 0)(instrument.time_ps))
    np.testing.assert_allclose(sidebands.effect(np.ones((len(instrument.readout.channel), 1))), 0, atol=1e-6)


def test_a_shift_is_measured_in_group_delay(instrument):
    change = binned(instrument, 0.1) / binned(instrument, 0) - 1
    true = np.diff(Bench(LOBED).group_delay_ps(np.array([780, 780.1])))
    np.testing.assert_allclose(shifts_ps(instrument.readout, change[:, None]), true, rtol=0.15)


def test_second_order_shapes_hold_what_the_modes_miss_of_a_large_shift(instrument):
    readout = instrument.readout
    weight, change = readout.reference_variance**-0.5, binned(instrument, 0.8) / binned(instrument, 0) - 1
    modes = np.column_stack([np.ones_like(change), binned(instrument, 0.07) - binned(instrument, -0.07)])
    modes[:, 1] /= binned(instrument, 0)

    def missed(shapes):
        return np.sqrt(np.linalg.lstsq(shapes * weight[:, None], change * weight)[1].item())

    assert missed(np.hstack([modes, second_order(readout, readout.modes)])) < 0.3 * missed(modes)


def test_a_probe_that_has_moved_jitters_about_its_new_place(instrument):
    mean = binned(instrument, 0)
    before, after = ((binned(instrument, at + 0.07) - binned(instrument, at - 0.07)) / mean for at in (0, 0.5))
    found = after_a_drift(instrument.readout, before[:, None], binned(instrument, 0.5) / mean)[:, 0]
    assert rms(found - after) < 0.3 * rms(before - after)


@pytest.mark.slow
def test_balanced_channels_stay_right_when_lobes_wander(tmp_path):
    """A model in which the probe only multiplies the record is off by 3.4 % of the peak here, and covers 0.81."""
    setup, slow = {"lobes": 0.5, "arms": (Arm(), Arm(gain=-1))}, Wandering(size=2, memory=300, pause=600)
    config = small(tmp_path, setup, waveform=multi_cycle(1.3, 3, 0), wandering=slow, seed=4)
    error, std = errors(invert(config), config)
    assert rms(error) < 0.02 * 0.15
    assert coverage(error, std) > 0.9
