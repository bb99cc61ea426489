"""The commands that run stages of an analysis."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thzinv_cli.cli import tables
from thzinv_cli.cli.app import ConfigFile, Force, Json, Output, Quiet, Set, Shots, Update, Workers, app
from thzinv_cli.cli.console import Console, session
from thzinv_cli.cli.outcomes import exit_code, open_workspace
from thzinv_cli.cli.several_runs import run_several
from thzinv_cli.stages.options import Options

if TYPE_CHECKING:
    from thzinv_cli.results.workspace import Workspace
    from thzinv_cli.stages.pipeline import Outcome

PANEL = "Analysis"


class FigureFormat(StrEnum):
    pdf = "pdf"
    png = "png"


Figures = Annotated[Path | None, typer.Option(metavar="DIR", help="Also save each figure in this folder.")]
Format = Annotated[FigureFormat, typer.Option(help="The format for --figures.")]


def _perform(console: Console, workspace: "Workspace", command: str, options: Options) -> None:
    from thzinv_cli.stages import pipeline

    _conclude(console, workspace, command, pipeline.perform(workspace, command, options))


def _conclude(console: Console, workspace: "Workspace", command: str, outcome: "Outcome") -> None:
    rows = list(tables.BY_COMMAND[command](outcome.summary))
    if command in ("report", "run"):
        rows.append(("report", str(workspace.folder / "report.html")))
    console.show(outcome.summary, rows)
    if code := exit_code(console, workspace, outcome):
        raise typer.Exit(code)


def _preparation(name: str, text: str) -> None:
    @app.command(name, help=text, rich_help_panel=PANEL)
    def command(
        config: ConfigFile,
        output: Output = None,
        set_: Set = None,
        force: Force = False,
        update: Update = False,
        quiet: Quiet = False,
        json: Json = False,
    ) -> None:
        with session(quiet, json) as console:
            _perform(console, open_workspace(config, output, set_), name, Options(force=force, update=update))


@app.command(rich_help_panel=PANEL)
def run(
    configs: Annotated[
        list[Path], typer.Argument(metavar="CONFIG...", help="One YAML config, several, or a folder of them.")
    ],
    output: Output = None,
    set_: Set = None,
    force: Force = False,
    update: Update = False,
    quiet: Quiet = False,
    json: Json = False,
    workers: Workers = None,
    shots: Shots = None,
    figures: Figures = None,
    figure_format: Format = FigureFormat.pdf,
) -> None:
    """All five stages, skipping those that are up to date. Goes on past a config that fails."""
    with session(quiet, json) as console:
        options = Options(
            force=force,
            update=update,
            workers=workers,
            shots=shots,
            figures=figures,
            figure_format=figure_format.value,
            progress=not quiet,
        )
        if len(configs) == 1 and not configs[0].is_dir():
            _perform(console, open_workspace(configs[0], output, set_), "run", options)
        else:
            run_several(console, configs, output, set_, options)


_preparation("calibrate-probe", "Measure the chirp and the bench: calibration.h5.")
_preparation("build-pca", "Measure the probe's modes and the noise: pca.h5.")
_preparation("select-prior", "Find the nulls, and choose or learn the prior: prior.h5.")


@app.command(rich_help_panel=PANEL)
def invert(
    config: ConfigFile,
    output: Output = None,
    set_: Set = None,
    force: Force = False,
    update: Update = False,
    quiet: Quiet = False,
    json: Json = False,
    workers: Workers = None,
    shots: Shots = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Only part I (from 0) of N, for `merge`.")] = None,
) -> None:
    """Recover every shot: reconstruction.h5. An interrupted run carries on where it stopped."""
    with session(quiet, json) as console:
        options = Options(force=force, update=update, workers=workers, shots=shots, shard=shard, progress=not quiet)
        _perform(console, open_workspace(config, output, set_), "invert", options)


@app.command(rich_help_panel=PANEL)
def report(
    config: ConfigFile,
    output: Output = None,
    set_: Set = None,
    force: Force = False,
    update: Update = False,
    quiet: Quiet = False,
    json: Json = False,
    figures: Figures = None,
    figure_format: Format = FigureFormat.pdf,
) -> None:
    """Write report.html and summary.json."""
    with session(quiet, json) as console:
        options = Options(force=force, update=update, figures=figures, figure_format=figure_format.value)
        _perform(console, open_workspace(config, output, set_), "report", options)


@app.command(rich_help_panel="Clusters")
def submit(
    config: ConfigFile,
    output: Output = None,
    set_: Set = None,
    force: Annotated[
        bool, typer.Option("--update", "--force", help="Replace results made from other inputs or settings.")
    ] = False,
    quiet: Quiet = False,
    json: Json = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the job scripts; submit and write nothing.")
    ] = False,
) -> None:
    """Put whatever is missing on SLURM: the stages, a job array, then the merge and the report."""
    with session(quiet, json) as console:
        from thzinv_cli.stages.submit import submit as submit_jobs

        summary = submit_jobs(open_workspace(config, output, set_), force=force, dry_run=dry_run)
        if dry_run and summary["jobs"] and not json:
            for index, job in enumerate(summary["jobs"]):
                after = f", with --dependency=afterok on {summary['jobs'][index - 1]['name']}" if index else ""
                print(f"# sbatch {job['name']}.sh{after}\n{job['script']}")
            return
        idle = (
            f"jobs {', '.join(summary['queued'])} are still in the queue" if summary["queued"] else "all is up to date"
        )
        rows = [(job["name"], f"job {job.get('id')}") for job in summary["jobs"]]
        console.show(summary, rows or [("nothing submitted", idle)])


@app.command(rich_help_panel="Clusters")
def merge(
    config: ConfigFile,
    output: Output = None,
    set_: Set = None,
    force: Force = False,
    update: Update = False,
    quiet: Quiet = False,
    json: Json = False,
    shots: Shots = None,
    shards: Annotated[
        int | None, typer.Option(min=1, max=99_999, metavar="N", help="Which split to merge, if there are several.")
    ] = None,
) -> None:
    """Join the shards of `invert --shard` into reconstruction.h5."""
    with session(quiet, json) as console:
        from thzinv_cli.stages import pipeline

        workspace = open_workspace(config, output, set_)
        _conclude(
            console,
            workspace,
            "invert",
            pipeline.merge(workspace, Options(force=force, update=update, shots=shots), shards),
        )
