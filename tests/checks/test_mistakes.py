"""One ordinary mistake at a time, on two different simulated benches, and on a shared run where no fit is needed."""

import re
from dataclasses import replace

import mistakes
import numpy as np
import pytest
from cases import draw, without_thz
from mistakes import Copy
from support import BENCH, coverage, errors, invert, needs_bench, rms, small
from verdicts import with_mistake

from thzinv_cli.checks.roles import CONFIRMED
from thzinv_cli.errors import InputError
from thzinv_cli.findings import findings_of, level_of
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.simulate.bench import Arm
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.simulate.waveforms import ringing
from thzinv_cli.sources.experiment import open_experiment
from thzinv_cli.stages import api
from thzinv_cli.stages.check import check

BASES = {
    "smooth": ({}, {"waveform": ringing(0.2, 1.6, 1.0)}),
    "lobed": ({"alpha": 26.0, "lobes": 0.2, "photoelectrons": 6000}, {"waveform": ringing(0.16, 2.0, 0.8), "seed": 3}),
}
SHARED = pytest.param("nsp150", marks=needs_bench)
with_shared = pytest.mark.parametrize("base", [*BASES, SHARED])
simulated = pytest.mark.parametrize("base", BASES)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    written = {
        name: small(tmp_path_factory.mktemp(name), setup, shots=64, **rest) for name, (setup, rest) in BASES.items()
    }
    return {name: config.parent for name, config in written.items()} | {"nsp150": BENCH / "nsp150"}


@pytest.fixture
def copy(folders, base):
    return Copy.of(folders[base])


def checked(copy, folder, *overrides):
    """The level that `check` gives, and its reasons as one text."""
    verdict = check(Workspace(copy.write(folder), overrides=overrides))["verdict"]
    return verdict["level"], " ".join(each["text"] for each in verdict["reasons"])


def inverted(copy, folder, base_folder, *overrides):
    """The result of the copy, with its errors and standard deviations. The true chirp saves fitting the scan."""
    mistakes.given_alpha(copy)
    copy.config["calibration"] |= {"fit_bench": False}
    result = invert(copy.write(folder), *overrides)
    return result, *errors(result, base_folder / "experiment.yaml")


@with_shared
def test_sound_records_pass(copy, tmp_path):
    assert checked(copy, tmp_path) == ("ok", "")
    mistakes.alternating(copy)
    assert checked(copy, tmp_path) == ("ok", "")


@with_shared
@pytest.mark.parametrize(("factor", "word"), [(0.94, "more"), (1.06, "less")])
def test_a_small_step_against_interleaved_references_is_named(copy, tmp_path, factor, word):
    mistakes.exposure(copy, factor)
    assert checked(copy, tmp_path) == ("ok", "")
    mistakes.alternating(copy)
    level, text = checked(copy, tmp_path)
    assert level == "caution"
    assert f"{word} light than its interleaved references" in text


@pytest.mark.parametrize("seed", [6103, 6111, 6301])
def test_a_drifting_probe_without_thz_is_no_swap(tmp_path, seed):
    experiment = draw(seed)[1]
    config = write_experiment(replace(experiment, **without_thz(experiment)[0]), tmp_path)
    assert check(Workspace(config))["verdict"]["level"] != "wrong"


@pytest.mark.parametrize("seed", [7246, 7306])
def test_a_jump_is_seen_through_fringes_and_a_strong_pulse(tmp_path, seed):
    verdict = check(Workspace(with_mistake("the probe jumps by 0.1 to 2 nm", seed, tmp_path)))["verdict"]
    assert "The probe jumps at shot" in verdict["reasons"][0]["text"]


@pytest.mark.parametrize(("base", "factor"), [("smooth", 1.05), ("smooth", 0.8), ("lobed", 0.95), ("lobed", 1.2)])
def test_a_wrong_chirp_rate_is_named(copy, tmp_path, factor):
    mistakes.given_alpha(copy, factor)
    found = findings_of(api.run(copy.write(tmp_path), "calibrate-probe"))
    assert level_of(found) == "caution"
    assert "calibration.alpha_std" in " ".join(found)


@with_shared
@pytest.mark.parametrize("with_scan", [True, False])
def test_swapped_roles_are_named(copy, tmp_path, with_scan):
    mistakes.swapped(copy, with_scan)
    try:
        level, said = checked(copy, tmp_path)
    except InputError as error:
        level, said = "wrong" if error.exit_code == 3 else "refused", str(error)
    assert level == "wrong"
    assert "Swap data.shots and data.reference" in said


@pytest.mark.parametrize("seed", [7450, 7502])
def test_a_swap_that_jitters_little_is_a_caution_and_its_absence_is_checked(tmp_path, seed):
    verdict = check(Workspace(with_mistake("shots and references swapped", seed, tmp_path)))["verdict"]
    assert verdict["level"] == "caution"
    assert "may be swapped" in verdict["reasons"][0]["text"]
    assert CONFIRMED in check(Workspace(tmp_path / "experiment.yaml"))["verdict"]["checked"]


