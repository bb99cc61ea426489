"""Only what thzinv itself wrote is ever replaced. It knows its files by their content, wherever they were copied."""

import logging
import re
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Literal

import h5py

from thzinv_cli.errors import InputError

Kind = Literal["result", "export", "simulation", "draft", "page", "figure"]
SEARCHED_BYTES = 4096
# How each kind of text or picture begins; a PDF has its mark near its end.
MARKS: dict[Kind, bytes] = {
    "export": rb"\A# thzinv \d",
    "simulation": rb"\A# (These data were )?simulated by thzinv",
    "draft": rb"\A(\xef\xbb\xbf)?# Written by `thzinv init`",
    "page": rb'<title>thzinv: |\A\{\s*"format_version": \d+,\s*"package_version"|#SBATCH --job-name=thzinv-',
    "figure": rb"/Creator \(thzinv\)|Software\x00thzinv",
}


def is_ours(path: Path, kind: Kind) -> bool:
    """An empty file holds nothing to lose, so it counts too."""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(SEARCHED_BYTES)
        if head.startswith(b"\x89HDF"):
            return _is_our_hdf5(path, kind)
        if kind == "figure":
            head += file.read()
        return not head or (kind in MARKS and bool(re.search(MARKS[kind], head)))
    return False


def require_ours(path: Path, kind: Kind, *, mend: str) -> None:
    """For a file that the user named."""
    if path.exists() and not is_ours(path, kind):
        raise InputError(f"{path} exists and was not written by this command, so even --force leaves it alone. {mend}")


def make_way(path: Path, kind: Kind) -> None:
    """For a name that thzinv chose. Someone else's data stop the run; anything else that is not ours is set aside."""
    if not path.is_file() or is_ours(path, kind):
        return
    with suppress(OSError), h5py.File(path, "r", locking=False):
        raise InputError(f"{path} was not written by thzinv. Move it away, or choose another folder with --output.")
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    logging.getLogger("thzinv").warning("%s is damaged or is not thzinv's, so it was kept as %s.", path, kept.name)


def _is_our_hdf5(path: Path, kind: Kind) -> bool:
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        file = h5py.File(path, "r")  # This process has it open already, with locking.
    with file:
        if kind == "simulation":
            return str(file.attrs.get("origin", "")).startswith("simulated by thzinv")
        if kind == "export":
            described = (str(file[name].attrs.get("description", "")) for name in file)
            return len(file) > 0 and all(text.startswith("thzinv ") for text in described)
        return kind == "result" and str(file.attrs.get("creator")) == "thzinv"
