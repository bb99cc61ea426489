"""Talking to SLURM: job scripts, sbatch and squeue.

A job is known as sbatch names it: by its number, followed in a federation by `;` and its cluster.
"""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from thzinv_cli.config.settings import Slurm
from thzinv_cli.errors import InputError, RunError

TIMEOUT_S = 120
# These would change what a job is or where its log goes. Others, such as a site's account, apply unless the config
# has its own. No SQUEUE_ variable applies, as any may hide a job.
IGNORED = ("SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_ERROR", "SQUEUE_")
OTHER_MEMORY = ("SBATCH_MEM_",)


@dataclass(frozen=True)
class BatchJob:
    """`commands` are thzinv's arguments, one list for each call. An `array` job adds `--shard` to its call."""

    name: str
    commands: list[list[str]]
    array: Sequence[int] = ()

    @property
    def log(self) -> str:
        return f"{self.name}-%A_%a.log" if self.array else f"{self.name}-%j.log"

    def options(self, settings: Slurm) -> list[str]:
        own = {
            "job-name": f"thzinv-{self.name}",
            "output": self.log,
            "array": _ranges(self.array),
            "partition": settings.partition,
            "account": settings.account,
            "time": settings.time,
            "cpus-per-task": settings.cpus if self.array else 1,
            "mem": settings.memory,
        }
        return [*(f"--{name}={value}" for name, value in own.items() if value), *settings.options]

    def script(self, settings: Slurm) -> str:
        """Every word from the user is quoted but for `setup`, which is shell. `module` needs a login shell."""
        directives = ("#SBATCH " + re.sub(r"=(.*[ #].*)", r'="\1"', option) for option in self.options(settings))
        lines = ["#!/bin/bash -l" if settings.setup else "#!/bin/sh", *directives, "set -e", *settings.setup]
        for index, command in enumerate(self.commands):
            line = shlex.join([sys.executable, "-m", "thzinv_cli", *command])
            if self.array:
                line += f' --shard "$SLURM_ARRAY_TASK_ID/{settings.shards}"'
            # Exit code 3 means a `wrong` verdict or many flagged shots, and the report is wanted all the more.
            lines.append(f"exec {line}" if index == len(self.commands) - 1 else f"{line} || [ $? -eq 3 ]")
        return "\n".join(lines) + "\n"


def _ranges(numbers: Sequence[int]) -> str:
    present = set(numbers)
    firsts, lasts = ([number for number in numbers if number + side not in present] for side in (-1, 1))
    return ",".join(
        str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)
    )


def _call(*words: str, folder: Path | None = None, without: tuple[str, ...] = ()) -> subprocess.CompletedProcess[str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(IGNORED + without)}
    try:
        return subprocess.run(
            words, capture_output=True, text=True, timeout=TIMEOUT_S, cwd=folder, env=kept, check=False
        )
    except FileNotFoundError:
        raise InputError(f"{words[0]} is not on the PATH. Submit from a SLURM login node, or use --dry-run.") from None
    except subprocess.TimeoutExpired:
        raise RunError(f"{words[0]} did not answer in {TIMEOUT_S} s. Look at `squeue`, then submit again.") from None


def sbatch(job: BatchJob, script: Path, settings: Slurm, *, after: str | None) -> str:
    """Submit a job's `script` from its own folder. The options are repeated, as only these outrank the environment."""
    number, _, cluster = (after or "").partition(";")
    words = [*job.options(settings), *[f"--clusters={cluster}"] * bool(cluster)]
    words += [f"--dependency=afterok:{number}", "--kill-on-invalid-dep=yes"] if after else []
    # SLURM fills in the % marks of the log's whole path, folders included.
    if "%" in str(folder := script.parent.resolve()):
        words.append(f"--output={str(folder).replace('%', '%%')}/{job.log}")
    has_memory = any(word.startswith("--mem") for word in words)
    done = _call("sbatch", "--parsable", *words, script.name, folder=folder, without=OTHER_MEMORY * has_memory)
    if done.returncode or not done.stdout.strip():
        raise RunError(f"sbatch refused {script}: {done.stderr.strip()} Check the `slurm` section of the config.")
    return done.stdout.split()[-1]


def still_queued(jobs: Sequence[str], folder: Path) -> list[str]:
    """The numbers of those `jobs` that are pending or running. Numbers are reused, so it must be in this `folder`."""
    found = []
    for cluster, numbers in _by_cluster(jobs):
        done = _call("squeue", "--noheader", "--all", "--format=%F|%Z", f"--jobs={','.join(numbers)}", *cluster)
        if done.returncode and "Invalid job id" not in done.stderr:
            raise RunError(f"squeue failed: {done.stderr.strip()} Submit again once SLURM answers.")
        listed = (line.strip().partition("|") for line in done.stdout.splitlines())
        ours = {number for number, _, place in listed if place and Path(place).resolve() == folder.resolve()}
        found += [number for number in numbers if number in ours]
    return found


def cancel(jobs: Sequence[str]) -> None:
    for cluster, numbers in _by_cluster(jobs):
        _call("scancel", *cluster, *numbers, without=("SCANCEL_",))


def _by_cluster(jobs: Sequence[str]) -> Iterator[tuple[list[str], list[str]]]:
    """The option that names each cluster, if any does, and the numbers of the jobs on it."""
    split = [job.partition(";") for job in jobs]
    for name in dict.fromkeys(cluster for _, _, cluster in split):
        yield [f"--clusters={name}"] * bool(name), [number for number, _, cluster in split if cluster == name]
