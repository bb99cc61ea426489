"""`thzinv inspect`: what files hold, and what each dataset probably is."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from thzinv_cli.sources.guess.meanings import Guess, guess_roles
from thzinv_cli.sources.guess.survey import Survey, survey_files


def inspect_files(paths: Sequence[Path]) -> dict[str, Any]:
    """`{"files": [{"path", "format", "datasets": [{"name", "shape", "dtype", "units", "guess", "note"}]}]}`.

    A series of like datasets or files is one entry, with `*` in its name and the number of members first in its shape.
    `units` and `guess` are None where unknown.
    """
    surveys = survey_files(paths)
    return {"files": [_file(survey, row) for survey, row in zip(surveys, guess_roles(surveys), strict=True)]}


def _file(survey: Survey, guesses: list[Guess]) -> dict[str, Any]:
    datasets = [_dataset(guess) for guess in guesses]
    if survey.note:
        datasets.append({"name": "/", "shape": [], "dtype": "", "units": None, "guess": None, "note": survey.note})
    return {"path": str(survey.path), "format": survey.format, "datasets": datasets}


def _dataset(guess: Guess) -> dict[str, Any]:
    entry = guess.entry
    is_series = entry.count > 1
    return {
        "name": entry.name,
        "shape": [entry.count] * is_series + [int(size) for size in entry.shape],
        "dtype": "text" if entry.dtype.kind in "SUO" else entry.dtype.name,
        "units": entry.units,
        "guess": guess.role,
        "note": "; ".join(filter(None, (f"a series of {entry.count}" * is_series, guess.note))),
    }
