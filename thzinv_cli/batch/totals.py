"""What is gathered over a run as its blocks go by: the mean waveform, and counts for the summary."""

from collections import Counter

import numpy as np

from thzinv_cli.batch.parts import Columns
from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.solvers.columns import bandless_columns, gaussian_columns
from thzinv_cli.inference.solvers.problem import Problem
from thzinv_cli.optics.detector import Status
from thzinv_cli.results.output_file import Summary, plain

SUMMED = ("modulation", "modulation_std", "raw", "k", "k_std", "k_lower", "k_upper", "chi2")
LISTED_SHOTS = 200


class Totals:
    """Only good shots enter the sums, and memory does not grow with the run."""

    def __init__(self) -> None:
        self.sums: dict[str, np.ndarray] = {}
        self.counts: Counter[str] = Counter()
        self.flagged: list[dict[str, object]] = []
        self.unusual: list[dict[str, object]] = []

    def add(self, columns: Columns) -> None:
        status = columns["status"]
        good = status == Status.OK
        for name in SUMMED:
            values = columns[name] if good.all() else columns[name][good]
            self.sums[name] = self.sums.get(name, 0) + values.sum(axis=0, dtype=float)
        self.counts.update({Status(value).name.lower(): int(n) for value, n in enumerate(np.bincount(status)) if n})
        self.counts.update({name: int(columns[name].sum()) for name in ("unusual", "masked_pixels", "solved_alone")})
        for row in np.flatnonzero(~good)[: LISTED_SHOTS - len(self.flagged)]:
            self.flagged.append(_named(columns, row) | {"status": Status(status[row]).name.lower()})
        for row in np.flatnonzero(columns["unusual"])[: LISTED_SHOTS - len(self.unusual)]:
            self.unusual.append(_named(columns, row))

    def mean_of(self, name: str) -> np.ndarray:
        return self.sums[name] / self.counts["ok"] if self.counts["ok"] else self.sums[name] * np.nan

    def mean(self, problem: Problem, level: float) -> Columns:
        """The datasets of /mean."""
        modulation, std, outputs = self.mean_of("modulation")[None], self.mean_of("modulation_std"), problem.outputs
        if np.isnan(std).all():
            columns = bandless_columns(outputs, modulation, problem.prior.scale.middle)
        else:
            # Shots with wider bands than the typical one, such as unusual ones, widen the mean's in proportion.
            typical = (
                problem.mean_spread(1).variance + problem.prior.remainder + outputs.calibration(modulation).variance[0]
            )
            wider = np.maximum(std**2 / typical, 1)
            variance, *spectral = problem.mean_spread(self.counts["ok"]).parts
            overall = np.median(wider[problem.instrument.trusted])
            spread = Spread(variance * wider, *(part * overall for part in spectral))
            spread += outputs.independent(problem.prior.remainder)
            scale = np.array([[self.mean_of(name) for name in ("k", "k_std", "k_lower", "k_upper")]])
            columns = gaussian_columns(outputs, modulation, spread, scale, level, ("field", "spectrum"))
        raw = outputs.spectrum(self.mean_of("raw"))
        extra = {"raw": self.mean_of("raw"), "spectrum/raw_amplitude": np.abs(raw), "spectrum/raw_phase": np.angle(raw)}
        return {name: values[0] for name, values in columns.items()} | extra | {"shot_std": std}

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
            "mean_chi2": plain(self.mean_of("chi2")) if shots else None,
        }


def _named(columns: Columns, row: int) -> dict[str, object]:
    """A shot's number, and the user's own ID for it if there is one."""
    name = {"id": str(columns["shot_id"][row])[:100]} if "shot_id" in columns else {}
    return {"shot": int(columns["shot"][row]), **name}
