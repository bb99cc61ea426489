"""The compiled kernels against NumPy and closed forms, and how they are built and found."""

import ctypes
import shutil
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from support import job_of

from thzinv_cli.errors import RunError
from thzinv_cli.inference.bands.spectral import spectral_bands
from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.model import field_jacobian
from thzinv_cli.inference.pooled_model import PLACING
from thzinv_cli.inference.solvers import bursts, surprise
from thzinv_cli.kernel import build, call, library
from thzinv_cli.kernel.matrix import Matrix
from thzinv_cli.optics.detector import Binning, screen

LAYOUTS = [np.asarray, np.asfortranarray, lambda x: np.repeat(x, 2, axis=0)[::2], lambda x: x[::-1].copy()[::-1]]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 40), st.integers(0, 30), st.integers(0, 30), st.sampled_from(LAYOUTS), st.sampled_from("fd"))
def test_a_product_is_numpys_for_any_shape_and_layout(shots, rows, columns, layout, dtype):
    rng = np.random.default_rng([shots, rows, columns])
    values, matrix = rng.standard_normal((shots, rows)).astype(dtype), rng.standard_normal((rows, columns))
    np.testing.assert_allclose(Matrix(matrix).after(layout(values)), values @ matrix, atol=1e-5)


def test_a_product_skips_the_rows_that_a_panel_does_not_reach():
    matrix, values = np.eye(40, 20) + 1e-7, np.arange(80.0).reshape(2, 40)
    values[:, 20:] = np.nan
    np.testing.assert_allclose(Matrix(matrix, 1e-5).after(values), values[:, :20], atol=1e-4)


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_a_matrix_can_be_cut_down_to_some_rows(share):
    rng = np.random.default_rng(0)
    matrix, values, rows = np.triu(rng.standard_normal((30, 21))), rng.standard_normal((5, 30)), rng.random(30) < share
    np.testing.assert_allclose(Matrix(matrix).only(rows).after(values), values * rows @ matrix, atol=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        [np.ones((4, 5)), Matrix(np.ones((6, 3)))],
        [np.ones((3, 5)), Matrix(np.ones((5, 3)))],
        [np.ones((4, 5)), Matrix(np.ones((5, 2)))],
        [np.ones((4, 5)), np.ones((5, 3))],
        [np.ones((4, 5))],
        [np.ones((4, 5)), Matrix(np.ones((5, 3))), np.ones((4, 3))],
    ],
)
def test_arguments_that_do_not_fit_are_refused(arguments):
    with pytest.raises(ValueError, match="product cannot take 4 shots"):
        call.call("product", 4, arguments, 3)


def test_amplitude_and_phase_are_numpys_all_round_the_circle():
    turns = np.exp(1j * np.linspace(-3.14, 3.14, 2001))
    spectrum = np.r_[turns, 1, 1j, -1, -1j, 0] * np.geomspace(1e-9, 1e3, 5)[:, None]
    variance = np.full(spectrum.shape, 1e-6)
    (amplitude, *_), (phase, *_) = spectral_bands(spectrum, Spread(variance, variance, variance, 0 * variance), 0.95)
    np.testing.assert_allclose(amplitude, np.abs(spectrum), rtol=3e-7)
    np.testing.assert_allclose(phase, np.angle(spectrum), atol=5e-7)


def test_a_row_of_nan_stays_nan_and_harms_no_other():
    spectrum, variance = np.array([[1 + 1j] * 9, [np.nan] * 9, [1 + 1j] * 9]), np.full((3, 9), 1e-4)
    amplitude, phase = spectral_bands(spectrum, Spread(variance, variance, variance, 0 * variance), 0.95)
    assert np.isnan(np.array([*amplitude, *phase])[:, 1]).all()
    np.testing.assert_allclose(amplitude[2][::2], np.sqrt(2) + 1.96 * 0.01, atol=1e-4)


