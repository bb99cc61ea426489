"""Running stages only when needed, one writer at a time. Solvers are imported only when there is work."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from thzinv_cli.batch.plan import Shard
from thzinv_cli.batch.planning import plan_of, result_state
from thzinv_cli.findings import Caution, Wrong, findings_of
from thzinv_cli.results.atomic import require_replaceable
from thzinv_cli.results.lock import lock_folder
from thzinv_cli.results.output_file import Summary, get_summary, open_output
from thzinv_cli.results.ownership import make_way
from thzinv_cli.results.stage_keys import PREPARATIONS, STAGES
from thzinv_cli.results.verdict import read_report, wrongs_of
from thzinv_cli.results.workspace import State, Workspace
from thzinv_cli.stages.options import Options

log = logging.getLogger("thzinv")


@dataclass(frozen=True)
class Outcome:
    """A command's `summary`, whether it `ran` or found its result current, and whether too many shots were flagged."""

    summary: Summary
    ran: bool
    too_many_flagged: bool = False

    @property
    def wrong(self) -> list[str]:
        """The reasons, if the verdict so far is `wrong`."""
        return wrongs_of(self.summary)


def perform(workspace: Workspace, command: str, options: Options) -> Outcome:
    """A stage by its command's name, or "run"."""
    if options.force:
        workspace.forget_inputs()
    if command in PREPARATIONS:
        return prepare(workspace, command, options)
    return {"invert": invert, "report": report, "run": run}[command](workspace, options)


def prepare(workspace: Workspace, stage: str, options: Options) -> Outcome:
    """One of `PREPARATIONS`."""
    step = _Step(stage, STAGES[stage].before, workspace.path(stage), lambda: workspace.state(stage))
    return step.perform(workspace, options, workspace)


def invert(workspace: Workspace, options: Options) -> Outcome:
    shard = None if options.shard is None else Shard.parse(options.shard)
    plan = plan_of(workspace, options.shots)
    path = workspace.folder / shard.file if shard else workspace.path("invert")
    step = _Step("invert", "select-prior", path, lambda: result_state(workspace, plan, shard), shard)
    outcome = step.perform(workspace, options, workspace, plan, options, shard)
    return outcome if shard else _judged(workspace, outcome)


def merge(workspace: Workspace, options: Options, shards: int | None = None) -> Outcome:
    plan = plan_of(workspace, options.shots)
    step = _Step("merge", "select-prior", workspace.path("invert"), lambda: result_state(workspace, plan))
    return _judged(workspace, step.perform(workspace, options, workspace, plan, shards))


def report(workspace: Workspace, options: Options) -> Outcome:
    """The report holds no result of its own, so a stale one is simply made again."""

    def state() -> State:
        return "current" if report_is_current(workspace) and not options.figures else "missing"

    step = _Step("report", "invert", workspace.path("report"), state)
    return step.perform(workspace, options, workspace, options)


def report_is_current(workspace: Workspace) -> bool:
    try:
        key = json.loads(workspace.path("report").read_bytes())["key"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return key == workspace.report_key() and (workspace.folder / "report.html").exists()


def run(workspace: Workspace, options: Options) -> Outcome:
    """All five stages. Nothing is begun if one of them would be refused."""
    for stage in PREPARATIONS:
        workspace.refuse_to_replace(workspace.path(stage), workspace.state(stage), force=options.may_replace)
    state = result_state(workspace, plan_of(workspace, options.shots))
    workspace.refuse_to_replace(workspace.path("invert"), state, force=options.may_replace)
    workspace.key("report")
    outcomes = [prepare(workspace, stage, options) for stage in PREPARATIONS]
    outcomes += [invert(workspace, options), report(workspace, options)]
    return Outcome(outcomes[-1].summary, any(each.ran for each in outcomes), outcomes[-2].too_many_flagged)


def tell(findings: list[str]) -> None:
    """Those that are wrong are left to the end of the command."""
    for finding in findings:
        if isinstance(finding, Caution):
            log.warning("%s", finding)
        elif not isinstance(finding, Wrong):
            log.info("Note: %s", finding)


def _judged(workspace: Workspace, outcome: Outcome) -> Outcome:
    allowed = workspace.config.inversion.max_flagged_fraction * outcome.summary["shots"]
    return Outcome(outcome.summary, outcome.ran, outcome.summary["flagged"] > allowed)


@dataclass(frozen=True)
class _Step:
    """The module of the command `name` has a `run` that writes `path`, once the stage `needs` is current."""

    name: str
    needs: str | None
    path: Path
    state: Callable[[], State]
    shard: Shard | None = None

    def perform(self, workspace: Workspace, options: Options, *arguments: Any) -> Outcome:
        if not self._is_due(workspace, options):
            return self._skip(workspace)
        with lock_folder(workspace.folder, shard=self.shard.index if self.shard else None):
            # Another run may have got here between the first look and the lock.
            if not self._is_due(workspace, options):
                return self._skip(workspace)
            make_way(self.path, "page" if self.name == "report" else "result")
            require_replaceable(self.path)
            workspace.remember_inputs()
            started, module = time.perf_counter(), import_module(f"thzinv_cli.stages.{self.name.replace('-', '_')}")
            # One BLAS thread: these matrices are small, and rounding must not depend on the number of cores.
            with threadpool_limits(1):
                summary = module.run(*arguments)
        log.info("%s: wrote %s in %.1f s", self.name, self.path, time.perf_counter() - started)
        tell(findings_of(summary) if self.name != "report" else [])
        return Outcome(summary, ran=True)

    def _is_due(self, workspace: Workspace, options: Options) -> bool:
        workspace.require(self.needs)
        state = self.state()
        workspace.refuse_to_replace(self.path, state, force=options.may_replace)
        return options.force or state != "current"

    def _skip(self, workspace: Workspace) -> Outcome:
        older = " (by an earlier method; --force uses today's)" * (self.name in workspace.outdated())
        log.info("%s: up to date%s", self.name, older)
        workspace.remember_inputs()
        if self.path.suffix == ".json":
            return Outcome(read_report(self.path), ran=False)
        with open_output(self.path) as file:
            return Outcome(get_summary(file), ran=False)
