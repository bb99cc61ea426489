"""The extraction on traces without noise, against formulas of the simulator's own, textbooks and another package."""

from dataclasses import replace

import numpy as np
import pytest
from io_samples import opened, shared, write_run
from thzpy.timedomain import common_window
from thzpy.transferfunctions import uniform_slab

from thzinv_cli.config.reader import load_config
from thzinv_cli.errors import InputError
from thzinv_cli.materials.crystal import MATERIALS, Crystal
from thzinv_cli.materials.quantities import Sample, quantities
from thzinv_cli.materials.slab import echo_of
from thzinv_cli.materials.traces import Trace
from thzinv_cli.materials.transmission import Spectrometer, frequencies
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.simulate.samples import Film, Plasma, Slab, filtered
from thzinv_cli.simulate.waveforms import bipolar
from thzinv_cli.sources.crystal import detection_of

TIME, PULSE = np.arange(-2, 7, 0.04), bipolar(0.2)


def trace(time, values, shared=()):
    noise = 1e-4 * np.abs(values).max() * np.eye(len(time))
    return Trace(time, np.ones(len(time), bool), values, np.reshape(shared, (-1, len(time))), noise)


def compared(reference, sample, **known):
    frequency = frequencies(reference, sample)
    found = quantities(
        Spectrometer(reference, sample.time_ps, frequency)(sample, reference.own[:0]), Sample(**known), 0.95
    )
    return frequency, found, (frequency > 0.4) & (frequency < 2)


def through(sample, **known):
    return compared(trace(TIME, PULSE(TIME)), trace(TIME + 0.013, filtered(PULSE, sample)(TIME + 0.013)), **known)


@pytest.mark.parametrize("thickness_mm", [0.02, 0.12, 0.5], ids=["all echoes", "two echoes", "no echo"])
def test_a_slab_counts_only_the_echoes_in_the_window(thickness_mm):
    silicon = Slab(thickness_mm, 11.7, loss=0.002, line_strength=0)
    frequency, found, band = through(silicon, model="slab", thickness_mm=thickness_mm)
    index = silicon.index(frequency)
    assert found["trusted"][band].all()
    np.testing.assert_allclose(found["n"][band], index.real[band], atol=0.005)
    np.testing.assert_allclose(found["kappa"][band], -index.imag[band], atol=0.005)
    np.testing.assert_allclose(found["absorption"], 4 * np.pi * frequency * found["kappa"] / 0.0299792458)
    truth = np.abs(silicon(frequency))
    assert (
        np.mean((found["amplitude_lower"] - 1e-3 < truth) & (truth < found["amplitude_upper"] + 1e-3), where=band) > 0.9
    )


@pytest.mark.parametrize(("stated", "strength"), [(0.33, 1), (0.28, 0.6)])
def test_the_echo_shows_the_true_thickness_and_leaves_no_ripple(stated, strength):
    def gain(f):
        echo = strength * np.exp(-2j * np.pi * f * 2 * 2 * 0.3 / 0.299792458) / 9
        return 8 / 9 * np.exp(-2j * np.pi * f * 0.3 / 0.299792458) / (1 - echo)

    time = np.arange(-2, 14, 0.04)
    reference, sample = trace(time, PULSE(time)), trace(time, filtered(PULSE, gain)(time))
    found = Spectrometer(reference, time, frequencies(reference, sample))(sample, reference.own[:0])
    echo = echo_of(found, stated)
    assert echo.stretch * stated == pytest.approx(0.3, rel=0.002)
    assert echo.strength == pytest.approx(strength, rel=0.05)
    _, values, band = compared(reference, sample, model="slab", thickness_mm=stated)
    np.testing.assert_allclose(values["n"][band], 1 + 0.3 / stated, atol=0.002)


def test_the_doubt_about_the_thickness_reaches_the_index():
    _, found, band = through(Slab(1.0, 2.25, 0, line_strength=0), model="slab", thickness_mm=1, thickness_std_mm=0.02)
    np.testing.assert_allclose((found["n_upper"] - found["n"])[band], 1.96 * 0.5 * 0.02, rtol=0.05)


def test_a_film():
    film = Film()
    frequency, found, band = through(film, model="film", substrate_index=1.95, thickness_mm=film.thickness_mm)
    sheet = found["sheet_conductivity_real"] + 1j * found["sheet_conductivity_imag"]
    np.testing.assert_allclose(sheet[band], film.conductivity(frequency).conj()[band], rtol=0.01)
    np.testing.assert_allclose(found["conductivity_real"], sheet.real / 2e-8)


