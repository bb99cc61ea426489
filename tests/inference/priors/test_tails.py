"""The prior on a pulse's tails, against pulses whose tails are known in closed form."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import dawsn
from support import finite_difference, rms

from thzinv_cli.inference.priors.envelopes import Envelopes
from thzinv_cli.inference.priors.evidence import Estimates, Evidence, Part, posterior
from thzinv_cli.inference.priors.tails import Outline, Tails

TIME, TOP_THZ = np.linspace(-2, 3, 101), 3.0


def evidence_of(tails, data, hidden, noise):
    """`data` (T,) are the tails, plus any amounts of the `hidden` columns."""
    operator = np.hstack([tails.columns, hidden]) / noise
    free = Part(np.diag(np.pad(np.ones(hidden.shape[1]), (tails.columns.shape[1], 0))), 0.0)
    parts = [*(part.among(0, hidden.shape[1]) for part in tails.parts(0.35)), free]
    estimates = Estimates.of(operator.T @ operator, data[None] / noise @ operator)
    return Evidence(estimates, Envelopes.none(), parts, tails.tie)


def test_an_octave_is_the_integral_of_its_spectrum():
    tails = Tails.of(TIME, TOP_THZ, 0.4)

    def integral(centre, lag, wave):
        return quad(lambda x: np.exp(-(x**2) / 2) * wave(2 * np.pi * centre * 2**x * lag), -8, 5, limit=400)[0]

    for octave, point in ((0, 50), (2, 10), (5, 100)):
        real, imag = (integral(tails.centres_thz[octave], TIME[point] - 0.4, wave) for wave in (np.cos, np.sin))
        assert tails.shapes[octave, point] == pytest.approx((real + 1j * imag) / np.sqrt(2 * np.pi), abs=2e-3)


def test_the_pulse_tells_the_tails_that_a_drift_hides():
    """Dawson's function falls as 1/t. Its level, slope and curvature in the window are all left open."""
    pulse = dawsn((TIME - 0.2) / 0.5)
    hidden, tails = np.polynomial.legendre.legvander((TIME - 0.5) / 2.5, 2), Tails.of(TIME, TOP_THZ, 0.2)
    evidence = evidence_of(tails, pulse + hidden @ [0.2, -0.1, 0.1], hidden, noise=0.02)
    mean, covariance = posterior(evidence.prior(evidence.best().parameters), evidence.estimates)
    columns = np.hstack([tails.columns, 0 * hidden])
    error, std = columns @ mean[0] - pulse, np.sqrt(np.diag(columns @ covariance @ columns.T))
    assert rms(error) < 0.5 * rms(hidden @ np.linalg.lstsq(hidden, pulse)[0])
    assert np.all(np.abs(error) < 3 * std)


def test_each_octave_is_lower_than_the_last_and_the_gradient_holds():
    rng, tails = np.random.default_rng(0), Tails.of(TIME, TOP_THZ, 0.0)
    evidence = evidence_of(tails, np.exp(-(TIME**2)), np.ones((len(TIME), 1)), noise=0.1)
    for point in 2 * rng.normal(size=(5, evidence.size)):
        assert np.all(np.diff(evidence.sizes(point)[:-1]) < 0)
        np.testing.assert_allclose(
            evidence(point)[1], finite_difference(lambda x: evidence(x)[0], point, 1e-4), atol=0.01
        )


def test_the_outline_takes_the_stronger_of_two_pulses_whatever_the_level():
    waveform = sum(
        size * np.exp(-(((TIME - at) / 0.3) ** 2)) * np.sin(9 * (TIME - at)) for size, at in ((0.9, -1), (1, 2))
    )
    outline, lifted = (Outline.of(waveform + level, TIME, TOP_THZ) for level in (0, 0.4))
    assert outline.arrival_ps == pytest.approx(2, abs=TIME[1] - TIME[0])
    assert (lifted.arrival_ps, lifted.baseline) == pytest.approx((outline.arrival_ps, outline.baseline))
    assert Outline.of(np.exp(-((TIME / 0.3) ** 2)), TIME, TOP_THZ).baseline > 4 * outline.baseline
    assert Outline.of(0 * TIME, TIME, TOP_THZ).arrival_ps is None
