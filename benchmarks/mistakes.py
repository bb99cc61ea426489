"""The ordinary mistakes, made on a copy of a simulated experiment. Each takes a size, whose meaning it states."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import yaml
from scipy.interpolate import CubicSpline


@dataclass
class Copy:
    """The datasets of run.h5 by name, the config, and the true chirp rate."""

    arrays: dict
    units: dict
    config: dict
    alpha: float

    @classmethod
    def of(cls, folder: Path):
        with h5py.File(folder / "run.h5") as run, h5py.File(folder / "truth.h5") as truth:
            names = []
            run.visititems(lambda name, node: names.append(name) if isinstance(node, h5py.Dataset) else None)
            arrays = {name: run[name][()] for name in names}
            units = {name: run[name].attrs.get("units") for name in names}
            alpha = float(truth.attrs["alpha"])
        config = yaml.safe_load((folder / "experiment.yaml").read_text())
        config["data"] = config["data"] if isinstance(config["data"], list) else [config["data"]]
        config["calibration"].pop("stretcher", None)
        config.pop("validation", None)
        return cls(arrays, units, config, alpha)

    def named(self, start):
        return [name for name in self.arrays if name.startswith(start)]

    def light(self, name):
        return self.arrays[name] - self.arrays["dark"].mean()

    def write(self, folder: Path) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        with h5py.File(folder / "run.h5", "w") as run:
            run.attrs["origin"] = "simulated, with a mistake added"
            for name, values in self.arrays.items():
                run[name] = values
                run[name].attrs.update({"units": self.units[name]} if self.units.get(name) else {})
        (folder / "experiment.yaml").write_text(yaml.safe_dump(self.config))
        return folder / "experiment.yaml"


def given_alpha(copy, factor=1.0):
    """No scan, and α given as `factor` times the true one."""
    copy.config["calibration"] = {"alpha": float(factor * copy.alpha)}


def swapped(copy, with_scan=True):
    if not with_scan:
        given_alpha(copy)
    for name in copy.named("shots"):
        other = name.replace("shots", "reference")
        copy.arrays[name], copy.arrays[other] = copy.arrays[other], copy.arrays[name]
    _without_groups(copy)


def alternating(copy, dropped_at=None):
    """Shots and references in one stack, which loses the frame at this share of its length. Returns that frame."""
    for name, channel in zip(copy.named("shots"), copy.config["data"], strict=True):
        shots, references = copy.arrays[name], copy.arrays[name.replace("shots", "reference")]
        count = min(len(shots), len(references))
        frames = np.stack([shots[:count], references[:count]], axis=1).reshape(2 * count, -1)
        lost = None if dropped_at is None else int(dropped_at * len(frames))
        copy.arrays[name] = frames if lost is None else np.delete(frames, lost, axis=0)
        channel["shots"] = {"path": f"run.h5::/{name}", "pattern": [1, 0]}
        channel["reference"] = {"path": f"run.h5::/{name}", "pattern": [0, 1]}
    return lost


def reversed_delays(copy, _size=None):
    copy.config["calibration"]["delays"] = {"path": copy.config["calibration"]["delays"], "direction": -1}


def mirrored(copy, with_scan=True):
    if not with_scan:
        given_alpha(copy)
    for channel in copy.config["data"]:
        channel["mirrored"] = True


def exposure(copy, factor):
    """The references have `factor` times the light."""
    for name in copy.named("reference"):
        copy.arrays[name] = copy.arrays["dark"].mean() + factor * copy.light(name)


def dark_subtracted(copy, share=1.0):
    """This `share` of the dark is taken from the shots alone."""
    for name in copy.named("shots"):
        copy.arrays[name] = copy.arrays[name] - share * copy.arrays["dark"].mean(axis=0)


def summed(copy, count):
    """Each shot is the sum of `count` neighbouring ones."""
    for name in copy.named("shots"):
        shots = copy.arrays[name].astype(float)
        copy.arrays[name] = sum(np.roll(shots, -step, axis=0) for step in range(count))


def lagging(copy, lag):
    """The second channel's shots come `lag` records later than the first's."""
    copy.arrays["shots_b"] = np.roll(copy.arrays["shots_b"], lag, axis=0)


def jumping(copy, nm, at=0.5):
    """From this share of the run on, the spectrum lies `nm` further to the red. Returns the first such shot."""
    for name in copy.named("shots"):
        axis = copy.arrays.get(name.replace("shots", "wavelength"), copy.arrays["wavelength"])
        order, first = np.argsort(axis), int(at * len(copy.arrays[name]))
        probe = copy.light(name.replace("shots", "reference")).mean(axis=0)
        probe = np.maximum(np.convolve(np.pad(probe, 4, mode="edge"), np.full(9, 1 / 9), "valid"), 1e-3 * probe.max())
        moved = CubicSpline(axis[order], probe[order])(np.clip(axis - nm, axis.min(), axis.max()))
        shots = copy.arrays[name].astype(float)
        shots[first:] += (moved / probe - 1) * copy.light(name)[first:]
        copy.arrays[name] = shots
    return first


def scattered(copy, height, at_nm, fwhm_nm):
    """The first channel's shots also hold a line, whose `height` is a share of the probe's peak."""
    line = np.exp(-4 * np.log(2) * ((copy.arrays["wavelength"] - at_nm) / fwhm_nm) ** 2)
    copy.arrays["shots"] = copy.arrays["shots"] + height * copy.light("reference").mean(axis=0).max() * line


def unchirped(copy, k=0.15):
    """A scan in which all colours meet the pulse at once. Its records are made from the references."""
    delays, scan = copy.arrays["scan/delay"], copy.arrays["scan/spectra"]
    place = (delays - delays.mean()) / (0.1 * np.ptp(delays))
    gain = (1 + k * (1 - 2 * place**2) * np.exp(-(place**2)))[:, None, None] ** 2
    light = np.resize(copy.light("reference"), scan.shape)
    copy.arrays["scan/spectra"] = copy.arrays["dark"].mean() + gain * light


def _without_groups(copy):
    for channel in copy.config["data"]:
        channel["shots"] = channel["shots"]["path"] if isinstance(channel["shots"], dict) else channel["shots"]
