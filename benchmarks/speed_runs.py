"""The runs that `speed.py` times. Each is written once into its folder, and the config's path is returned."""

import shutil
from dataclasses import replace
from functools import wraps

import h5py
import numpy as np
import yaml
from common import HARD

from thzinv_cli.simulate.experiment import PRESETS, Experiment, Grouping, write_experiment
from thzinv_cli.simulate.waveforms import ringing

REAL, REAL_TIMES, ROWS = HARD / "continuum_alternating", 20, 128
# The chirp rate, in ps⁻², times the length of the lit window in ps.
ALPHA_PS = 96


def once(write):
    @wraps(write)
    def config(folder, *arguments, **options):
        if not (folder / "experiment.yaml").exists():
            folder.mkdir(parents=True, exist_ok=True)
            write(folder, *arguments, **options)
        return folder / "experiment.yaml"

    return config


@once
def simulated(folder, shots, setup=PRESETS["nsp150"], **changes):
    write_experiment(Experiment(setup, shots=shots, references=400, **changes), folder)


def windowed(folder, shots, window_ps):
    """Two modulated channels."""
    return simulated(folder, shots, replace(PRESETS["deos"], alpha=ALPHA_PS / window_ps))


def grouped(folder, shots, groups):
    """A pump-probe scan whose steps take turns."""
    pulse = ringing()
    changes = [lambda time, share=share: -0.05 * share * pulse(time) for share in np.linspace(0, 1, groups)]
    return simulated(folder, shots, grouping=Grouping(changes))


@once
def real(folder):
    """Measured spectra, over and over."""
    with h5py.File(REAL / "run.h5") as source, h5py.File(folder / "run.h5", "w") as file:
        file["spectra"], file["wavelength"] = np.tile(source["spectra"], (REAL_TIMES, 1)), source["wavelength"][:]
    (folder / "experiment.yaml").write_text((REAL / "experiment.yaml").read_text())


@once
def repeated(folder, config, times):
    """The shots of `config` over and over, compressed alike."""
    with _copy(config, folder) as file:
        shots, like = file["shots"][:], {name: getattr(file["shots"], name) for name in ("chunks", "shuffle")}
        del file["shots"]
        shape = (times * len(shots), shots.shape[1])
        longer = file.create_dataset("shots", shape, shots.dtype, compression=1, **like)
        for start in range(0, len(longer), len(shots)):
            longer[start : start + len(shots)] = shots
    shutil.copy(config, folder)


@once
def spiked(folder, config, shots):
    """Every shot has a cosmic ray."""
    with _copy(config, folder) as file:
        records = file.pop("shots")[:shots]
        records[np.arange(shots), np.random.default_rng(0).integers(300, 700, shots)] += 8000
        file["shots"] = records
    shutil.copy(config, folder)


@once
def framed(folder, config, shots):
    """Each shot's counts are spread over the rows of an uncompressed camera frame."""
    with _copy(config, folder) as file:
        records = file.pop("shots")[:shots].astype(np.uint32)
        frames = file.create_dataset("shots", (shots, ROWS, records.shape[1]), np.uint16)
        for index, record in enumerate(records):
            frames[index] = (record + np.arange(ROWS, dtype=np.uint32)[:, None]) // ROWS
    _with_shots(config, folder, {"path": "run.h5::/shots", "axes": ["shot", "row", "pixel"]})


@once
def scattered(folder, config, shots):
    """Each shot is an HDF5 file."""
    (folder / "shots").mkdir()
    with _copy(config, folder) as file:
        for index, record in enumerate(file["shots"][:shots]):
            with h5py.File(folder / "shots" / f"{index}.h5", "w") as one:
                one["shots"] = record
    _with_shots(config, folder, "shots/*.h5::/shots")


def _copy(config, folder):
    shutil.copy(config.with_name("delay_line.csv"), folder)
    return h5py.File(shutil.copy(config.with_name("run.h5"), folder), "r+")


def _with_shots(config, folder, shots):
    settings = yaml.safe_load(config.read_text())
    settings["data"]["shots"] = shots
    (folder / "experiment.yaml").write_text(yaml.safe_dump(settings))
