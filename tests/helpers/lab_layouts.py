"""One experiment, rewritten as each lab program would have stored it.

Every writer takes a `run.h5` with /shots, /reference, /dark, /wavelength, /scan/spectra and /scan/delay, and a folder,
and returns the config that it wrote there. All of them read back to the same arrays.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import yaml

LIGHT_MM_PER_PS = 0.299792458
ROWS = [1, 2]


@dataclass(frozen=True)
class Run:
    shots: np.ndarray
    reference: np.ndarray
    dark: np.ndarray
    wavelength: np.ndarray
    scan: np.ndarray
    delays: np.ndarray

    @property
    def stacks(self) -> dict[str, np.ndarray]:
        return {"shots": self.shots, "reference": self.reference, "dark": self.dark}


def read_run(source: Path) -> Run:
    with h5py.File(source) as file:
        names = ("shots", "reference", "dark", "wavelength", "scan/spectra", "scan/delay")
        return Run(*(file[name][()] for name in names))


def images(spectra: np.ndarray) -> np.ndarray:
    """Frames (..., 4, pixels) whose ROWS add up to the spectra, between two rows of something else."""
    half = spectra // 2
    stray = np.full_like(spectra, 777)
    return np.stack([stray, half, spectra - half, stray], axis=-2)


def pymodaq(run: Run, folder: Path) -> dict:
    def attribute(text: str) -> np.bytes_:
        return np.bytes_(json.dumps({"module": "builtins", "type": "str", "data": repr(text)}))

    where = {}
    with h5py.File(folder / "Dataset_000.h5", "w") as file:
        for number, (name, spectra) in enumerate((run.stacks | {"scan": run.scan}).items()):
            group = file.create_group(f"RawData/Scan{number:03}/Detector000/Data1D/CH00")
            group["Data00"], group["Axis00"] = spectra, run.wavelength
            group["Axis00"].attrs["units"] = attribute("nm")
            where[name] = f"Dataset_000.h5::{group.name}/Data00"
        stage = file.create_dataset("RawData/Scan003/NavAxes/Axis00", data=-run.delays * LIGHT_MM_PER_PS / 2)
        stage.attrs.update(units=attribute("mm"), label=attribute("delay"))
    delays = {"path": "Dataset_000.h5::/RawData/Scan003/NavAxes/Axis00", "passes": 2, "direction": -1}
    return {
        "calibration": {"scan": where.pop("scan"), "delays": delays},
        "data": where | {"wavelength": where["shots"].replace("Data00", "Axis00")},
    }


def scopefoundry(run: Run, folder: Path) -> dict:
    group = "/measurement/andor_ccd_readout"
    for name, spectra in (run.stacks | {"scan": run.scan}).items():
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file[f"{group}/spectrum"] = images(spectra).astype(np.int32)
            file[f"{group}/wls"] = 1239.8419843320026 / run.wavelength
    data = {name: f"{name}.h5::{group}/spectrum" for name in run.stacks}
    return {
        "data": data | {"wavelength": {"path": f"shots.h5::{group}/wls", "units": "eV"}, "rows": ROWS},
        "calibration": {"scan": f"scan.h5::{group}/spectrum", "delays": {"values": run.delays.tolist(), "units": "ps"}},
    }


def areadetector(run: Run, folder: Path) -> dict:
    filters = {
        "shots": hdf5plugin.Blosc(),
        "reference": hdf5plugin.LZ4(),
        "dark": hdf5plugin.Bitshuffle(),
        "scan": hdf5plugin.Bitshuffle(),
    }
    for name, spectra in (run.stacks | {"scan": run.scan.reshape(-1, run.scan.shape[-1])}).items():
        frames = images(spectra)[..., ::-1]
        with h5py.File(folder / f"{name}.h5", "w", libver="latest") as file:
            file["entry/data/data"] = file.create_dataset(
                "entry/instrument/detector/data", data=frames, chunks=(1, *frames.shape[1:]), **filters[name]
            )
            file["entry/instrument/NDAttributes/NDArrayUniqueId"] = 5000 + np.arange(len(frames), dtype=np.int32)
            file["entry/instrument/NDAttributes/NDArrayTimeStamp"] = 1e9 + np.arange(len(frames)) / 10
            if name == "scan":
                file["entry/instrument/NDAttributes/delay_fs"] = np.repeat(run.delays, run.scan.shape[1]) * 1e3
    np.savetxt(folder / "axis.txt", run.wavelength, header="wavelength_nm")
    labels = "shots.h5::/entry/instrument/NDAttributes/NDArray"
    data: dict = {name: f"{name}.h5::/entry/data/data" for name in run.stacks}
    data["shots"] = {"path": data["shots"], "ids": f"{labels}UniqueId", "timestamps": f"{labels}TimeStamp"}
    return {
        "data": data | {"wavelength": "axis.txt", "rows": ROWS, "mirrored": True},
        "calibration": {
            "scan": "scan.h5::/entry/data/data",
            "delays": "scan.h5::/entry/instrument/NDAttributes/delay_fs",
        },
    }


def nplab(run: Run, folder: Path) -> dict:
    with h5py.File(folder / "data.h5", "w") as file:
        for name, spectra in (run.stacks | {"scan": run.scan.reshape(-1, run.scan.shape[-1])}).items():
            for number, spectrum in enumerate(spectra):
                dataset = file.create_dataset(f"{name}/spectrum_{number + 1}", data=spectrum)
                dataset.attrs["wavelengths"] = run.wavelength
                dataset.attrs["creation_timestamp"] = f"2024-02-06T09:00:00.{number:06}"
                if name == "scan":
                    dataset.attrs["delay_ps"] = run.delays[number // run.scan.shape[1]]
    data: dict = {name: f"data.h5::/{name}/spectrum_*" for name in run.stacks}
    data["wavelength"] = {"path": data["shots"], "attribute": "wavelengths"}
    data["shots"] = {"path": data["shots"], "timestamps": {"path": data["shots"], "attribute": "creation_timestamp"}}
    scan = "data.h5::/scan/spectrum_*"
    return {"data": data, "calibration": {"scan": scan, "delays": {"path": scan, "attribute": "delay_ps"}}}


def labscript(run: Run, folder: Path) -> dict:
    for name, spectra in (run.stacks | {"scan": run.scan.reshape(-1, run.scan.shape[-1])}).items():
        (folder / name).mkdir()
        for number, frame in enumerate(images(spectra)):
            with h5py.File(folder / name / f"2024-02-06_0001_{number}.h5", "w") as file:
                file.create_dataset("images/side/probe/frame", data=frame, compression="gzip")
                if name == "scan":
                    file.create_group("globals").attrs["delay"] = run.delays[number // run.scan.shape[1]] * 1e-12
    np.savetxt(folder / "axis.csv", run.wavelength * 1e-9)
    return {
        "data": {name: f"{name}/*.h5::/images/side/probe/frame" for name in run.stacks}
        | {"wavelength": "axis.csv", "rows": ROWS},
        "calibration": {
            "scan": "scan/*.h5::/images/side/probe/frame",
            "delays": {"path": "scan/*.h5::/globals", "attribute": "delay"},
        },
    }


def wrighttools(run: Run, folder: Path) -> dict:
    """The spectral axis is in the middle, in wavenumbers, which descend where the wavelengths ascend."""
    with h5py.File(folder / "data.wt5", "w") as file:
        for name, spectra in run.stacks.items():
            file[f"{name}/signal"] = spectra[:, :, None].astype(np.float64)
        file["shots/wm"] = (1e7 / run.wavelength)[None, :, None]
        file["shots/wm"].attrs["units"] = "wn"
        file["scan/signal"] = run.scan.transpose(0, 2, 1).astype(np.float64)
        file["scan/d1"] = run.delays[:, None, None] * 1e3
        file["scan/d1"].attrs["units"] = "fs"
    return {
        "data": {name: f"data.wt5::/{name}/signal" for name in run.stacks} | {"wavelength": "data.wt5::/shots/wm"},
        "calibration": {"scan": "data.wt5::/scan/signal", "delays": "data.wt5::/scan/d1"},
    }


def matlab(run: Run, folder: Path) -> dict:
    variables = run.stacks | {"scan": run.scan, "lambda": run.wavelength[None], "delay_ps": run.delays[:, None]}
    with h5py.File(folder / "run.mat", "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=values.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with (folder / "run.mat").open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    return {
        "data": {name: f"run.mat::/{name}" for name in run.stacks} | {"wavelength": "run.mat::/lambda"},
        "calibration": {"scan": "run.mat::/scan", "delays": "run.mat::/delay_ps"},
    }


def flash(run: Run, folder: Path) -> dict:
    """Trains of eight slots, in which shots, references and darks alternate; unused slots are empty."""
    kinds = np.concatenate([np.full(len(spectra), kind) for kind, spectra in enumerate(run.stacks.values(), 1)])
    order = np.argsort(
        np.concatenate([np.linspace(0, 1, len(spectra)) for spectra in run.stacks.values()]), stable=True
    )
    empty = -len(kinds) % 8
    frames = np.pad(np.concatenate(list(run.stacks.values()))[order], ((0, empty), (0, 0)))
    group = "/FL2/Photon Diagnostic/Spectrometer"
    with h5py.File(folder / "run 1.h5", "w") as file:
        file[f"{group}/value"] = frames.reshape(-1, 8, frames.shape[-1])
        file[f"{group}/slot kind"] = np.pad(kinds[order], (0, empty)).reshape(-1, 8).astype(np.uint8)
        file[f"{group}/index"] = 1_700_000_000 + np.arange(len(frames) // 8, dtype=np.uint32)
        file[f"{group}/delay scan"] = run.scan
    (folder / "axis.csv").write_text("Frequency (THz)\n" + "\n".join(map(str, 299_792.458 / run.wavelength)))
    np.savetxt(folder / "delays.csv", run.delays, header="delay_ps", comments="")
    at = f"run 1.h5::{group}"
    data: dict = {
        name: {"path": f"{at}/value", "axes": ["shot", "shot", "pixel"], "flag": f"{at}/slot kind", "equals": kind}
        for kind, name in enumerate(run.stacks, 1)
    }
    data["shots"]["ids"] = f"{at}/index"
    return {
        "data": data | {"wavelength": "axis.csv"},
        "calibration": {"scan": f"{at}/delay scan", "delays": "delays.csv"},
    }


def _with_config(writer: Callable[[Run, Path], dict]) -> Callable[[Path, Path], Path]:
    def write(source: Path, folder: Path) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        config = folder / "experiment.yaml"
        config.write_text(yaml.safe_dump(writer(read_run(source), folder)))
        return config

    return write


LAYOUTS: dict[str, Callable[[Path, Path], Path]] = {
    writer.__name__: _with_config(writer)
    for writer in (pymodaq, scopefoundry, areadetector, nplab, labscript, wrighttools, matlab, flash)
}
