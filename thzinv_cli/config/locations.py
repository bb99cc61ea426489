"""Paths as users type them, and `file::/path` for something inside a file. No file is opened here."""

import os
import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, ValidationInfo


def absolute_path(text: str, base: Path) -> Path:
    """A path as typed on any system, made absolute against the folder `base`."""
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError(f"the path {text!r} holds a control character or a line break; retype it on one line")
    if os.name != "nt":
        if re.match(r"[A-Za-z]:[\\/]|\\\\", text):
            raise ValueError(
                f"{text} is a Windows drive or share, which this system cannot reach; "
                "give the path where it is mounted here, or one relative to the config file"
            )
        text = text.replace("\\", "/")
    path = base / os.path.expanduser(text)  # noqa: PTH111 (Path.expanduser raises on names such as ~run.h5)
    # A lexical `..` would be wrong behind a symbolic link, so let the file system resolve those.
    return Path(os.path.realpath(path.parent)) / path.name if ".." in path.parts else path


def split_location(location: str) -> tuple[Path, str | None]:
    """Split `file::/path` into the file and the path inside it, if there is one."""
    file, _, inner = location.partition("::")
    return Path(file), inner or None


def _absolute_location(text: str, info: ValidationInfo) -> str:
    file, _, inner = (part.strip() for part in text.partition("::"))
    if not file:
        raise ValueError("names no file; write it as file.h5::/path")
    path = absolute_path(file, (info.context or {}).get("base") or Path.cwd())
    return f"{path}::/{inner.lstrip('/')}" if inner else str(path)


Location = Annotated[
    str, BeforeValidator(lambda raw: str(raw) if isinstance(raw, Path) else raw), AfterValidator(_absolute_location)
]
