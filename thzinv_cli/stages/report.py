"""`thzinv report`: report.html and summary.json."""

import json
from datetime import datetime

import numpy as np
import yaml

from thzinv_cli import __version__
from thzinv_cli.checks.settings import check_trace
from thzinv_cli.report import page
from thzinv_cli.report.comparison import Comparison, compare
from thzinv_cli.report.data import RunData, read_run
from thzinv_cli.report.verdict import verdict
from thzinv_cli.results.atomic import atomic_path, write_text
from thzinv_cli.results.output_file import FORMAT_VERSION, Summary, open_output
from thzinv_cli.results.ownership import make_way
from thzinv_cli.results.verdict import identity
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.stages.options import Options

LONGEST_CONFIG_TEXT = 200_000
MARKS = {"pdf": {"Creator": "thzinv"}, "png": {"Software": "thzinv"}}


def run(workspace: Workspace, options: Options) -> Summary:
    config, data = workspace.config, read_run(workspace.folder)
    comparison = _comparison(workspace, data)
    validation = comparison.summary if comparison else None
    allowed = config.inversion.max_flagged_fraction
    judged = verdict(data, validation, allowed_flagged=allowed, outdated=workspace.outdated())
    with open_output(workspace.path("invert")) as file:
        reconstruction = identity(file)
    resolved = config.model_dump(mode="json", exclude_none=True)
    summary = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "name": f"{config.path.parent.name}/{config.path.name}",
        "date": datetime.now().astimezone().isoformat(" ", "seconds"),
        "simulated": workspace.provenance("invert").simulated,
        "method_revisions": workspace.revisions("invert"),
        "verdict": judged,
        **data.summaries,
        "validation": validation,
        "warnings": judged["attention"],
        "config": resolved,
        "seed": config.seed,
        "inputs": workspace.inputs("report"),
        "reconstruction": reconstruction,
        "key": workspace.report_key(),
    }
    images = {}
    for name, figure in page.figures(data, comparison):
        images[name] = page.inline_image(figure)
        if options.figures:
            make_way(path := options.figures / f"{name}.{options.figure_format}", "figure")
            with atomic_path(path) as scratch:
                figure.savefig(scratch, format=options.figure_format, dpi=200, metadata=MARKS[options.figure_format])
    config_text = yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True)[:LONGEST_CONFIG_TEXT]
    # The summary carries the key, so it goes first and comes back last: it never vouches for another run's page.
    workspace.path("report").unlink(missing_ok=True)
    make_way(workspace.folder / "report.html", "page")
    write_text(workspace.folder / "report.html", page.render(summary, images, config_text))
    write_text(workspace.path("report"), json.dumps(summary, indent=1, allow_nan=False) + "\n")
    return summary


def _comparison(workspace: Workspace, data: RunData) -> Comparison | None:
    source = workspace.config.validation.delay_line
    if source is None or not np.nan_to_num(data.result["mean/modulation"]).any():
        return None
    time, field = read_waveform(source)
    check_trace(workspace.config, time, field, float(data.prior["time_step"]))
    return compare(data, time, field)
