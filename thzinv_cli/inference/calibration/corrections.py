"""A channel's fitted corrections as curves over the lit spectrum, with their errors."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.optics.bench import Bench
from thzinv_cli.optics.tracks import Track


@dataclass(frozen=True)
class Curve:
    """`value` (..., P), and its independent `errors` (K, ..., P)."""

    value: np.ndarray
    errors: np.ndarray

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.sum(self.errors**2, axis=0))

    def change(self, first: int, last: int) -> "Curve":
        return Curve(self.value[last] - self.value[first], self.errors[:, last] - self.errors[:, first])


@dataclass(frozen=True)
class Corrections:
    """At each of some colours: the log of the probe's true `amplitude` over the measured one, its `phase` beyond the
    polynomial, the `coupling_phase`, and the log of the `coupling_size` over the config's gain. Phases are in rad.
    """

    amplitude: Curve
    phase: Curve
    coupling_phase: Curve
    coupling_size: Curve


def corrections(bench: Bench, channel: int, track: Track, omega: np.ndarray, *, nominal_phase: float) -> Corrections:
    """A constant in the field has no effect, and is taken out."""
    path, weight = bench.path(channel), track.probe.weight(omega) + 1e-9
    changes = replace(path, field=bench.errors.field[:, channel], coupling=bench.errors.coupling[:, channel])
    field, errors = (each.field_at(omega) for each in (path, changes))
    field, errors = (each - (each @ weight / weight.sum())[..., None] for each in (field, errors))
    coupling, coupling_errors = path.coupling_at(omega), changes.coupling_at(omega)
    return Corrections(
        Curve(field.real, errors.real),
        Curve(field.imag, errors.imag),
        Curve(nominal_phase + coupling.imag, coupling_errors.imag),
        Curve(coupling.real, coupling_errors.real),
    )
