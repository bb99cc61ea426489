"""Two simulated experiments on one bench: without a sample, and with it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from thzinv_cli.results.export import write_csv
from thzinv_cli.simulate.experiment import ORIGIN, Experiment
from thzinv_cli.simulate.samples import Film, Plasma, Slab, filtered

# The probe's spectrum moves by so much between the two, as real ones do, which moves each run's own time zero.
SHIFT_NM = 0.8
TRUTH = "truth.csv"


def with_sample(reference: Experiment, sample: Slab | Film | Plasma, shift_nm: float = SHIFT_NM) -> Experiment:
    """The scan is recorded without the sample."""
    return replace(
        reference,
        setup=replace(reference.setup, shift_nm=shift_nm),
        waveform=filtered(reference.waveform, sample),
        scan_waveform=reference.waveform,
        seed=reference.seed + 1_000_003,
    )


def write_truth(sample: Slab | Film | Plasma, folder: Path) -> None:
    """With thzinv's sign of the phase."""
    frequency = np.arange(0.1, 4, 0.02).round(2)
    gain = sample(frequency).conj()
    columns = {
        "frequency_thz": frequency,
        "amplitude": np.abs(gain),
        "phase_rad": np.unwrap(np.angle(gain)[::-1])[::-1],
    }
    if isinstance(sample, Slab):
        columns["phase_rad"] = np.unwrap(np.angle(gain))
        columns |= {"n": sample.index(frequency).real, "kappa": -sample.index(frequency).imag}
    write_csv(folder / TRUTH, columns, [ORIGIN, str(sample)])


def options_for(sample: Slab | Film | Plasma) -> dict[str, str | float]:
    """Those of `compare`."""
    if isinstance(sample, Film):
        return {"model": "film", "substrate_index": sample.substrate_index}
    return {"model": type(sample).__name__.lower(), "thickness_mm": sample.thickness_mm}
