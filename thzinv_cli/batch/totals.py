"""Counts for the summary, gathered as a run's blocks go by."""

from collections import Counter

import numpy as np

from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.optics.detector import Status
from thzinv_cli.results.output_file import Summary

LISTED_SHOTS = 200


class Totals:
    """Memory does not grow with the run."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.flagged: list[dict[str, object]] = []
        self.unusual: list[dict[str, object]] = []

    def add(self, columns: Columns) -> None:
        status = columns["status"]
        good = status == Status.OK
        self.counts.update({Status(value).name.lower(): int(n) for value, n in enumerate(np.bincount(status)) if n})
        self.counts.update({name: int(columns[name].sum()) for name in ("unusual", "masked_pixels", "solved_alone")})
        for row in np.flatnonzero(~good)[: LISTED_SHOTS - len(self.flagged)]:
            self.flagged.append(_named(columns, row) | {"status": Status(status[row]).name.lower()})
        for row in np.flatnonzero(columns["unusual"])[: LISTED_SHOTS - len(self.unusual)]:
            self.unusual.append(_named(columns, row))

    def summary(self) -> Summary:
        statuses = {name: self.counts[name] for status in Status if self.counts[name := status.name.lower()]}
        shots = sum(statuses.values())
        return {
            "shots": shots,
            "flagged": shots - self.counts["ok"],
            "statuses": statuses,
            "flagged_shots": self.flagged,
            "unusual": self.counts["unusual"],
            "unusual_shots": self.unusual,
            "masked_pixels": self.counts["masked_pixels"],
            "solved_alone": self.counts["solved_alone"],
        }


def _named(columns: Columns, row: int) -> dict[str, object]:
    """A shot's number, and the user's own ID for it if there is one."""
    name = {"id": str(columns["shot_id"][row])[:100]} if "shot_id" in columns else {}
    return {"shot": int(columns["shot"][row]), **name}
