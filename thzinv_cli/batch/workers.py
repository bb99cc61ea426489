"""Running numbered tasks in worker processes, in order, with no way to hang."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import islice
from multiprocessing.connection import wait

from threadpoolctl import threadpool_limits

from thzinv_cli.batch.resources import keep_freed_memory
from thzinv_cli.errors import InputError, RunError

# Windows can wait for no more processes than this.
MOST_ON_WINDOWS = 61
# Each time that the main process wakes, it takes a core from a worker. So a worker gets up to so many tasks at once,
# while that leaves so many handfuls for each.
LARGEST_HANDFUL, HANDFULS_LEFT = 8, 4
Task = Callable[[int], object]
_task: list[Task] = []


@contextmanager
def in_workers(task: Task, numbers: Sequence[int], workers: int) -> Iterator[Iterator[int]]:
    """Yield an iterator over `numbers` that gives each once `task` has finished it. `task` must pickle small."""
    method = os.environ.get("THZINV_START_METHOD") or None
    if method not in (None, *multiprocessing.get_all_start_methods()):
        raise InputError(f"THZINV_START_METHOD must be one of {', '.join(multiprocessing.get_all_start_methods())}.")
    workers = min(workers, MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context(method), initializer=_start, initargs=(task,))
    others = set(multiprocessing.active_children())

    def finished() -> Iterator[int]:
        waiting = _handfuls(numbers, workers)
        running: deque[tuple[Sequence[int], Future[None]]] = deque()
        while True:
            running.extend((some, pool.submit(_work, some)) for some in islice(waiting, 4 * workers - len(running)))
            if not running:
                return
            some, future = running.popleft()
            future.result()
            yield from some

    try:
        yield finished()
    except BaseException as error:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        if isinstance(error, BrokenProcessPool):
            raise RunError(
                "A worker process died, perhaps for lack of memory. Finished blocks are kept: run the same command "
                "again, with fewer --workers if it recurs."
            ) from error
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _handfuls(numbers: Sequence[int], workers: int) -> Iterator[Sequence[int]]:
    """They shrink towards the end, so that the workers finish together."""
    start = 0
    while start < len(numbers):
        count = min(max((len(numbers) - start) // (HANDFULS_LEFT * workers), 1), LARGEST_HANDFUL)
        yield numbers[start : start + count]
        start += count


def _start(task: Task) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threadpool_limits(1)
    keep_freed_memory()
    _task.append(task)
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    wait([parent.sentinel])
    os._exit(1)


def _work(numbers: Sequence[int]) -> None:
    for number in numbers:
        _task[0](number)
