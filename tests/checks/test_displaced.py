"""Simulated shots whose spectrum lies beside, above or below that of their interleaved references."""

import mistakes
import pytest
from mistakes import Copy
from support import coverage, errors, ideal, invert, small

from thzinv_cli.checks import pedestal
from thzinv_cli.checks.displaced import CLAIM, check_displacement, with_a_step
from thzinv_cli.checks.tally import Tally
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.simulate.wander import Wandering
from thzinv_cli.simulate.waveforms import unipolar
from thzinv_cli.stages.check import check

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
    (finding,) = with_a_step(Tally(checked=[pedestal.CLAIM]), interleaved=interleaved, allow_drift=allow_drift).findings
    assert finding.endswith(mend)


def with_wings(t):
    """They have opposite signs, so that a step of the light leaves the window's two ends unlike."""
    return 2 * (t / 0.3) / (1 + (t / 0.3) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.94, 1.06])
def test_the_scan_shows_a_step_that_the_pulses_wings_hide_in_the_records(tmp_path, factor):
    config = small(tmp_path, wandering=INTERLEAVED, waveform=with_wings)
    assert invert(config).verdict["level"] == "ok"
    mistakes.exposure(copy := Copy.of(tmp_path), factor)
    mistaken = copy.write(tmp_path / "stepped")
    assert pedestal.CLAIM in check(Workspace(mistaken))["verdict"]["checked"]

    result = invert(mistaken)
    assert coverage(*errors(result, config)) < 0.5
    (reason,) = result.verdict["reasons"]
    assert "more or less light than the references" in reason["text"]
    assert pedestal.CLAIM not in result.verdict["checked"]
    assert coverage(*errors(invert(mistaken, "probe.interleaved=false"), config)) > 0.9


def test_a_step_that_the_records_have_shown_is_not_named_twice():
    records = Tally(["The shots hold 6 % more light."])
    assert with_a_step(records, interleaved=True, allow_drift=True) == records