def test_a_jitter_that_outweighs_the_probes_confirms_the_roles(tmp_path):
    config = small(tmp_path, shots=64, jitter_ps=0.3, scan_jitter_ps=0.02)
    assert CONFIRMED in check(Workspace(config))["verdict"]["checked"]


@pytest.mark.slow
@pytest.mark.parametrize("swapped", [False, True])
def test_the_scan_shows_a_swap_of_a_pulse_without_jitter(tmp_path, swapped):
    small(tmp_path, shots=64, jitter_ps=0, amplitude_jitter=0)
    copy = Copy.of(tmp_path)
    if swapped:
        mistakes.swapped(copy)
    verdict = invert(copy.write(tmp_path / "copy")).verdict
    assert "too steady to show that" in " ".join(verdict["assumed"])
    assert ["the delay scan's upside down" in each["text"] for each in verdict["reasons"]] == [True] * swapped


@with_shared
@pytest.mark.parametrize("place", [0.5, 0.85])
def test_a_dropped_frame_is_named_and_the_mend_works(copy, tmp_path, place):
    lost = mistakes.alternating(copy, place)
    level, said = checked(copy, tmp_path)
    assert level == "wrong"
    assert f"From frame {lost} " in said
    assert checked(copy, tmp_path, f"data.0.shots.dropped=[{lost}]", f"data.0.reference.dropped=[{lost}]") == ("ok", "")


@with_shared
@pytest.mark.parametrize("mistake", [mistakes.reversed_delays, mistakes.mirrored])
def test_a_scan_that_runs_backwards_is_a_caution(copy, tmp_path, mistake):
    mistake(copy)
    level, said = checked(copy, tmp_path)
    assert level == "caution"
    assert all(word in said for word in ("calibration.delays.direction", "mirrored", "calibration.stretcher"))


@simulated
def test_the_stretcher_settles_the_direction(copy, tmp_path):
    mistakes.reversed_delays(copy)
    copy.config["calibration"] |= {"stretcher": "glass", "fit_bench": False}
    summary = api.run(copy.write(tmp_path), "calibrate-probe")
    assert summary["alpha"] == pytest.approx(copy.alpha, rel=0.02)
    assert "its delays were reversed" in " ".join(summary["warnings"])


@simulated
def test_a_chirp_of_the_wrong_sign_rings_before_the_pulse(copy, tmp_path):
    mistakes.given_alpha(copy, -1)
    verdict = invert(copy.write(tmp_path), "calibration.fit_bench=false").verdict
    assert verdict["level"] == "caution"
    assert any("rings before its main pulse" in each["text"] for each in verdict["reasons"])


@with_shared
@pytest.mark.parametrize(
    ("mistake", "size", "mend"),
    [
        (mistakes.exposure, 0.5, "data.shots.exposure"),
        (mistakes.dark_subtracted, 1.0, "data.shots.dark_subtracted"),
        (mistakes.summed, 10, "data.shots.summed"),
    ],
)
def test_unlike_records_are_refused_by_check_and_by_the_first_stage(copy, tmp_path, mistake, size, mend):
    mistake(copy, size)
    with pytest.raises(InputError, match=re.escape(mend)):
        checked(copy, tmp_path)
    with pytest.raises(InputError, match=re.escape(mend)):
        api.run(tmp_path / "experiment.yaml")


@with_shared
def test_the_keys_for_unlike_records_restore_the_counts(copy, folders, base, tmp_path):
    plain = copy.arrays["shots"].astype(float)
    copy.arrays["shots"] = 10 * 2.5 * (plain - copy.arrays["dark"].mean(axis=0))
    copy.config["data"][0]["shots"] = {"path": "run.h5::/shots", "summed": 10, "exposure": 2.5, "dark_subtracted": True}
    assert checked(copy, tmp_path) == ("ok", "")
    with open_experiment(Workspace(tmp_path / "experiment.yaml").config) as experiment:
        assert rms(experiment.channels[0].shots.read(np.arange(5)) - plain[:5]) < 2


@pytest.mark.parametrize(("second", "lag"), [(Arm(gain=0, throughput=0.7), 1), (Arm(gain=-1), -2)])
def test_a_channel_out_of_step_is_named_and_the_mend_works(tmp_path, second, lag):
    copy = Copy.of(small(tmp_path / "base", {"arms": (Arm(), second)}).parent)
    assert checked(copy, tmp_path) == ("ok", "")
    mistakes.lagging(copy, lag)
    level, said = checked(copy, tmp_path)
    assert level == "wrong"
    assert f"by {abs(lag)} record(s)" in said
    mends = [f"{key}={frames}" for key, frames in re.findall(r"(data\.\d\.shots\.frames) to (\[\d+, \d+\])", said)]
    assert checked(copy, tmp_path, *mends) == ("ok", "")


