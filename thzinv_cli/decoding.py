"""Reading a text file in whichever encoding an editor or a spreadsheet saved it."""

import codecs
import os
import re
import stat
from difflib import get_close_matches
from pathlib import Path

from thzinv_cli.errors import InputError

HEADER_BYTES = 4000
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def unreadable(path: Path, error: OSError) -> InputError:
    """The error to show when the system refuses to read `path`."""
    if isinstance(error, FileNotFoundError):
        try:
            close = get_close_matches(path.name, [other.name for other in path.parent.iterdir()], 1, 0.75)
        except OSError:
            close = []
        if close == [path.name]:
            return InputError(f"{path} is a link to a file that does not exist. Restore that file or mend the link.")
        hint = f"Did you mean {close[0]}?" if close else "Paths in a config are relative to the config file."
        return InputError(f"{path} does not exist. {hint}")
    cause = os.strerror(error.errno) if error.errno else str(error)
    return InputError(f"Cannot read {path}: {cause}. Check the path, its permissions and the drive it is on.")


def read_head(path: Path, size: int) -> bytes:
    """Up to `size` bytes from the start of a regular file."""
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
            raise InputError(f"{path} is {kind}, not a file. Name a file.")
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise unreadable(path, error) from error


def decode(raw: bytes) -> str | None:
    """The text in `raw`, with `\\n` line ends, or None if it is not text."""
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw:
        # Some programs pad the names in their headers to a fixed width.
        raw = (
            re.sub(rb"(?m)^([^\0\n]*[A-Za-z]{2}[^\0\n]*)\0+(?=[\r\n;,\t])", rb"\1", raw[:HEADER_BYTES])
            + raw[HEADER_BYTES:]
        )
    if not encodings and b"\0" in raw[:200]:
        encodings = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
        if raw[:200].count(0) < len(raw[:200]) / 3:
            return None
    # Numbers and keys are ASCII, so a wrong guess at a legacy code page can only spoil a comment or a name.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a\0")
        if re.search(r"[\x00-\x08\x0e-\x1f]", text):
            return None
        return re.sub(r"\r+\n?", lambda ends: "\n" * (1 if ends[0][-1] == "\n" else len(ends[0])), text)
    return None


def read_text(path: Path, *, limit_bytes: int, what: str) -> str:
    """The text of a file of at most `limit_bytes`. `what` says, for messages, what it should be: "a config"."""
    raw = read_head(path, limit_bytes + 1)
    if raw.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a workbook or a zip archive, not {what}. Save or unpack it as plain text.")
    text = decode(raw[:limit_bytes])
    if text is None:
        raise InputError(f"{path} is not text, so it cannot be {what}. Check the name, or save it again as UTF-8.")
    if len(raw) > limit_bytes:
        raise InputError(f"{path} is over {limit_bytes / 2**20:g} MB, the limit for {what}. Check that it is one.")
    return text
