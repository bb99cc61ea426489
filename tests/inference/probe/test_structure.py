"""The probe's modes and their errors, against changes of the simulated probe that are free of noise."""

import numpy as np
import pytest
from scipy.fft import dct
from support import SMALL, ideal, job_of, summary

from thzinv_cli.inference.probe.structure import mode_errors, octaves_of
from thzinv_cli.simulate.bench import Arm, Bench, Setup
from thzinv_cli.simulate.flaws import ArmFlaws, ProbeFlaws
from thzinv_cli.simulate.wander import JITTERS, Stretch


@pytest.mark.parametrize("size", [5, 24, 300])
def test_octaves_add_up_and_do_not_overlap(size):
    curve = np.random.default_rng(0).normal(size=size)
    parts = np.array(octaves_of(curve))
    np.testing.assert_allclose(parts.sum(axis=0), curve, atol=1e-12)
    np.testing.assert_allclose(parts @ parts.T, np.diag(np.sum(parts**2, axis=1)), atol=1e-9)


def test_modes_lack_the_sensors_pattern_and_their_errors_cover_what_they_miss(tmp_path):
    setup = {"pixels": 1024, "arms": (Arm(flaws=ArmFlaws(pixel_gain=0.015)),), "flaws": ProbeFlaws(self_phase_rad=1.2)}
    config = ideal(tmp_path, setup, shots=1)
    for stage in ("calibrate-probe", "build-pca", "select-prior"):
        summary(config, stage)
    readout, bench = job_of(config).problem.instrument.readout, Bench(Setup(**SMALL | setup))

    # The same random jitter about two slow states differs by those states alone.
    def light(jitters):
        slow = Stretch(jitters, np.zeros((JITTERS, 1)), np.zeros((1, 1)))
        lit = bench.light(np.zeros((JITTERS, len(bench.time_ps))), np.random.default_rng(0), slow=slow)
        return readout.bins[0].sum(lit[0])

    weight = readout.reference_variance**-0.5
    true, modes = np.log(light(np.eye(JITTERS)) / light(0 * np.eye(JITTERS))) * weight, readout.modes.T * weight
    missed = true - true @ np.linalg.pinv(modes) @ modes
    fine = dct(missed, norm="ortho")[:, 2 * len(weight) // 3 :]
    assert np.sum(fine**2) < 0.3
    stated = mode_errors(readout, np.ones(len(modes))) * weight[:, None]
    assert 0.5 < np.sum(stated**2) / np.sum(missed**2) < 4
