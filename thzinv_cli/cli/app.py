"""The application, and the options that commands share."""

from pathlib import Path
from typing import Annotated

import typer

from thzinv_cli import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The experiment's YAML config.")]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="DIR", help="Output folder; else the config's `output`, else results/ beside it."
    ),
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted config key. Repeatable.")
]
Force = Annotated[bool, typer.Option("--force", help="Start again, and replace what is there.")]
Update = Annotated[bool, typer.Option("--update", help="Redo only what is stale, and replace it.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print errors only.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON, alone on stdout.")]
Workers = Annotated[int | None, typer.Option(min=1, max=4096, help="Worker processes; else the job's allocation.")]
Shots = Annotated[
    str | None, typer.Option(metavar="LIST", help="These shots, from 0, such as 3,10-19,100:200:5; or all.")
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"thzinv {__version__}")
        raise typer.Exit


@app.callback()
def about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Recover single-shot THz waveforms, with credible bands, from chirped-probe spectra.

    To try it: thzinv simulate demo && thzinv run demo/experiment.yaml

    Exit codes: 0 done; 1 failed while running; 2 bad usage, config or input; 3 a `wrong` verdict, or too many shots
    flagged.
    """
