"""All that is reported of one transmission, by the names of its datasets."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.materials.echo import Echo
from thzinv_cli.materials.film import film
from thzinv_cli.materials.plasma import plasma
from thzinv_cli.materials.slab import echo_of, slab, unseen_echo
from thzinv_cli.materials.transmission import Transmission


@dataclass(frozen=True, kw_only=True)
class Sample:
    """What is known of it. The `model` is slab, film, plasma or none. A slab's `echo` is looked for unless given."""

    model: str | None = None
    thickness_mm: float | None = None
    thickness_std_mm: float = 0.0
    substrate_index: float | None = None
    substrate_mismatch_um: float = 0.0
    echo: Echo | None = None


def quantities(found: Transmission, sample: Sample, level: float) -> dict[str, np.ndarray]:
    """Each is a number or (F,). A plasma also has its `misfit`, and the amplitude and phase of its `fit`."""
    thickness, doubt, further, bands = sample.thickness_mm, sample.thickness_std_mm, {}, {}
    if sample.model == "plasma" and thickness:
        fit = plasma(found, level, thickness_mm=thickness, thickness_std_mm=doubt)
        found, bands = found.turned(fit.turns), fit.bands
        further = {"misfit": np.array(fit.misfit), "fit_amplitude": np.exp(fit.log.real), "fit_phase": fit.log.imag}
    elif sample.model == "slab" and thickness:
        echo = sample.echo or echo_of(found, thickness)
        bands = slab(found, level, thickness_mm=thickness, thickness_std_mm=doubt, echo=echo)
    elif sample.substrate_index:
        bands = film(
            found,
            level,
            substrate_index=sample.substrate_index,
            substrate_mismatch_um=sample.substrate_mismatch_um,
            thickness_mm=thickness,
            thickness_std_mm=doubt,
        )
    amplitude, phase = found.bands(level, unseen_echo(found, thickness) if sample.model in (None, "slab") else 0.0)
    bands = {"amplitude": amplitude, "phase": phase, "delay": found.delay(level)} | bands
    ends = ("", "_lower", "_upper")
    named = {
        name + end: np.asarray(values) for name, band in bands.items() for end, values in zip(ends, band, strict=True)
    }
    return {"trusted": found.trusted} | named | further
