"""Simulated shots whose spectrum lies beside that of their interleaved references."""

import mistakes
import pytest
from mistakes import Copy
from support import coverage, errors, ideal, invert

from thzinv_cli.checks.displaced import CLAIM, check_displacement
from thzinv_cli.simulate.wander import Wandering
from thzinv_cli.simulate.waveforms import unipolar

INTERLEAVED = Wandering(interleaved=True)


@pytest.fixture
def shifted(tmp_path):
    """The sound config, and one whose shots lie 0.2 nm to the red."""
    config = ideal(tmp_path, wandering=INTERLEAVED)
    mistakes.jumping(copy := Copy.of(tmp_path), 0.2, 0)
    return config, copy.write(tmp_path / "shifted")


def test_a_shift_is_named(shifted):
    verdict = invert(shifted[1]).verdict
    assert verdict["level"] == "caution"
    assert any("shifted or widened" in each["text"] for each in verdict["reasons"])
    assert CLAIM not in verdict["checked"]


@pytest.mark.slow
def test_the_mend_brings_the_truth_back_into_the_bands(shifted):
    config, mistaken = shifted
    assert coverage(*errors(invert(mistaken), config)) < 0.7
    result = invert(mistaken, "probe.interleaved=false")
    assert result.verdict["level"] == "ok"
    assert coverage(*errors(result, config)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"waveform": unipolar(0.8)}])
def test_a_pulse_is_no_shift(tmp_path, changes):
    assert CLAIM in invert(ideal(tmp_path, wandering=INTERLEAVED, **changes)).verdict["checked"]


@pytest.mark.parametrize(
    ("interleaved", "allow_drift", "mend"),
    [
        (True, True, "set probe.interleaved: false."),
        (False, False, "set prior.allow_drift: true."),
        (True, False, "set probe.interleaved: false and prior.allow_drift: true."),
    ],
)
def test_the_mend_is_whatever_forbids_a_drift(interleaved, allow_drift, mend):
    (finding,) = check_displacement(True, interleaved=interleaved, allow_drift=allow_drift).findings
    assert finding.endswith(mend)
