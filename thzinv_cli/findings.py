"""What the user should know about a run, and how much it matters.

A finding is a sentence or two that name the likeliest cause and its mend. Plain text is a note: it needs no action.
"""

from collections.abc import Iterable
from typing import Any

LEVELS = ("ok", "caution", "wrong")


class Caution(str):
    """The result may be off by more than its bands, or is not what was asked for."""


class Wrong(str):
    """The data contradict the config, and the result must not be used."""


KINDS: dict[str, type[str]] = {"note": str, "caution": Caution, "wrong": Wrong}


def kind_of(finding: str) -> str:
    return next(name for name, kind in reversed(KINDS.items()) if isinstance(finding, kind))


def level_of(findings: Iterable[str]) -> str:
    kinds = {kind_of(each) for each in findings}
    return next((level for level in reversed(LEVELS) if level in kinds), LEVELS[0])


def as_records(findings: Iterable[str]) -> list[dict[str, str]]:
    return [{"level": kind_of(each), "text": str(each)} for each in findings]


def findings_of(summary: dict[str, Any]) -> list[str]:
    """Those of a stage's summary. Earlier releases did not grade their warnings, so those count as cautions."""
    if "findings" not in summary:
        return [Caution(text) for text in summary["warnings"]]
    return [KINDS[record["level"]](record["text"]) for record in summary["findings"]]
