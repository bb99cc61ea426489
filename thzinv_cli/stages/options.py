"""How a command is run, as opposed to what it computes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from thzinv_cli.progress import working_on


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command-line options of the same names. `progress` allows a bar on a terminal."""

    force: bool = False
    update: bool = False
    workers: int | None = None
    shots: str | None = None
    shard: str | None = None
    figures: Path | None = None
    figure_format: str = "pdf"
    progress: bool = False

    @property
    def may_replace(self) -> bool:
        """Whether stale results may be written over."""
        return self.force or self.update


@contextmanager
def progress_bar(shots: int, *, show: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with the number of shots just finished."""
    if not (show and sys.stderr.isatty()):
        done = 0

        def count(more: int) -> None:
            nonlocal done
            done += more
            working_on(f"{done} of {shots} shots")

        yield count
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # No thread may be running when workers fork.
    with tqdm(total=shots, unit="shot", leave=False) as bar:
        yield bar.update
