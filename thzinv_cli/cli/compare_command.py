"""The command that compares a sample with a reference."""

from pathlib import Path
from typing import Annotated

import typer

from thzinv_cli.cli import tables
from thzinv_cli.cli.app import Json, Quiet, app
from thzinv_cli.cli.console import session
from thzinv_cli.stages.options import Options

Thickness = Annotated[float | None, typer.Option(metavar="D", help="The sample's thickness, or the plasma's length.")]


@app.command(rich_help_panel="Analysis")
def compare(
    reference: Annotated[Path, typer.Argument(help="The output folder of the run without the sample.")],
    sample: Annotated[Path | None, typer.Argument(help="That of the run with it; else groups of the same run.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Else comparison/ in the sample's folder.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="slab (the default with a thickness), film or plasma.")] = None,
    thickness_mm: Thickness = None,
    thickness_std_mm: Annotated[float | None, typer.Option(metavar="D", help="Its standard deviation.")] = None,
    substrate_index: Annotated[float | None, typer.Option(metavar="N", help="For a film: its substrate's.")] = None,
    substrate_mismatch_um: Annotated[
        float | None, typer.Option(metavar="D", help="For a film: how much the two substrates may differ, rms.")
    ] = None,
    reference_group: Annotated[str | None, typer.Option(metavar="LABEL", help="Only this group of it.")] = None,
    sample_group: Annotated[str | None, typer.Option(metavar="LABEL", help="Only this group of it.")] = None,
    each: Annotated[str | None, typer.Option(metavar="shot|group", help="Also compare each on its own.")] = None,
    shots: Annotated[str | None, typer.Option(metavar="LIST", help="For --each shot: only these.")] = None,
    credible_level: Annotated[float | None, typer.Option(metavar="P", help="Of the bands; else 0.95.")] = None,
    force: Annotated[bool, typer.Option("--force", "--update", help="Replace another comparison.")] = False,
    quiet: Quiet = False,
    json: Json = False,
) -> None:
    """A sample's transmission with its bands, and its index, conductivity or density: comparison.h5."""
    with session(quiet, json) as console:
        from thzinv_cli.config.comparing import Comparing
        from thzinv_cli.stages.compare import compare as compare_results

        settings = Comparing.of(
            model=model,
            thickness_mm=thickness_mm,
            thickness_std_mm=thickness_std_mm,
            substrate_index=substrate_index,
            substrate_mismatch_um=substrate_mismatch_um,
            reference_group=reference_group,
            sample_group=sample_group,
            each=each,
            shots=shots,
            credible_level=credible_level,
        )
        options = Options(force=force, progress=not quiet)
        summary = compare_results(reference, sample or reference, output, settings, options)
        console.show(summary, tables.comparison(summary))