@pytest.mark.parametrize("unrelated", [False, True])
def test_channels_are_called_unrelated_only_if_they_are(tmp_path, unrelated):
    """A pulse that fills the window of balanced channels, and varies, half hides the energy that they share."""
    write_experiment(draw(18314)[1], tmp_path / "base")
    copy = Copy.of(tmp_path / "base")
    if unrelated:
        copy.arrays["shots_b"] = copy.arrays["shots_b"][::-1]
    level, said = checked(copy, tmp_path)
    assert level == ("caution" if unrelated else "ok")
    assert ("different pulses" in said) == unrelated


@simulated
def test_a_jump_of_the_probe_is_named_and_the_shots_after_it_are_flagged(copy, folders, base, tmp_path):
    first = mistakes.jumping(copy, 1.0, at=0.6)
    result, error, std = inverted(copy, tmp_path, folders[base])
    assert result.verdict["level"] == "caution"
    assert any(f"jumps at shot {first}:" in each["text"] for each in result.verdict["reasons"])
    assert any("direction of time" in text for text in result.verdict["assumed"])
    np.testing.assert_array_equal(result.shots["status"], 7 * (np.arange(64) >= first))
    assert coverage(error[:first], std[:first]) > 0.8


@with_shared
def test_a_probe_without_a_chirp_is_wrong(copy, tmp_path):
    mistakes.unchirped(copy)
    try:
        level, said = checked(copy, tmp_path)
    except InputError as error:
        level, said = "wrong" if error.exit_code == 3 else "refused", str(error)
    assert level == "wrong"
    assert "not to be chirped" in said


@pytest.mark.parametrize(("base", "relative"), [("smooth", False), ("lobed", True)])
def test_averaged_and_relative_records_have_a_route(copy, folders, base, tmp_path, relative):
    probe, dark = copy.arrays["reference"].mean(axis=0), copy.arrays["dark"].mean(axis=0)
    copy.arrays["reference"] = probe
    if relative:
        copy.arrays["shots"] = (copy.arrays["shots"] - probe) / np.maximum(probe - dark, 1)
        copy.config["data"][0]["shots"] = {"path": "run.h5::/shots", "relative": True}
    with pytest.raises(InputError, match="probe.averaged"):
        checked(copy, tmp_path)
    result, error, std = inverted(copy, tmp_path, folders[base], "probe.averaged=true")
    assert result.verdict["level"] == "caution"
    assert any("Only the probe's mean spectrum is known" in each["text"] for each in result.verdict["reasons"])
    assert rms(error) < 0.06 * 0.15
    assert coverage(error, std) > 0.85


@pytest.mark.parametrize("base", ["smooth"])
@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        (["prior.time_step_ps=0.9"], "prior.time_step_ps"),
        (["inversion.method=mala", "inversion.mala.chains=256", "inversion.mala.draws=20000"], "inversion.mala"),
    ],
)
def test_check_refuses_what_a_later_stage_would(copy, tmp_path, monkeypatch, overrides, named):
    monkeypatch.setattr("thzinv_cli.stages.check.memory_bytes", lambda: 4 * 2**30)
    with pytest.raises(InputError, match=named):
        checked(copy, tmp_path, *overrides)


@simulated
@pytest.mark.slow
def test_copied_records_are_named_and_teach_nothing(copy, folders, base, tmp_path):
    copy.config["prior"] = {"allow_drift": False}  # A run that seems longer rightly gets more room for drift.
    once = inverted(copy, tmp_path / "once", folders[base])[0]
    for name in ("shots", "reference"):
        copy.arrays[name] = np.tile(copy.arrays[name], (4, 1))
    level, text = checked(copy, tmp_path / "repeated")
    assert level == "caution"
    assert re.search(r"from data.shots \S+ are exact copies of earlier ones, the first at frame 64\b", text)
    repeated = invert(tmp_path / "repeated/experiment.yaml")
    assert api.run(tmp_path / "repeated/experiment.yaml", "build-pca")["references"] == 150
    np.testing.assert_array_equal(repeated.time_ps, once.time_ps)
    ours, theirs = (each.shots["modulation_std"][:64] for each in (repeated, once))
    assert rms(ours) == pytest.approx(rms(theirs), rel=0.15)
    assert rms((repeated.shots["modulation"][:64] - once.shots["modulation"]) / theirs) < 0.5


@simulated
def test_one_frame_sent_twice_is_only_a_note(copy, tmp_path):
    copy.arrays["shots"][9] = copy.arrays["shots"][8]
    verdict = check(Workspace(copy.write(tmp_path)))["verdict"]
    assert verdict["level"] == "ok"
    assert any("copies of earlier ones, the first at frame 9." in note for note in verdict["notes"])
