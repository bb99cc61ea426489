"""One shot's MALA draws as a netCDF-4 file with a `posterior` group, which ArviZ and xarray open."""

from pathlib import Path

import numpy as np

from thzinv_cli.inference.solvers.sampling import Draws
from thzinv_cli.results import output_file


def write_draws(path: Path, draws: Draws, time_ps: np.ndarray, provenance: output_file.Provenance) -> None:
    chains, length, modes = draws.weights.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(length), "time": time_ps, "mode": np.arange(modes)}
    variables = {
        "modulation": (draws.modulation, "time"),
        "probe_weight": (draws.weights, "mode"),
        "k": (draws.k, None),
    }
    with output_file.create(path, provenance) as file:
        file.attrs["simulated"] = int(provenance.simulated)  # netCDF has no booleans.
        group = file.create_group("posterior")
        for name, values in axes.items():
            output_file.put(group, name, values, "ps" if name == "time" else "1").make_scale(name)
        for name, (values, last) in variables.items():
            dataset = output_file.put(group, name, values.astype(np.float32), "1")
            for dimension, axis in zip(dataset.dims, ("chain", "draw", last), strict=False):
                dimension.attach_scale(group[axis])
        output_file.put_summary(
            file, {"acceptance": draws.acceptance, "rhat": output_file.plain(draws.rhat), "warnings": []}
        )
