"""report.html: one file, with no script and nothing fetched."""

import base64
import io
from collections.abc import Iterator

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from thzinv_cli.report import bench_figures, group_figures, result_figures, setup_figures
from thzinv_cli.report.comparison import Comparison
from thzinv_cli.report.data import RunData
from thzinv_cli.report.templates import fill
from thzinv_cli.results.output_file import Summary


def figures(run: RunData, comparison: Comparison | None) -> Iterator[tuple[str, Figure]]:
    """Each figure that the run has data for, by name."""
    compared = (result_figures.waveforms, result_figures.spectra, result_figures.validation)
    for with_reference in compared:
        if figure := with_reference(run, comparison):
            yield with_reference.__name__, figure
    for draw in (
        *(result_figures.incident_field, result_figures.aligned_mean, group_figures.groups),
        *(result_figures.mala_check, result_figures.all_shots, result_figures.trends, result_figures.unusual),
        *(bench_figures.measured_spectra, bench_figures.scan, bench_figures.corrections),
        *(setup_figures.calibration, setup_figures.probe_modes, setup_figures.prior, setup_figures.nulls),
    ):
        if figure := draw(run):
            yield draw.__name__, figure


def inline_image(figure: Figure) -> str:
    stream = io.BytesIO()
    FigureCanvasAgg(figure).print_png(stream)
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


def render(summary: Summary, images: dict[str, str], config_text: str) -> str:
    return fill("report.html.j2", **summary, images=images, config_text=config_text)
