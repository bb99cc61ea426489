"""The user's groups of shots, such as pump on and off, or the steps of a scan."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.sources.stack import Labels

MOST_GROUPS = 10_000


@dataclass(frozen=True)
class Groups:
    """The sorted labels `values` (G,), and for each shot the `member` (S,) index among them, or −1 for none."""

    values: np.ndarray
    member: np.ndarray


def read_groups(labels: Labels, rows: np.ndarray) -> Groups:
    """Of the shots at `rows`. One whose label is empty or not a finite number is in no group."""
    found = labels.at(rows)
    named = found != "" if found.dtype == object else np.isfinite(found)
    values, where = np.unique(found[named], return_inverse=True)
    if not len(values):
        raise InputError(f"{labels.label} has no label for any of these shots. Point {labels.key} at one per frame.")
    if len(values) > MOST_GROUPS:
        raise InputError(
            f"{labels.label} holds {len(values):,} different labels, and {labels.key} takes up to {MOST_GROUPS:,}. "
            "If they are positions read back from a stage, give the positions that were set, or round them."
        )
    member = np.full(len(rows), -1, np.int32)
    member[named] = where
    return Groups(values, member)
