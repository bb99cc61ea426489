"""The forward operator against analytic results, and against the simulator, which shares no code with it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from thzinv_cli.inference.instrument import time_grid
from thzinv_cli.inference.model import Model
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.dispersion import from_chirp_rate, from_table
from thzinv_cli.optics.encoding import encoding_maps, moments_needed, tone_analysis, tone_response
from thzinv_cli.optics.fourier import angular_frequency, transform_matrix
from thzinv_cli.optics.nulls import null_frequencies, transfer_function
from thzinv_cli.optics.probe import Probe
from thzinv_cli.simulate.bench import Arm, Bench, Setup
from thzinv_cli.simulate.waveforms import ringing

CARRIER = float(angular_frequency(800))


def gaussian_probe(width, alpha):
    wavelength = np.linspace(650, 1000, 3000)
    omega = angular_frequency(wavelength)
    counts = np.exp(-0.5 * ((omega - CARRIER) / width) ** 2) / wavelength**2
    return Probe(wavelength, counts, np.ones(3000, bool)), from_chirp_rate(CARRIER, alpha=alpha, given_at=CARRIER)


def response(frequency, alpha, coupling=1):
    """The small-signal response to cos(2πft) at the carrier of a very long probe."""
    probe, dispersion = gaussian_probe(2000, alpha)
    used = np.abs(probe.omega - CARRIER) < 3
    pixel = np.argmin(np.abs(probe.omega[used] - CARRIER))
    tones = tone_response(probe, dispersion, Bins(np.flatnonzero(used), used), spacing=2 * np.pi * frequency, tones=1)
    arrival = dispersion.delay(probe.omega[used][pixel])
    return (coupling * tones[0, pixel, ::2].sum()).real / np.cos(2 * np.pi * frequency * arrival)


def test_a_delayed_gaussian_has_the_analytic_spectrum():
    time, frequency = np.arange(-5, 5, 0.02), np.array([0, 0.4, 1.1])
    found = transform_matrix(time, frequency) @ np.exp(-(((time - 0.7) / 0.3) ** 2))
    expected = 0.3 * np.sqrt(np.pi) * np.exp(-((np.pi * frequency * 0.3) ** 2) + 2j * np.pi * frequency * 0.7)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("alpha", [12.5, -20])
def test_a_gaussian_spectrum_gives_the_analytic_chirped_pulse(alpha):
    probe, dispersion = gaussian_probe(50, alpha)
    time = np.linspace(-4, 4, 401)
    expected = np.exp(-(time**2) / (1 / 50**2 - 1j / alpha))
    field = probe.temporal_field(time, dispersion)
    np.testing.assert_allclose(field / field[200], expected, atol=0.02)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.floats(0.2, 3), st.floats(8, 40), st.sampled_from([-1, 1]), st.floats(-np.pi, np.pi))
def test_a_long_probe_has_the_analytic_transfer_function(frequency, alpha, sign, phase):
    expected = 2 * np.cos((2 * np.pi * frequency) ** 2 / (4 * sign * alpha) + phase)
    assert response(frequency, sign * alpha, np.exp(1j * phase)) == pytest.approx(expected, abs=0.02)
    assert transfer_function(frequency, sign * alpha, np.exp(1j * phase)) == pytest.approx(expected)


@pytest.mark.parametrize(("alpha", "null"), [(25, 2.00), (12.5, 1.41)])
def test_the_papers_nulls(alpha, null):
    assert brentq(response, 1, 2.3, args=(alpha,)) == pytest.approx(null, abs=0.006)
    assert null_frequencies(alpha, 1)[0] == pytest.approx(null, abs=0.006)


@pytest.mark.parametrize("alpha", [6, -15])
@pytest.mark.parametrize("degrees", [0, 45, -45, 90, 180])
def test_predicted_nulls_are_all_the_zeros(alpha, degrees):
    coupling = np.exp(1j * np.radians(degrees))
    nulls = null_frequencies(alpha, 4, coupling)
    frequency = np.arange(0.01, nulls[-1] + 0.05, 1e-4)
    crossings = frequency[:-1][np.diff(np.sign(transfer_function(frequency, alpha, coupling))) != 0]
    np.testing.assert_allclose(nulls, crossings, atol=2e-4)


def test_higher_orders_are_carried_to_the_carrier():
    dispersion = from_chirp_rate(CARRIER, alpha=15, tod_ps3=3e-5, fod_ps4=1e-7, given_at=CARRIER + 20)
    offset = np.array([-100, -20, 70.0])
    expected = offset / 30 + 3e-5 * offset**2 / 2 + 1e-7 * offset**3 / 6
    np.testing.assert_allclose(dispersion.delay(CARRIER + 20 + offset), expected - expected[1], atol=1e-10)


@pytest.mark.parametrize(
    ("setup", "tolerance"),
    [
        (Setup(), 0.003),
        (Setup(alpha=-30, lobes=0.4, pixels=600), 0.004),
        (Setup(alpha=8, arms=(Arm(gain=0.8, phase_deg=45),)), 0.003),
        (Setup(alpha=4, resolution_nm=0.6), 0.006),
    ],
)
def test_a_strong_pulse_matches_the_simulator(setup, tolerance):
    bench, arm = Bench(Setup(**vars(setup) | {"fluctuation": 0})), setup.arms[0]
    pulse, wavelength = ringing(), bench.wavelength_nm[0]
    blocked, lit = bench.light(np.outer([0, 0.4], pulse(bench.time_ps)), np.random.default_rng(0))[0]
    probe = Probe(wavelength, blocked, np.ones(len(blocked), bool))
    centre = float(angular_frequency(setup.centre_nm))
    dispersion, _ = from_table(centre, probe.omega, bench.group_delay_ps(wavelength), order=5)
    bins, time = Bins.along(dispersion.delay(probe.omega), 0.04, probe.bright), np.arange(-4, 9, 0.04)
    options = {"coupling": arm.gain * np.exp(1j * np.radians(arm.phase_deg))}

    def misfit(resolution_nm):
        moments = moments_needed([probe], dispersion, 0.04, resolution_nm)
        maps = encoding_maps(probe, dispersion, bins, time, resolution_nm=resolution_nm, moments=moments, **options)
        predicted = Model.build(maps, np.eye(len(time)), np.zeros((len(bins), 0))).state(0.4 * pulse(time)[None]).ratio
        return np.abs(predicted - bins.sum(lit) / bins.sum(blocked)).max()

    assert misfit(setup.resolution_nm) < tolerance
    if setup.resolution_nm > 0.5:
        assert misfit(0) > 10 * tolerance


@pytest.mark.parametrize(("frequency", "tolerance"), [(0, 1e-6), (0.7, 2e-3)])
def test_a_field_that_goes_on_beyond_the_grid_matches_the_simulator(frequency, tolerance):
    bench = Bench(Setup(alpha=40, fluctuation=0))
    fields = np.outer([0, 0.15], np.cos(2 * np.pi * frequency * bench.time_ps))
    (blocked, lit), wavelength = bench.light(fields, np.random.default_rng(0))[0], bench.wavelength_nm[0]
    probe = Probe(wavelength, blocked, np.ones(len(blocked), bool))
    dispersion, _ = from_table(float(angular_frequency(780)), probe.omega, bench.group_delay_ps(wavelength), order=5)
    bins, time = Bins.along(dispersion.delay(probe.omega), 0.02, probe.lit), time_grid([probe], dispersion, 0.02)
    maps = encoding_maps(probe, dispersion, bins, time, resolution_nm=bench.setup.resolution_nm)
    model = Model.build(maps, np.eye(len(time)), np.zeros((len(bins), 0)))
    error = model.state(0.15 * np.cos(2 * np.pi * frequency * time)[None]).ratio - bins.sum(lit) / bins.sum(blocked)
    assert np.sqrt(np.mean(error**2)) < tolerance


def test_a_constant_field_is_one_tone():
    analysis = tone_analysis(np.arange(-1, 2, 0.02))[1]
    np.testing.assert_allclose(analysis.sum(axis=1), np.eye(len(analysis))[len(analysis) // 2], atol=1e-12)
