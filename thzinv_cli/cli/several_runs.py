"""`thzinv run` on several configs: each in turn, then one table and one index page."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from thzinv_cli.cli.console import NOT_TO_BE_USED, WRONG, Console, as_known, complain
from thzinv_cli.cli.outcomes import exit_code, open_workspace
from thzinv_cli.errors import InputError, ThzinvError
from thzinv_cli.stages.options import Options

HEADER = ("config", "result", "shots", "flagged", "output", "verdict", "why")
FAILURES = {1: "failed", 2: "bad input", NOT_TO_BE_USED: "no result"}
log = logging.getLogger("thzinv")
Entry = dict[str, Any]


def run_several(
    console: Console, given: list[Path], output: Path | None, overrides: list[str] | None, options: Options
) -> None:
    from thzinv_cli.stages import index, pipeline

    entries: list[Entry] = []
    owners, named = dict[Path, Path](), index.find_configs(given)
    for config, name in named.items():
        log.info("%s", config)
        entry: Entry = {"config": str(config), "name": name.as_posix()}
        try:
            workspace = open_workspace(config, output and output / name, overrides)
            if (owner := owners.setdefault(workspace.folder.resolve(), config.resolve())) != config.resolve():
                raise InputError(
                    f"{workspace.folder} is also the output of {owner}. Give each config its own `output`, or name one "
                    "folder for all with --output."
                )
            own = replace(options, figures=options.figures and options.figures / name)
            outcome = pipeline.perform(workspace, "run", own)
        except Exception as error:
            entries.append(entry | _failed(config, as_known(error)))
            continue
        entry |= {"exit_code": exit_code(console, workspace, outcome), "level": outcome.summary["verdict"]["level"]}
        result = "too many flagged" if outcome.too_many_flagged else "done" if outcome.ran else "up to date"
        entries.append(entry | {"result": result, "output": str(workspace.folder), "summary": outcome.summary})
    try:
        page = str(index.write_index(output or index.common_folder(given), entries))
        log.info("index: %s", page)
    except (ThzinvError, OSError) as error:
        page = None
        log.warning("No index page was written. %s", as_known(error))
    console.show({"runs": entries, "index": page}, map(_row, entries), HEADER)
    raise typer.Exit(min((entry["exit_code"] for entry in entries if entry["exit_code"]), default=0))


def _failed(config: Path, error: ThzinvError) -> Entry:
    wrong = error.exit_code == NOT_TO_BE_USED
    complain(f"{config}: {WRONG} {error}" if wrong else f"{config}: {error}")
    level = "wrong" if wrong else None
    return {"exit_code": error.exit_code, "level": level, "result": FAILURES[error.exit_code], "error": str(error)}


def _row(entry: Entry) -> tuple[object, ...]:
    if "error" in entry:
        return entry["config"], entry["result"], "", "", "", entry["level"] or "", _opening(entry["error"])
    counts, reasons = entry["summary"]["inversion"], entry["summary"]["verdict"]["reasons"]
    why = " ".join(_opening(each["text"]) for each in reasons)
    return entry["config"], entry["result"], counts["shots"], counts["flagged"], entry["output"], entry["level"], why


def _opening(text: str) -> str:
    """A finding's first sentence says what was found."""
    return text.split(". ")[0].rstrip(".") + "."
