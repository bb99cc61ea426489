"""From a command's arguments to its workspace, and from its outcome to its exit code."""

from pathlib import Path
from typing import TYPE_CHECKING

from thzinv_cli.cli.console import NOT_TO_BE_USED, WRONG, Console, complain

if TYPE_CHECKING:
    from thzinv_cli.results.workspace import Workspace
    from thzinv_cli.stages.pipeline import Outcome


def open_workspace(config: Path, output: Path | None, overrides: list[str] | None) -> "Workspace":
    from thzinv_cli.results.workspace import Workspace

    return Workspace(config, output=output, overrides=overrides or ())


def exit_code(console: Console, workspace: "Workspace", outcome: "Outcome") -> int:
    """What is wrong is said every time. Flagged shots are said once under --quiet, so that cron does not nag."""
    for reason in outcome.wrong:
        complain(f"{workspace.config.path}: {WRONG} {reason}")
    if outcome.too_many_flagged and (outcome.ran or not console.quiet):
        complain(
            f"{workspace.config.path}: more shots are flagged than inversion.max_flagged_fraction allows. "
            "The results are written; /status and the report say which shots and why."
        )
    return NOT_TO_BE_USED * (outcome.too_many_flagged or bool(outcome.wrong))
