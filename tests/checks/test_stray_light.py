"""A line that only the shots' spectrum has, added to simulated records."""

import re

import mistakes
import pytest
from mistakes import Copy
from support import coverage, errors, ideal, invert, slow

from thzinv_cli.checks.stray_light import CLAIM
from thzinv_cli.simulate.bench import Arm
from thzinv_cli.simulate.waveforms import unipolar


def with_a_line(config, *line):
    copy = Copy.of(config.parent)
    mistakes.scattered(copy, *line)
    return copy


@pytest.mark.parametrize(("height", "fwhm_nm", "word"), [(0.03, 2.5, "line"), (-0.02, 1.0, "dip")])
@pytest.mark.slow
def test_a_line_is_named_and_the_mend_works(tmp_path, height, fwhm_nm, word):
    config = ideal(tmp_path)
    copy = with_a_line(config, height, 790, fwhm_nm)
    verdict = invert(copy.write(tmp_path / "lit")).verdict
    assert verdict["level"] == "caution"
    text = " ".join(each["text"] for each in verdict["reasons"])
    said = re.search(rf"narrow {word} at (\S+) nm.* leave out (\S+) to (\S+) nm with data.use_nm", text)
    at, low, high = map(float, said.groups())
    assert at == pytest.approx(790, abs=0.5)
    copy.config["data"][0]["use_nm"] = [[600, low], [high, 900]]
    result = invert(copy.write(tmp_path / "mended"))
    assert result.verdict["level"] == "ok"
    assert coverage(*errors(result, config)) > 0.9


@pytest.mark.slow
def test_the_channel_with_the_line_is_named(tmp_path):
    config = ideal(tmp_path, {"arms": (Arm(), Arm(gain=-1)), "pixels": 256})
    copy = with_a_line(config, 0.03, 775, 2)
    copy.config["data"].reverse()
    mistakes.given_alpha(copy)
    reasons = invert(copy.write(tmp_path / "lit")).verdict["reasons"]
    assert any(each["text"].startswith("data.1.shots has a narrow line at 77") for each in reasons)


@pytest.mark.parametrize("duration_ps", [slow(0.08), 0.25])
def test_a_lone_peak_of_field_is_no_line(tmp_path, duration_ps):
    assert CLAIM in invert(ideal(tmp_path, waveform=unipolar(duration_ps))).verdict["checked"]
