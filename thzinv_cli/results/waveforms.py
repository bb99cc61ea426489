"""One waveform of a result with its correlated errors, and posterior draws.

/errors has the correlations of a typical waveform of each kind. They are brought to the very band that is stored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.inference.bands.error_rows import variance_of, with_variance
from thzinv_cli.inference.pulse import delayed

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Waveform:
    """A modulation's `values` (T,), and rows of independent errors.

    Those of the `bench` are shared by all runs that have one calibration, and those of the `run` by its waveforms.
    """

    values: np.ndarray
    bench: np.ndarray
    run: np.ndarray
    own: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.vstack([self.bench, self.run, self.own])


@dataclass(frozen=True)
class Waveforms:
    """Of a result with these `errors`, whose `mean` is that of `count` good shots."""

    errors: Arrays
    mean: Arrays
    count: int
    step_ps: float

    def __post_init__(self) -> None:
        if np.isnan(self.mean["modulation_std"]).all():
            raise InputError("it has no credible bands. That takes good shots, and inversion.method map or mala.")
        if not self.errors:
            raise InputError("an earlier release made it, without its correlations. Run `thzinv run --force` on it.")

    def of_mean(self, *, aligned: bool = False) -> Waveform:
        prefix, name = ("aligned/", "aligned") if aligned else ("", "mean")
        if f"{name}/run" not in self.errors:
            raise InputError("it has no aligned mean. That takes the pooled prior and four shots.")
        whole, own = self.mean[f"{prefix}modulation_std"] ** 2, self.errors["shot/own"] / np.sqrt(self.count)
        left = whole - self._shared_variance(name)
        return self._fitted(name, self.mean[f"{prefix}modulation"], whole, np.maximum(left, variance_of(own)), own)

    def of_shot(self, shots: Arrays, row: int) -> Waveform:
        if "modulation" not in shots:
            raise InputError("it does not store the single shots' modulation. Add that to inversion.store.")
        own = self.errors["shot/own"]
        if "delay" in shots:
            own = delayed(own, np.asarray(np.nan_to_num(shots["delay"][row]) / self.step_ps))
        return self._of_row("shot", shots, row, own)

    def of_group(self, groups: Arrays, row: int) -> Waveform:
        own = self.errors["shot/own"] / np.sqrt(max(groups["count"][row], 1))
        return self._of_row("mean", groups, row, np.vstack([own, self.errors.get("group/own", own[:0])]))

    def _of_row(self, name: str, arrays: Arrays, row: int, own: np.ndarray) -> Waveform:
        whole, part = (arrays[each][row].astype(float) ** 2 for each in ("modulation_std", "modulation_own_std"))
        return self._fitted(name, arrays["modulation"][row], whole, part, own)

    def _fitted(self, name: str, values: np.ndarray, whole: np.ndarray, part: np.ndarray, own: np.ndarray) -> Waveform:
        """With the variance `whole`, of which `part` is its own."""
        factor = np.sqrt(np.maximum(whole - part, 0) / (self._shared_variance(name) + 1e-300))
        bench, run = (factor * self.errors[f"{name}/{kind}"] for kind in ("bench", "run"))
        return Waveform(values.astype(float), bench, run, with_variance(own, part, self._length_steps))

    def _shared_variance(self, name: str) -> np.ndarray:
        return variance_of(self.errors[f"{name}/bench"]) + variance_of(self.errors[f"{name}/run"])

    @property
    def _length_steps(self) -> float:
        """Errors of unknown shape are taken to be a little faster than the waveform."""
        slope = np.gradient(self.mean["modulation"])
        return float(np.clip(np.linalg.norm(slope) / (np.linalg.norm(np.gradient(slope)) + 1e-300), 1, 8))


def sharing(waveform: Waveform, other: Waveform) -> Waveform:
    """A `waveform` with the very errors that `other`, of the same run, shares with it."""
    return replace(waveform, bench=other.bench, run=other.run)


def draws_of(waveforms: list[Waveform], count: int, seed: int) -> np.ndarray:
    """(count, n, T), for waveforms of one kind. Within a draw they have the errors that they share in common."""
    rng, first = np.random.default_rng(seed), waveforms[0]
    bench, run = (rng.standard_normal((count, len(rows))) for rows in (first.bench, first.run))
    draws = [
        each.values + bench @ each.bench + run @ each.run + rng.standard_normal((count, len(each.own))) @ each.own
        for each in waveforms
    ]
    return np.stack(draws, axis=1)
