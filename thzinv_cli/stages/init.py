"""`thzinv init`: a commented config from what the data files hold."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from thzinv_cli.config.reader import load_config
from thzinv_cli.decoding import decode, read_head
from thzinv_cli.errors import InputError
from thzinv_cli.results.atomic import write_text
from thzinv_cli.results.ownership import make_way, require_ours
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.sources.experiment import open_experiment
from thzinv_cli.sources.guess.config_draft import Draft
from thzinv_cli.sources.guess.meanings import guess_roles
from thzinv_cli.sources.guess.survey import survey_files
from thzinv_cli.sources.open_files import expand_files


def init_config(paths: Sequence[Path], target: Path, *, force: bool = False) -> dict[str, Any]:
    """Write a config for `paths` to `target`. Returns `{"config": path, "unknown": [what is left to fill in]}`."""
    target = Path(target).absolute()
    surveys = survey_files(paths)
    inputs = [file for survey in surveys for file in expand_files(survey.path)]
    _check_target(target, inputs, force=force)
    draft = Draft([guess for row in guess_roles(surveys) for guess in row], target.parent)
    write_text(target, draft.text())
    unknown = draft.unknown or _faults(target)
    for survey in surveys:
        if survey.note:
            unknown.append(survey.note)
        elif (matched := len(expand_files(survey.path))) != survey.count:
            unknown.append(f"{survey.path} matches {matched} files, not just the {survey.count} alike ones named.")
    return {"config": str(target), "unknown": unknown}


def _check_target(target: Path, inputs: list[Path], *, force: bool) -> None:
    if not os.path.lexists(target):
        return
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name the config file, as in {target / 'experiment.yaml'}.")
    if target.exists() and (any(map(target.samefile, inputs)) or decode(read_head(target, 4096)) is None):
        raise InputError(f"{target} is a data file and will not be overwritten. Choose another name for the config.")
    if target.suffix.lower() not in (".yaml", ".yml"):
        require_ours(target, "draft", mend="Choose another name for the config.")
    if not force:
        raise InputError(f"{target} already exists. Choose another name, or replace it with --force.")
    make_way(target, "draft")


def _faults(target: Path) -> list[str]:
    """Try a config that has no marks, since a guess may still be wrong."""
    try:
        config = load_config(target)
        with open_experiment(config) as experiment:
            if config.calibration.scan is not None:
                experiment.scan()
            if config.calibration.table is not None:
                experiment.table()
        if config.validation.delay_line is not None:
            read_waveform(config.validation.delay_line)
    except InputError as error:
        return [str(error)]
    return []
