"""The commands that come before and after an analysis."""

from pathlib import Path
from typing import Annotated

import typer

from thzinv_cli.cli import tables
from thzinv_cli.cli.app import ConfigFile, Force, Json, Output, Quiet, Set, Shots, app
from thzinv_cli.cli.console import NOT_TO_BE_USED, WRONG, complain, session
from thzinv_cli.cli.outcomes import exit_code, open_workspace
from thzinv_cli.errors import InputError
from thzinv_cli.findings import findings_of
from thzinv_cli.shell import command_line
from thzinv_cli.stages.options import Options

PANEL = "Data in and out"
Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Data files, or folders of them.")]


@app.command(rich_help_panel=PANEL)
def simulate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the records, config and truth go.")],
    preset: Annotated[
        str, typer.Option(help="nsp50, nsp100, nsp150, sp50, sp100, sp150, imperfect, monitor, balanced or deos.")
    ] = "nsp150",
    waveform: Annotated[
        Path | None, typer.Option(metavar="CSV", help="The THz waveform: columns time_ps and field.")
    ] = None,
    shots: Annotated[int, typer.Option(min=1, max=100_000_000)] = 120,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    k: Annotated[float, typer.Option("--k", min=0, max=1, help="Peak modulation; 0 for a run without THz.")] = 0.15,
    sample: Annotated[
        str | None, typer.Option(help="slab, film or plasma: write a pair of experiments, to `compare`.")
    ] = None,
    force: Force = False,
    quiet: Quiet = False,
    json: Json = False,
) -> None:
    """Write a complete simulated experiment, with its config and truth."""
    with session(quiet, json) as console:
        from thzinv_cli.stages.simulate import simulate as write

        options = Options(force=force, progress=not quiet)
        summary = write(folder, options, preset=preset, shots=shots, seed=seed, k=k, waveform=waveform, sample=sample)
        follow = [("next", command_line(["thzinv", *words])) for words in summary["next"]]
        console.show(summary, [("simulated", f"{shots} shots of {preset}"), *follow])


@app.command(rich_help_panel=PANEL)
def inspect(files: Files, json: Json = False) -> None:
    """Show what files hold, and what each dataset probably is."""
    with session(False, json) as console:
        from thzinv_cli.stages.inspect import inspect_files

        summary = inspect_files(files)
        if json:
            console.show(summary, ())
            return
        for file in summary["files"]:
            print(f"{file['path']} ({file['format']})")
            rows = [
                (
                    each["name"],
                    " x ".join(map(str, each["shape"])),
                    *(each[key] or "" for key in ("dtype", "units", "guess", "note")),
                )
                for each in file["datasets"]
            ]
            console.table(rows, ("dataset", "shape", "type", "units", "probably", "note"))


@app.command(rich_help_panel=PANEL)
def init(
    files: Files,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The config to write.")] = Path(
        "experiment.yaml"
    ),
    force: Force = False,
    quiet: Quiet = False,
    json: Json = False,
) -> None:
    """Write a commented config for these files, marking what it could not know."""
    with session(quiet, json) as console:
        from thzinv_cli.stages.init import init_config

        summary = init_config(files, output, force=force)
        rows = [("wrote", summary["config"]), *(("to fill in", text) for text in summary["unknown"])]
        console.show(summary, [*rows, ("next", command_line(["thzinv", "check", str(output)]))])


@app.command(rich_help_panel=PANEL)
def check(
    config: ConfigFile, output: Output = None, set_: Set = None, quiet: Quiet = False, json: Json = False
) -> None:
    """Validate a config and its files in seconds, without inverting or writing."""
    with session(quiet, json) as console:
        from thzinv_cli.stages.check import check as check_all
        from thzinv_cli.stages.pipeline import Outcome, tell

        summary = check_all(workspace := open_workspace(config, output, set_))
        tell(findings_of(summary))
        console.show(summary, tables.check(summary))
        raise typer.Exit(exit_code(console, workspace, Outcome(summary, ran=True)))


@app.command(rich_help_panel=PANEL)
def export(
    source: Annotated[Path, typer.Argument(help="A config, an output folder, a reconstruction.h5 or a comparison.")],
    target: Annotated[Path, typer.Argument(help="The file to write: .csv, or .thz for dotTHz.")],
    shots: Shots = None,
    mean: Annotated[bool, typer.Option("--mean", help="The run's mean, which is also the default.")] = False,
    aligned: Annotated[bool, typer.Option("--aligned", help="The mean with each shot's delay taken out.")] = False,
    groups: Annotated[bool, typer.Option("--groups", help="The mean of each group.")] = False,
    less: Annotated[
        str | None, typer.Option(metavar="LABEL", help="Each group's mean less that of the group with this label.")
    ] = None,
    spectrum: Annotated[bool, typer.Option("--spectrum", help="Spectra instead of waveforms (CSV only).")] = False,
    output: Output = None,
    set_: Set = None,
    force: Force = False,
    quiet: Quiet = False,
    json: Json = False,
) -> None:
    """Write the run's mean, its groups or chosen shots, as CSV or dotTHz."""
    with session(quiet, json) as console:
        from thzinv_cli.results.verdict import wrongs_of
        from thzinv_cli.stages.export import export as write

        asked = {"--aligned" if aligned else "--mean": mean or aligned, "--shots": shots}
        asked |= {"--groups": groups} if less is None else {"--less": True}
        if len(flags := [flag for flag, given in asked.items() if given]) > 1:
            raise InputError(f"{' and '.join(flags)} go to different files. Export one at a time.")
        if source.suffix.lower() in (".yaml", ".yml"):
            workspace = open_workspace(source, output, set_)
            workspace.require("invert")
            source = workspace.folder
        elif output or set_:
            raise InputError(f"--output and --set go with a config, which {source} is not. Leave them out.")
        summary = write(
            source, target, shots=shots, aligned=aligned, groups=groups, less=less, spectrum=spectrum, force=force
        )
        console.show(summary, [("wrote", summary["file"]), ("contents", summary["contents"])])
        for reason in (wrong := wrongs_of(summary)):
            complain(f"{source}: {WRONG} {reason}")
        raise typer.Exit(NOT_TO_BE_USED * bool(wrong))
