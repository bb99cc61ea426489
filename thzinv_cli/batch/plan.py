"""Which shots are inverted, and how they are cut into blocks and shards.

Blocks depend on the selection and the settings alone, never on the number of workers or shards. That is what makes
every way of running give the same numbers.
"""

import hashlib
import re
from dataclasses import dataclass

import h5py
import numpy as np

from thzinv_cli.config.settings import Inversion
from thzinv_cli.errors import InputError
from thzinv_cli.inference.solvers import MAP_SOLVERS

ALL = "all"


def select_shots(text: str | None, count: int) -> np.ndarray:
    """Sorted rows from a list such as `3,10-19,100:200:5`: numbers, inclusive ranges and Python slices."""
    if text is None or text.strip().lower() == ALL:
        return np.arange(count)
    parts = []
    for item in text.replace(" ", "").split(","):
        if match := re.fullmatch(r"(\d{1,15})(?:-(\d{1,15})(?::(\d{1,15}))?)?", item):
            start, stop, step = int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1)
            if stop > count:
                raise InputError(f"--shots asks for shot {stop - 1}, but the shots are numbered 0 to {count - 1}.")
        elif match := re.fullmatch(r"(\d{0,15}):(\d{0,15})(?::(\d{0,15}))?", item):
            start, stop, step = int(match[1] or 0), min(int(match[2] or count), count), int(match[3] or 1)
        else:
            raise InputError(f"--shots cannot read {item!r}. Write it like 3,10-19,100:200:5, or all.")
        if step == 0 or start >= stop:
            raise InputError(f"--shots {item} selects nothing. The shots are numbered 0 to {count - 1}.")
        parts.append(np.arange(start, stop, step))
    return np.unique(np.concatenate(parts))


def held_shots(file: h5py.File, text: str) -> np.ndarray:
    """The same for a reconstruction, where `all` means those that it holds."""
    held = file["shot"][:] if "shot" in file else np.empty(0, int)
    return held if text.strip().lower() == ALL else select_shots(text, int(held.max(initial=-1)) + 1)


@dataclass(frozen=True)
class Shard:
    index: int
    count: int

    @classmethod
    def parse(cls, text: str) -> "Shard":
        match = re.fullmatch(r"(\d{1,5})/(\d{1,5})", text.strip())
        if not match or int(match[1]) >= int(match[2]):
            raise InputError(f"--shard cannot be {text!r}. Write I/N with I from 0 to N-1, such as 0/4.")
        return cls(int(match[1]), int(match[2]))

    @property
    def file(self) -> str:
        return f"shards/shard-{self.index}-of-{self.count}.h5"


@dataclass(frozen=True)
class Plan:
    """The selected `rows` of the `total` shots, in blocks of `size`."""

    rows: np.ndarray
    total: int
    size: int

    @classmethod
    def of(cls, rows: np.ndarray, total: int, settings: Inversion) -> "Plan":
        slow = MAP_SOLVERS[settings.solver].block_shots if settings.method == "map" else 256
        return cls(rows, total, settings.block_shots or (1 if settings.method == "mala" else slow))

    @property
    def selection(self) -> str:
        return ALL if len(self.rows) == self.total else hashlib.sha256(self.rows.astype("<i8").tobytes()).hexdigest()

    def blocks(self, shard: Shard | None = None) -> range:
        count, shard = -(-len(self.rows) // self.size), shard or Shard(0, 1)
        return range(-(-count * shard.index // shard.count), -(-count * (shard.index + 1) // shard.count))

    def rows_of(self, blocks: range) -> np.ndarray:
        return self.rows[blocks.start * self.size : blocks.stop * self.size]