@pytest.mark.parametrize("plasma", [Plasma(), Plasma(2e21, 1.0, 4), Plasma(2e19, 6.0, 10)])
def test_a_plasma(plasma):
    _, found, _ = through(plasma, model="plasma", thickness_mm=plasma.thickness_mm)
    assert found["electron_density"] == pytest.approx(plasma.density_per_m3, rel=0.01)
    assert found["collision_rate"] == pytest.approx(plasma.collisions_per_ps, rel=0.03)


def test_a_short_window_does_not_pass_for_collisions():
    plasma, time = Plasma(6e20, 0.4, 7), np.arange(-2, 3, 0.04)
    reference, sample = trace(time, PULSE(time)), trace(time, filtered(PULSE, plasma)(time))
    found = compared(reference, sample, model="plasma", thickness_mm=7)[1]
    assert found["collision_rate"] == pytest.approx(0.4, rel=0.003)
    assert found["electron_density"] == pytest.approx(6e20, rel=0.002)


def test_an_error_that_both_share_is_not_counted():
    before, after = PULSE(TIME), 0.5 * PULSE(TIME + 0.7)
    _, found, band = compared(trace(TIME, before, 0.1 * before), trace(TIME, after, 0.1 * after))
    assert (found["amplitude_upper"] - found["amplitude_lower"])[band].max() < 0.01
    assert found["delay"] == pytest.approx(-0.7, abs=1e-3)


def test_measured_traces_give_the_index_that_thzpy_finds():
    paths = [shared(f"measured/waveforms/teraview_{name}.csv") for name in ("reference", "pvdf")]
    (time, before), (later, after) = (np.loadtxt(path, delimiter=",", skiprows=1, unpack=True) for path in paths)
    # thzpy's formula has no echo, so both get the 10 ps that end before the first.
    sample, reference = common_window(
        [np.array([after, later]), np.array([before, time])], half_width=4.5, win_func="tukey", alpha=0.3
    )
    theirs = uniform_slab(0.52, sample, reference, upsampling=2, all_optical_constants=True)
    kept = abs(time - time[before.argmax()] - 0.5) < 5
    traces = trace(time[kept], before[kept]), trace(later[kept], after[kept])
    frequency, found, band = compared(*traces, model="slab", thickness_mm=0.52)
    expected = np.interp(frequency, theirs["frequency"], np.real(theirs["refractive_index"]))
    np.testing.assert_allclose(found["n"][band], expected[band], atol=0.005)
    # The whole 100 ps hold an echo that comes too early for the stated thickness.
    whole = (
        replace(traces[0], time_ps=t, trusted=t < 99, values=v, shared=0 * v[None], own=0 * v[None])
        for t, v in ((time, before), (later, after))
    )
    frequency, found, band = compared(*whole, model="slab", thickness_mm=0.52)
    expected = np.interp(frequency, theirs["frequency"], np.real(theirs["refractive_index"]))
    assert np.sqrt(np.mean((found["n"] - expected)[band] ** 2)) < 0.0015


def test_a_thin_crystal_has_the_textbook_retardance():
    znte = MATERIALS["ZnTe"]
    assert znte.probe_indices(780) == pytest.approx((2.863, 3.280), abs=1e-3)
    assert MATERIALS["GaP"].probe_indices(780) == pytest.approx((3.193, 3.604), abs=1e-3)
    crystal = Crystal(znte, 1e-3, 780, per_radian=1, angle_deg=0, thz_index=3.178, group_index=3.28, r41_pm_per_v=4)
    textbook = 2 * np.pi * 2.863**3 * 4e-12 * 1e-6 * 1e5 / 780e-9
    np.testing.assert_allclose(crystal.at(np.array([0, 0.1])), textbook * 2 / (1 + 3.178), rtol=2e-3)


def test_a_users_response_table_and_its_faults(tmp_path):
    write_run(tmp_path)
    (tmp_path / "g.csv").write_text("frequency_thz,amplitude,phase\n0,0.02,0\n2,0.01,1\n")
    opened(tmp_path, sections={"crystal": {"response": {"path": "g.csv", "phase": "phase"}}}).close()
    path, carrier = tmp_path / "experiment.yaml", float(angular_frequency(1030))
    found = detection_of(load_config(path), carrier).response(np.array([1.0, 3.0]))
    np.testing.assert_allclose(found.values, [0.015 * np.exp(0.5j), 0])
    with pytest.raises(InputError, match="remove thickness_mm"):
        load_config(path, ["crystal.thickness_mm=1"])
    with pytest.raises(InputError, match="known from 580"):
        detection_of(load_config(path, ["crystal={material: ZnTe, thickness_mm: 1, geometry: deos}"]), 3 * carrier)
