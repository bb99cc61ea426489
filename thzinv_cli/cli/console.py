"""What reaches the terminal: results on stdout, all else on stderr, and never a traceback."""

import json
import logging
import os
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

import typer

from thzinv_cli import progress
from thzinv_cli.errors import ContradictionError, RunError, ThzinvError
from thzinv_cli.results.atomic import abandon_all

NOT_TO_BE_USED = 3
# A long stage says what it is at once the terminal has been silent for so many seconds.
PATIENCE_S = 10
WRONG = "The verdict is wrong."
STOPPED = "Stopped. Finished work is kept, and the same command carries on from there (with --update for --force)."


def stop(number: int, _frame: object) -> NoReturn:
    """End at once on Ctrl-C or SIGTERM, as a kill would: every file is whole or absent at every moment.

    Raising instead would be unsafe, because an exception inside one of HDF5's callbacks can be swallowed.
    """
    os.write(2, f"\n{STOPPED}\n".encode())
    signal.signal(number, signal.SIG_IGN)
    abandon_all()
    os._exit(128 + number)


def as_known(error: Exception) -> ThzinvError:
    """Any failure as a message for the user. THZINV_DEBUG=1 lets an unforeseen one through with its traceback."""
    if isinstance(error, ThzinvError):
        return error
    if os.environ.get("THZINV_DEBUG"):
        raise error
    if isinstance(error, MemoryError):
        return RunError("Out of memory. Use fewer --workers, or a smaller inversion.block_shots.")
    if isinstance(error, OSError):
        return RunError(
            f"{error.filename or 'A file operation failed'}: {error.strerror or error}. Mend that and run again."
        )
    return RunError(
        f"Unexpected {type(error).__name__}: {error}. Please report it; THZINV_DEBUG=1 shows where it arose."
    )


def complain(text: object) -> None:
    print(f"Error: {text}", file=sys.stderr)


class _Messages(logging.StreamHandler):
    """Messages on stderr, and progress only to break a silence."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != progress.log.name or time.monotonic() - self._last > PATIENCE_S:
            self._last = time.monotonic()
            super().emit(record)

    def format(self, record: logging.LogRecord) -> str:
        lead = "... " if record.name == progress.log.name else "Warning: " * (record.levelno >= logging.WARNING)
        return lead + record.getMessage()


@dataclass(frozen=True)
class Console:
    quiet: bool
    as_json: bool

    def show(self, summary: Any, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        """The summary as JSON, or else `rows` as a table."""
        if self.as_json:
            print(json.dumps(summary, indent=1))
        else:
            self.table(rows, header)

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        if self.quiet or self.as_json:
            return
        from rich import box
        from rich.console import Console as Terminal
        from rich.table import Column, Table
        from rich.text import Text

        cells = [[Text(str(cell)) for cell in row] for row in rows]
        columns = [Column(name, overflow="fold") for name in header or [""] * len(cells[0])]
        table = Table(*columns, show_header=bool(header), box=box.SIMPLE_HEAD if header else None, show_edge=False)
        for row in cells:
            table.add_row(*row)
        terminal = Terminal(width=None if sys.stdout.isatty() else 1000)
        with terminal.capture() as captured:
            terminal.print(table)
        print("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def session(quiet: bool, as_json: bool) -> Iterator[Console]:
    """Logging for one command, and its errors as exit codes."""
    log, handler = logging.getLogger("thzinv"), _Messages()
    log.addHandler(handler)
    progress.log.addHandler(handler)
    log.setLevel(logging.ERROR if quiet else logging.INFO)
    # Matplotlib announces its font cache and an unwritable home folder, both routine under cron.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    try:
        yield Console(quiet, as_json)
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception as error:
        known = as_known(error)
        complain(f"{WRONG} {known}" if isinstance(known, ContradictionError) else known)
        raise typer.Exit(known.exit_code) from None
    finally:
        log.removeHandler(handler)
        progress.log.removeHandler(handler)
