"""Talking to SLURM: job scripts, sbatch and squeue."""

import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from thzinv_cli.config.settings import Slurm
from thzinv_cli.errors import InputError, RunError

TIMEOUT_S = 120


@dataclass(frozen=True)
class BatchJob:
    """`commands` are thzinv's arguments, one list for each call. An `array` job adds `--shard` to its call."""

    name: str
    commands: list[list[str]]
    array: Sequence[int] = ()

    def script(self, settings: Slurm) -> str:
        """Every word from the user is quoted, and none reaches an #SBATCH line unvalidated."""
        options = {
            "job-name": f"thzinv-{self.name}",
            "output": f"{self.name}-%A_%a.log" if self.array else f"{self.name}-%j.log",
            "array": _ranges(self.array),
            "partition": settings.partition,
            "account": settings.account,
            "time": settings.time,
            "cpus-per-task": settings.cpus if self.array else 1,
            "mem": settings.memory,
        }
        lines = ["#!/bin/sh", *(f"#SBATCH --{name}={value}" for name, value in options.items() if value), "set -e"]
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


def _call(*words: str, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(words, capture_output=True, text=True, timeout=TIMEOUT_S, cwd=folder, check=False)
    except FileNotFoundError:
        raise InputError(f"{words[0]} is not on the PATH. Submit from a SLURM login node, or use --dry-run.") from None
    except subprocess.TimeoutExpired:
        raise RunError(f"{words[0]} did not answer in {TIMEOUT_S} s. Look at `squeue`, then submit again.") from None


def sbatch(script: Path, *, after: str | None) -> str:
    """Submit a script from its own folder, where its log goes, and return the job's number."""
    dependency = [f"--dependency=afterok:{after}", "--kill-on-invalid-dep=yes"] if after else []
    done = _call("sbatch", "--parsable", *dependency, script.name, folder=script.parent)
    if done.returncode or not done.stdout.strip():
        raise RunError(f"sbatch refused {script}: {done.stderr.strip()} Check the `slurm` section of the config.")
    return done.stdout.split()[-1].split(";")[0]


def still_queued(numbers: Sequence[str]) -> list[str]:
    """Those of the jobs that are pending or running."""
    done = _call("squeue", "--noheader", "--format=%F", f"--jobs={','.join(numbers)}")
    if done.returncode and "Invalid job id" not in done.stderr:
        raise RunError(f"squeue failed: {done.stderr.strip()} Submit again once SLURM answers.")
    return [number for number in numbers if number in done.stdout.split()]


def cancel(numbers: Sequence[str]) -> None:
    _call("scancel", *numbers)
