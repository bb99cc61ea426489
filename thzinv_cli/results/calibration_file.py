"""The layout of calibration.h5."""

import hashlib
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.inference.calibration.corrections import Corrections
from thzinv_cli.inference.instrument import time_grid
from thzinv_cli.inference.scanned import ScanPulse
from thzinv_cli.optics.bench import TABLE_POINTS, Bench, Changes
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.optics.probe import Probe
from thzinv_cli.optics.tracks import Track
from thzinv_cli.results.output_file import Summary, get_summary, open_output, plot_hint, put

if TYPE_CHECKING:  # It imports SciPy, which `invert` does without.
    from thzinv_cli.inference.calibration.scan_fit import ScanFit

PROBE_TIMES = 400
# The fields of a `ScanPulse`, in order, with their units.
PULSE_PARTS = {"span": "ps", "frequencies": "rad/ps", "tones": "1", "information": "1", "pull": "1"}


@dataclass(frozen=True)
class EarlierCalibration:
    """A calibration.h5 as a whole. For each channel that it names: its rising `axes_nm` and its nominal coupling."""

    bench: Bench
    axes_nm: list[np.ndarray]
    couplings: list[complex]
    summary: Summary


def put_chirp(file: h5py.File, dispersion: GroupDelay, probe: Probe, *, turned: bool) -> None:
    """The group delay and the first channel's probe, in the input's order of pixels."""
    order = slice(None, None, -1 if turned else 1)
    put(file, "wavelength", probe.wavelength_nm[order], "nm")
    put(file, "group_delay", dispersion.delay(probe.omega)[order], "ps")
    put(file, "group_delay_std", dispersion.delay_std(probe.omega)[order], "ps")
    put(file, "alpha", dispersion.alpha, "1/ps^2")
    put(file, "alpha_std", dispersion.alpha_std, "1/ps^2")
    _put_dispersion(file, dispersion)
    plot_hint(file, "group_delay", "wavelength")
    time = time_grid([probe], dispersion, np.ptp(dispersion.delay(probe.omega[probe.bright])) / PROBE_TIMES)
    put(file, "probe/spectrum", probe.counts[order], "counts")
    put(file, "probe/lit", probe.lit[order], "1")
    put(file, "probe/time", time, "ps")
    put(file, "probe/field", probe.temporal_field(time, dispersion), "1")
    plot_hint(file["probe"], "field", "time")


def put_time_axis(group: h5py.Group, bench: Bench) -> None:
    """What ties a result's times to wavelengths. `bench` is the same for results that share a calibration."""
    _put_dispersion(group, bench.dispersion)
    parts = bench.dispersion.coefficients, np.array(bench.dispersion.carrier), bench.field, *bench.errors.parts
    group.attrs["bench"] = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def _put_dispersion(group: h5py.Group, dispersion: GroupDelay) -> None:
    put(group, "carrier", dispersion.carrier, "rad/ps")
    put(group, "coefficients", dispersion.coefficients, "ps^(n+1)")
    put(group, "coefficient_covariance", dispersion.covariance, "ps^(n+m+2)")


def put_bench(file: h5py.File, bench: Bench) -> None:
    put(file, "bench/omega", bench.omega, "rad/ps")
    put(file, "bench/field", bench.field, "1")
    put(file, "bench/coupling", bench.coupling, "ps^n")
    put(file, "bench/errors/coefficients", bench.errors.coefficients, "ps^(n+1)")
    put(file, "bench/errors/field", bench.errors.field, "1")
    put(file, "bench/errors/coupling", bench.errors.coupling, "ps^n")


def put_channel(file: h5py.File, index: int, track: Track, found: Corrections, *, turned: bool) -> None:
    """A channel's corrections at its pixels, for people to read. Unlit pixels have NaN."""
    group, order = file.create_group(f"channel{index}"), slice(None, None, -1 if turned else 1)
    put(group, "wavelength", track.probe.wavelength_nm[order], "nm")
    put(group, "spectrum", track.probe.counts[order], "counts")
    put(group, "nominal_coupling", track.coupling, "1")
    amplitude, size = np.exp(found.amplitude.value), abs(track.coupling) * np.exp(found.coupling_size.value)
    curves = {
        "amplitude": (amplitude, amplitude * found.amplitude.std, "1"),
        "phase": (found.phase.value, found.phase.std, "rad"),
        "coupling_phase": (np.degrees(found.coupling_phase.value), np.degrees(found.coupling_phase.std), "deg"),
        "coupling_gain": (size, size * found.coupling_size.std, "1"),
    }
    for name, (value, std, units) in curves.items():
        put(group, name, np.where(track.probe.lit, value, np.nan)[order], units)
        put(group, f"{name}_std", np.where(track.probe.lit, std, np.nan)[order], units)
    plot_hint(group, "amplitude", "wavelength")


def put_scan(file: h5py.File, index: int, fit: "ScanFit") -> None:
    group = file.create_group(f"channel{index}/scan")
    put(group, "delay", fit.scan.delays_ps, "ps")
    put(group, "wavelength", angular_frequency(fit.omega), "nm")
    for name, ratio in (("measured", fit.scan.ratio), ("model", fit.model), ("residual", fit.residual)):
        put(group, name, ratio.astype(np.float32), "1")
    plot_hint(group, "measured", "delay", "wavelength")
    if fit.pulse:
        for (name, units), values in zip(PULSE_PARTS.items(), astuple(fit.pulse), strict=True):
            put(group, f"pulse/{name}", values, units)


def read_scan_pulse(path: Path) -> ScanPulse | None:
    """The first channel's, if this run has a scan that was fitted well."""
    with open_output(path) as file:
        group = file.get("channel0/scan/pulse")
        return None if group is None else ScanPulse(*(group[name][:] for name in PULSE_PARTS))


def read_dispersion(path: Path) -> GroupDelay:
    with open_output(path) as file:
        return dispersion_in(file)


def read_bench(path: Path, channels: int) -> Bench:
    """Format 1 knew only the group delay, which makes an ideal bench of any number of `channels`."""
    with open_output(path) as file:
        if "bench" not in file:
            omega = angular_frequency(file["wavelength"][:])
            return Bench.ideal(dispersion_in(file), np.linspace(omega.min(), omega.max(), TABLE_POINTS), channels)
        errors = Changes(*(file[f"bench/errors/{name}"][:] for name in ("coefficients", "field", "coupling")))
        omega, field, coupling = (file[f"bench/{name}"][:] for name in ("omega", "field", "coupling"))
        return Bench(dispersion_in(file), omega, field, coupling, errors)


def read_earlier(path: Path, channels: int) -> EarlierCalibration:
    with open_output(path) as file:
        if "group_delay" not in file:
            raise InputError(f"{path} is not a calibration.h5")
        groups = [file[f"channel{index}"] for index in range(sum(name.startswith("channel") for name in file))]
        axes = [np.sort(group["wavelength"][:]) for group in groups or [file]]
        couplings, summary = [complex(group["nominal_coupling"][()]) for group in groups], get_summary(file)
    return EarlierCalibration(read_bench(path, channels), axes, couplings, summary)


def dispersion_in(file: h5py.Group) -> GroupDelay:
    return GroupDelay(float(file["carrier"][()]), file["coefficients"][:], file["coefficient_covariance"][:])
