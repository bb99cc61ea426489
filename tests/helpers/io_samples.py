"""Small simulated inputs for the tests of the readers."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

from thzinv_cli.config.reader import load_config
from thzinv_cli.sources.experiment import Experiment, open_experiment

SHARED = Path(__file__).resolve().parents[3] / "shared"
PIXELS = 40
WAVELENGTH_NM = np.linspace(780.25, 821.5, PIXELS)
DELAYS_PS = np.linspace(-3.1, 3.3, 5)


def shared(name: str) -> Path:
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is not beside this checkout")
    return SHARED / name


def counts(*shape: int, seed: int = 0) -> np.ndarray:
    """Spectra (*shape, PIXELS) that all differ."""
    line = 100 + 20_000 * np.exp(-(np.linspace(-2, 2.5, PIXELS) ** 2))
    return np.random.default_rng(seed).poisson(line, (*shape, PIXELS)).astype(np.uint16)


def write_run(folder: Path, **replaced: np.ndarray) -> Path:
    datasets = {
        "shots": counts(12, seed=1),
        "reference": counts(9, seed=2),
        "dark": counts(6, seed=3) // 200,
        "wavelength": WAVELENGTH_NM,
        "scan/spectra": counts(5, 3, seed=4),
        "scan/delay": DELAYS_PS,
    }
    with h5py.File(folder / "run.h5", "w") as file:
        for name, values in (datasets | replaced).items():
            file[name] = values
        for name, units in (("wavelength", "nm"), ("scan/delay", "ps")):
            if name not in replaced:
                file[name].attrs["units"] = units
    return folder / "run.h5"


def write_config(folder: Path, *, sections: dict | None = None, **channel: object) -> Path:
    """A config for `write_run`, with keys of the channel, or whole sections, replaced."""
    data = {name: f"run.h5::/{name}" for name in ("shots", "reference", "wavelength")} | channel
    calibration = {"scan": "run.h5::/scan/spectra", "delays": "run.h5::/scan/delay"}
    path = folder / "experiment.yaml"
    path.write_text(yaml.safe_dump({"data": data, "calibration": calibration} | (sections or {})))
    return path


def opened(folder: Path, *, sections: dict | None = None, **channel: object) -> Experiment:
    return open_experiment(load_config(write_config(folder, sections=sections, **channel)))


def everything(stack) -> np.ndarray:
    return stack.read(np.arange(len(stack)))
