"""Pixels that have failed, or changed their gain, in simulated shots alone."""

import re

import numpy as np
import pytest
from mistakes import Copy
from support import coverage, errors, ideal, invert, small

from thzinv_cli.errors import InputError
from thzinv_cli.inference.consistency.edges import find_edges
from thzinv_cli.optics.probe import Probe
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.simulate.bench import Arm
from thzinv_cli.simulate.waveforms import unipolar
from thzinv_cli.stages import api
from thzinv_cli.stages.check import check

PIXELS = np.arange(400)
LIGHT = 1e4 * np.exp(-(((PIXELS - 200) / 120) ** 2))


def edges_of(counts, light=LIGHT):
    return find_edges(counts, Probe(750 + 0.15 * PIXELS, light, np.ones(400, bool)), np.sqrt(light))


def dimmed(config, pixels, gain, name="shots"):
    copy = Copy.of(config.parent)
    shots = copy.arrays[name] = copy.arrays[name].astype(float)
    shots[:, pixels] -= (1 - gain) * copy.light(name)[:, pixels]
    return copy


@pytest.mark.parametrize("width", [4, 5, 30])
def test_a_stretch_has_an_edge_at_each_end(width):
    edges = edges_of(LIGHT * np.where((PIXELS >= 150) & (150 + width > PIXELS), 0.8, 1))
    assert np.flatnonzero(edges).tolist() == [150, 150 + width]
    assert edges[edges != 0] == pytest.approx([-0.2, 0.2])


def test_a_spike_and_a_ringing_are_no_edges():
    assert not edges_of(LIGHT * np.where(np.abs(PIXELS - 150) < 2, 0, 1)).any()
    assert not edges_of(LIGHT * (1 + 0.5 * np.sin(PIXELS / 2) * np.exp(-(((PIXELS - 200) / 15) ** 2)))).any()


@pytest.mark.parametrize("floor", [0.05, 0.8])
def test_sidebands_in_a_notch_of_the_probe_are_no_edge(floor):
    notched = LIGHT * np.where(np.abs(PIXELS - 150) < 10, floor, 1)
    assert not edges_of(notched + 0.3 * LIGHT, notched).any()


@pytest.mark.slow
def test_failed_pixels_are_refused_before_any_fit_and_the_mend_works(tmp_path):
    config = ideal(tmp_path)
    copy = dimmed(config, slice(220, 226), 0)
    with pytest.raises(InputError, match=r"shots jumps by up to.*data\.use_nm") as refusal:
        api.run(copy.write(tmp_path / "failed"), "calibrate-probe")
    low, high = map(float, re.search(r"at (\S+), (\S+) nm", str(refusal.value)).groups())
    wavelength = copy.arrays["wavelength"]
    assert np.flatnonzero((wavelength > low) & (wavelength < high)).tolist() == list(range(220, 226))
    copy.config["data"][0]["use_nm"] = [[600, low], [high, 900]]
    result = invert(copy.write(tmp_path / "mended"))
    assert result.verdict["level"] == "ok"
    assert coverage(*errors(result, config)) > 0.9


def test_check_names_the_channel_of_which_one_half_has_changed_its_gain(tmp_path):
    copy = dimmed(small(tmp_path, {"arms": (Arm(), Arm(gain=0))}), slice(192, None), 0.9, "shots_b")
    with pytest.raises(InputError, match=r"at [\d.]+ nm\..*data\.1\.use_nm"):
        check(Workspace(copy.write(tmp_path / "changed")))


@pytest.mark.parametrize("alpha", [3.0, 45.0])
def test_the_sharpest_field_is_no_edge(tmp_path, alpha):
    config = small(tmp_path, {"alpha": alpha, "pixels": 256}, waveform=unipolar(0.04), k=0.4, jitter_ps=0.001)
    assert check(Workspace(config))["shots"] == 48
