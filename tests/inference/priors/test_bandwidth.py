"""Pixels that are missing under the pulse are no part of its spectrum."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import ideal, summary

from thzinv_cli.inference.priors.bandwidth import fine_readout, raw_spectrum
from thzinv_cli.results.calibration_file import read_bench
from thzinv_cli.results.stage_files import read_fluctuations


@pytest.fixture(scope="module", params=[384, 2400], ids=["bins of a pixel", "bins of two"])
def band_without(request, tmp_path_factory):
    """The run's band if so many pixels are left out where the signal is largest."""
    folder = tmp_path_factory.mktemp("gaps")
    config = ideal(folder, {"pixels": request.param}, k=0.3)
    for stage in ("calibrate-probe", "build-pca"):
        summary(config, stage)
    whole, bench = read_fluctuations(folder / "results/pca.h5"), read_bench(folder / "results/calibration.h5", 1)
    (track,) = whole.tracks
    with h5py.File(folder / "run.h5") as file:
        shots = file["shots"][:].astype(np.float32)
    peak = np.abs(shots.mean(axis=0) - track.dark - track.probe.counts).argmax()

    def band(count):
        sound = track.probe.sound.copy()
        sound[peak : peak + count] = False
        tracks = (replace(track, probe=replace(track.probe, sound=sound)),)
        readout = fine_readout(replace(whole, tracks=tracks), bench.dispersion)
        return raw_spectrum(readout, readout.observe([shots]), bench.dispersion, 0).run_band_thz

    return band


@pytest.mark.parametrize("count", [1, 2, 3])
def test_dead_pixels_leave_the_band_alone(band_without, count):
    assert band_without(count) == pytest.approx(band_without(0), rel=0.1)


@pytest.mark.parametrize("count", [6, 15])
def test_a_wide_gap_neither_hides_the_pulse_nor_fills_the_spectrum(band_without, count):
    assert 0.8 < band_without(count) / band_without(0) < 3
