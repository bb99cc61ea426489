"""The Python API: run the stages, and load a result as arrays. Errors are those of `thzinv_cli.errors`."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thzinv_cli.batch.plan import held_shots
from thzinv_cli.config.comparing import Comparing
from thzinv_cli.errors import InputError
from thzinv_cli.results.comparison_file import Comparison, comparison_path, read_comparison
from thzinv_cli.results.output_file import Summary, open_output
from thzinv_cli.results.result_reader import Result, read_result
from thzinv_cli.results.stage_keys import STAGES
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages import pipeline
from thzinv_cli.stages.options import Options

__all__ = ["Comparison", "Result", "compare", "load_comparison", "load_result", "run"]


def run(
    config: Path | str,
    stage: str = "run",
    *,
    output: Path | str | None = None,
    overrides: Sequence[str] = (),
    force: bool = False,
    workers: int = 1,
    shots: str | None = None,
    update: bool = False,
) -> Summary:
    """Do what `thzinv STAGE CONFIG` does, and return the summary that `--json` would print.

    A `wrong` verdict is logged as an error and is in the summary; it is raised only if there is no result to write.
    """
    if stage not in (*STAGES, "run"):
        raise InputError(f"There is no stage {stage!r}. Choose from {', '.join(STAGES)} and run.")
    workspace = Workspace(config, output=output, overrides=overrides)
    outcome = pipeline.perform(workspace, stage, Options(force=force, update=update, workers=workers, shots=shots))
    for reason in outcome.wrong:
        logging.getLogger("thzinv").error("%s", reason)
    return outcome.summary


def load_result(path: Path | str, *, shots: str | Sequence[int] | None = None) -> Result:
    """Load reconstruction.h5, or the one in the folder `path`.

    `shots` are input shot numbers, or text as for `--shots`. All are loaded by default; `[]` loads only the mean.
    """
    path = Path(path) / STAGES["invert"].file if Path(path).is_dir() else Path(path)
    if not isinstance(shots, str):
        return read_result(path, None if shots is None else np.unique(np.asarray(shots, dtype=int)))
    with open_output(path) as file:
        rows = held_shots(file, shots)
    return read_result(path, rows)


def compare(
    reference: Path | str,
    sample: Path | str | None = None,
    *,
    output: Path | str | None = None,
    model: str | None = None,
    thickness_mm: float | None = None,
    thickness_std_mm: float = 0.0,
    substrate_index: float | None = None,
    substrate_mismatch_um: float = 0.0,
    reference_group: str | float | None = None,
    sample_group: str | float | None = None,
    each: str | None = None,
    shots: str | None = None,
    credible_level: float = 0.95,
    force: bool = False,
) -> Comparison:
    """Do what `thzinv compare` does with the options of the same names, and load what it wrote."""
    from thzinv_cli.stages.compare import compare as compare_results

    settings = Comparing.of(
        model=model,
        thickness_mm=thickness_mm,
        thickness_std_mm=thickness_std_mm,
        substrate_index=substrate_index,
        substrate_mismatch_um=substrate_mismatch_um,
        reference_group=None if reference_group is None else str(reference_group),
        sample_group=None if sample_group is None else str(sample_group),
        each=each,
        shots=shots,
        credible_level=credible_level,
    )
    folder = None if output is None else Path(output)
    summary = compare_results(Path(reference), Path(sample or reference), folder, settings, Options(force=force))
    return load_comparison(summary["file"])


def load_comparison(path: Path | str) -> Comparison:
    """Load comparison.h5, or the one in the folder `path`."""
    return read_comparison(comparison_path(Path(path)))
