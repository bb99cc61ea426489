"""The verdict on a result: its level, the reasons for it, and what was checked or only assumed."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.findings import Caution, Wrong, as_records, findings_of, kind_of, level_of
from thzinv_cli.results.output_file import Summary, get_summary, plain

POOR_CHI2 = 1.2
# Beyond this share, the shots that are left are unlikely to stand for the run.
MOSTLY_FLAGGED = 0.5
# Beyond this share, it is not the shots that are odd but the prior. Up to so many may have been picked for being odd.
MOSTLY_UNUSUAL, CHOSEN_SHOTS = 0.5, 10
UNCHECKED = "The records are what the config says: prior.h5 is from a release that did not check them."


def judge(summaries: Sequence[Summary], further: Iterable[str] = ()) -> Summary:
    """From the `summaries` of the stages in their order, and any `further` findings. The wrong ones come first."""
    findings = list(dict.fromkeys([*(each for summary in summaries for each in findings_of(summary)), *further]))
    listed = {
        name: [text for summary in summaries for text in summary.get(name, [])] for name in ("checked", "assumed")
    }
    reasons = [each for kind in (Wrong, Caution) for each in findings if isinstance(each, kind)]
    return {
        "level": level_of(findings),
        "reasons": as_records(reasons),
        "notes": [each for each in findings if kind_of(each) == "note"],
        "checked": listed["checked"],
        "assumed": listed["assumed"] + [UNCHECKED] * (not any("records_checked" in each for each in summaries)),
    }


def shot_findings(inversion: Summary, *, allowed_flagged: float) -> Iterator[str]:
    """What the counts in the summary of an inversion say."""
    if flagged := inversion["flagged"]:
        faults = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in inversion["statuses"].items() if name != "ok")
        found = f"{flagged} of {inversion['shots']} shots are flagged and not in the mean ({faults})."
        share = flagged / inversion["shots"]
        kind = Wrong if share > MOSTLY_FLAGGED else Caution
        yield (
            kind(f"{found} That is more than the {allowed_flagged:.0%} allowed.") if share > allowed_flagged else found
        )
    if inversion["unusual"] > max(MOSTLY_UNUSUAL * (inversion["shots"] - flagged), CHOSEN_SHOTS):
        yield Caution(
            f"{inversion['unusual']} of {inversion['shots']} shots are unusual. Unless you chose just those, what was "
            "learned from the run does not describe it, and the result may be far off. Compare with prior.kind: "
            "null-rule, and leave prior.tails at its default."
        )
    elif inversion["unusual"]:
        yield f"{inversion['unusual']} shot(s) differ from the rest of the run and are listed as unusual."
    if (inversion["mean_chi2"] or 0) > POOR_CHI2:
        yield Caution(
            f"The fits are poor (chi-squared {inversion['mean_chi2']:.2f}), so the bands may be too narrow. "
            "Check the calibration, the dark and each channel's gain and phase."
        )


def read_verdict(file: h5py.File, path: Path) -> Summary:
    """That of the reconstruction at `path`; empty if an earlier release wrote it.

    The report adds the comparison with a delay line, so its verdict is taken if it is of this very file.
    """
    with suppress(OSError, ValueError, KeyError, TypeError):
        report = json.loads(path.with_name("summary.json").read_bytes())
        if report["reconstruction"] == identity(file):
            return report["verdict"]
    return get_summary(file).get("verdict", {})


def read_report(path: Path) -> Summary:
    """summary.json. In that of a release which knew no levels, each warning counts as a caution."""
    summary = json.loads(path.read_bytes())
    return summary | {"verdict": judge([summary]) | summary["verdict"]}


def wrongs_of(summary: Summary) -> list[str]:
    """The findings that are wrong, in a summary's verdict if it has one and else among its own."""
    records = summary["verdict"]["reasons"] if "verdict" in summary else summary.get("findings", [])
    return [each["text"] for each in records if each["level"] == "wrong"]


def identity(file: h5py.File) -> list[str]:
    return [file.attrs["key"], file.attrs["selection"]]


def in_one_line(verdict: Summary) -> str:
    if "level" not in verdict:
        return "verdict: none, as an earlier release made this result"
    reasons = " ".join(" ".join(each["text"] for each in verdict["reasons"]).split())
    return f"verdict: {verdict['level']}" + f". {reasons}" * bool(reasons)


def stretches(frequency_thz: np.ndarray, known: np.ndarray) -> list[list[float]]:
    """The first and last frequency of each stretch that is `known`."""
    edges = np.flatnonzero(np.diff(np.r_[False, known, False])).reshape(-1, 2)
    return [plain(frequency_thz[[start, stop - 1]]) for start, stop in edges]
