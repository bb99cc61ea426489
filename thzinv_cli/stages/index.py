"""Several runs: finding their configs, and the one page that lists them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePath

from thzinv_cli.decoding import decode, read_head
from thzinv_cli.errors import InputError
from thzinv_cli.report.index_page import MARK, render_index
from thzinv_cli.results.atomic import write_text
from thzinv_cli.results.output_file import Summary

# Other programs keep YAML beside the data too. A config has one of these keys at its top level.
CONFIG_KEY = re.compile(r"""^["']?(data|calibration)["']?[ \t]*:""", re.MULTILINE)
SEARCHED_BYTES = 1 << 20


def find_configs(given: Sequence[Path]) -> dict[Path, Path]:
    """Each config that is named or lies under a folder that is, with a name of its own for under one --output."""
    configs = []
    for path in given:
        found = list(_under(path)) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path} holds no config (a .yaml or .yml file with `data`). `thzinv init` drafts one.")
        configs += found
    common = common_folder(given)
    return {config: Path(*name_below(_whole(config), common)).with_suffix("") for config in configs}


def name_below(path: PurePath, folder: PurePath) -> tuple[str, ...]:
    """The parts of `path` under `folder`. One on another drive is named by that drive and its whole path."""
    if path.is_relative_to(folder):
        return path.relative_to(folder).parts
    return (re.sub(r"\W+", "_", path.drive).strip("_"), *path.parts[1:])


def common_folder(given: Sequence[Path]) -> Path:
    """Of those that are on the same drive as the first."""
    folders = [_whole(path) if path.is_dir() else _whole(path).parent for path in given]
    return Path(os.path.commonpath([each for each in folders if each.drive.lower() == folders[0].drive.lower()]))


def write_index(folder: Path, entries: Sequence[Summary]) -> Path:
    """It is left alone if nothing has changed, and an index.html of anyone else's always is."""
    path, page = folder.absolute() / "index.html", render_index(folder.absolute(), entries)
    if path.exists():
        earlier = path.read_bytes().decode(errors="replace").replace("\r\n", "\n")
        if MARK not in earlier:
            raise InputError(f"{path} is not thzinv's. Move it away, or name another folder with --output.")
        if earlier == page:
            return path
    write_text(path, page)
    return path


def _whole(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))


def _under(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = (Path(parent, name) for name in sorted(names) if not name.startswith("."))
        yield from (path for path in paths if path.suffix.lower() in (".yaml", ".yml") and _may_be_config(path))


def _may_be_config(path: Path) -> bool:
    """One that cannot be read counts, so that the run says why."""
    with suppress(InputError):
        text = decode(read_head(path, SEARCHED_BYTES))
        return text is not None and (bool(CONFIG_KEY.search(text)) or text.lstrip().startswith("{") and "data" in text)
    return True