def test_the_evidence_is_the_ratio_of_two_gaussian_densities(prepared):
    with closing(job_of(prepared)) as job:
        problem = job.problem
    tests, weight, state = problem.surprise, problem.typical.weight, problem.model.state(problem.typical.mode.x[None])
    others = problem.typical.mode.jacobian[:, PLACING:]
    usual, burst = np.eye(len(weight)) + others @ others.T, len(tests.bursts) * 3 // 4
    shapes = bursts.burst(tests.time_ps, *tests.bursts[burst]) / tests.gain
    candidates = {
        0: state.power.T * tests.probes[0],
        len(tests.probes) + burst: field_jacobian(state, problem.instrument.maps) @ shapes,
    }
    for index, columns in candidates.items():
        columns, rng = columns * weight[:, None], np.random.default_rng(index)
        data = rng.multivariate_normal(np.zeros(len(weight)), usual + 0.02**2 * columns @ columns.T, 3)
        expected = [
            multivariate_normal(cov=usual + size**2 * columns @ columns.T).logpdf(data)
            - multivariate_normal(cov=usual).logpdf(data)
            for size in surprise.AMPLITUDES
        ]
        force = np.linalg.solve(usual, data.T).T * weight
        found = tests.evidence(state, force)
        np.testing.assert_allclose(found[index], expected, rtol=0.01, atol=0.02)
        np.testing.assert_array_equal(tests.strongest(state, force), found.max(axis=(0, 1)))


def test_one_look_passes_only_records_that_screening_would_leave_alone(prepared):
    with closing(job_of(prepared)) as job:
        records, readout = job.experiment.channels[0].shots.read(np.arange(48)), job.problem.instrument.readout
    (track,), (bins,), rng = readout.tracks, readout.bins, np.random.default_rng(0)
    records, lit, top = np.tile(records, (8, 1)), np.flatnonzero(track.probe.lit), track.probe.counts.argmax()
    pixels, sigmas = rng.choice(lit, 200), rng.choice([-1, 1], 200) * np.linspace(3, 14, 200)
    records[np.arange(200), pixels] += sigmas * np.sqrt(track.noise.variance(track.probe.counts[pixels]))
    records[200:240] = track.dark + (records[200:240] - track.dark) * np.linspace(0.15, 0.25, 40)[:, None]
    for ties, record in enumerate(records[240:256]):
        np.minimum(record, np.sort(record)[-1 - ties], out=record)
    records[256:260, top], records[260, ~track.probe.lit] = [np.nan, np.inf, -np.inf, 1e30], np.nan
    sums, status, (rows, _) = Binning(bins, track.dark, track.probe, track.noise)(records)
    screened = screen(records, track.dark, track.probe, track.noise)
    assert set(status) == {0, 1, 2, 3} and 50 < len(rows) < 190
    np.testing.assert_array_equal(status, screened.status)
    np.testing.assert_array_equal(rows, np.nonzero(screened.masked)[0])
    np.testing.assert_allclose(sums, bins.sum(screened.counts), rtol=1e-6)


def assert_same_shots(config, monkeypatch, path):
    with closing(job_of(config)) as job:
        expected = job.invert(np.arange(48))
        monkeypatch.setattr(call, "library", lambda: ctypes.CDLL(str(path)))
        found = job.invert(np.arange(48))
    assert np.abs((found["modulation"] - expected["modulation"]) / expected["modulation_std"]).max() < 0.01
    for name in ("modulation_std", "modulation_own_std", "spectrum/amplitude_upper", "delay_std", "chi2"):
        np.testing.assert_allclose(found[name], expected[name], rtol=2e-3)


def test_the_build_for_any_processor_gives_the_same_shots(prepared, monkeypatch):
    assert_same_shots(prepared, monkeypatch, build.BUILT / build.file_name("baseline"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_checkout_that_was_never_installed_builds_its_own(prepared, monkeypatch, tmp_path):
    monkeypatch.setattr(library, "BUILT", tmp_path / "built")
    monkeypatch.setattr(build, "find_spec", lambda name: None)
    made = library.library.__wrapped__()
    assert sorted(path.name for path in library.BUILT.iterdir()) == sorted(map(build.file_name, build.variants()))
    assert_same_shots(prepared, monkeypatch, made._name)


@pytest.mark.parametrize("damaged", [False, True])
def test_without_kernels_or_a_compiler_the_error_says_to_install_again(monkeypatch, tmp_path, damaged):
    monkeypatch.setattr(library, "BUILT", tmp_path)
    monkeypatch.setattr(build, "find_spec", lambda name: None)
    monkeypatch.setenv("PATH", str(tmp_path))
    for variant in build.variants() if damaged else ():
        (tmp_path / build.file_name(variant)).write_text("no library")
    with pytest.raises(RunError, match="missing or damaged.*pip install"):
        library.library.__wrapped__()
    assert len(list(tmp_path.iterdir())) == damaged * len(build.variants())
