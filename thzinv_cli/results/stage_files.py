"""The layouts of calibration.h5, pca.h5 and prior.h5: what later stages read back."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.inference.instrument import Shots
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior
from thzinv_cli.inference.priors.typical import Typical
from thzinv_cli.optics.detector import Noise
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.probe import Probe
from thzinv_cli.optics.tracks import Fluctuations, Track
from thzinv_cli.results.output_file import open_output, plot_hint, put


@dataclass(frozen=True)
class StoredPrior:
    """The prior on a grid of `step_ps`, the sample's `mean_shot` (one row), and its `typical` waveform."""

    step_ps: float
    prior: FieldPrior
    mean_shot: Shots
    typical: Typical


def put_dispersion(file: h5py.File, dispersion: GroupDelay, probe: Probe) -> None:
    put(file, "wavelength", probe.wavelength_nm, "nm")
    put(file, "group_delay", dispersion.delay(probe.omega), "ps")
    put(file, "group_delay_std", dispersion.delay_std(probe.omega), "ps")
    put(file, "alpha", dispersion.alpha, "1/ps^2")
    put(file, "alpha_std", dispersion.alpha_std, "1/ps^2")
    put(file, "carrier", dispersion.carrier, "rad/ps")
    put(file, "coefficients", dispersion.coefficients, "ps^(n+1)")
    put(file, "coefficient_covariance", dispersion.covariance, "ps^(n+m+2)")
    plot_hint(file, "group_delay", "wavelength")


def read_dispersion(path: Path) -> GroupDelay:
    with open_output(path) as file:
        return GroupDelay(float(file["carrier"][()]), file["coefficients"][:], file["coefficient_covariance"][:])


def put_fluctuations(file: h5py.File, fluctuations: Fluctuations) -> None:
    put(file, "explained_variance", fluctuations.explained, "1")
    put(file, "references", fluctuations.references, "1")
    for index, track in enumerate(fluctuations.tracks):
        group = file.create_group(f"channel{index}")
        put(group, "wavelength", track.probe.wavelength_nm, "nm")
        put(group, "mean", track.probe.counts, "counts")
        put(group, "sound", track.probe.sound, "1")
        put(group, "dark", track.dark, "counts")
        put(group, "modes", track.modes[: fluctuations.kept], "counts")
        put(group, "noise_modes", track.modes[fluctuations.kept :], "counts")
        put(group, "read_variance", track.noise.read_variance, "counts^2")
        put(group, "noise_gain", track.noise.gain, "counts")
        put(group, "noise_correlation", track.noise.correlation, "1")
        put(group, "coupling", track.coupling, "1")
        plot_hint(group, "modes", ".", "wavelength")
    file.attrs["default"] = "channel0"


def read_fluctuations(path: Path) -> Fluctuations:
    with open_output(path) as file:
        groups = [file[f"channel{index}"] for index in range(sum(name.startswith("channel") for name in file))]
        tracks = tuple(
            Track(
                Probe(group["wavelength"][:], group["mean"][:], group["sound"][:]),
                group["dark"][:],
                Noise(*(float(group[name][()]) for name in ("read_variance", "noise_gain", "noise_correlation"))),
                np.vstack([group["modes"][:], group["noise_modes"][:]]),
                complex(group["coupling"][()]),
            )
            for group in groups
        )
        return Fluctuations(tracks, len(groups[0]["modes"]), file["explained_variance"][:], int(file["references"][()]))


def put_prior(file: h5py.File, stored: StoredPrior, time_ps: np.ndarray) -> None:
    prior = stored.prior
    put(file, "time", time_ps, "ps")
    put(file, "time_step", stored.step_ps, "ps")
    put(file, "std", np.sqrt(np.sum(prior.basis**2, axis=1) + prior.remainder), "1")
    put(file, "basis", prior.basis, "1")
    put(file, "remainder", prior.remainder, "1")
    put(file, "drift_modes", prior.drift, "1")
    put(file, "k_range", [prior.scale.low, prior.scale.high], "1")
    put(file, "scales_with_k", prior.scales_with_k, "1")
    put(file, "sample/ratio", stored.mean_shot.ratio[0], "1")
    put(file, "sample/weight", stored.mean_shot.weight[0], "1")
    put(file, "sample/median", stored.typical.median, "1")
    put(file, "sample/scatter", stored.typical.scatter, "1")
    put(file, "sample/strength", stored.typical.strength, "1")
    plot_hint(file, "std", "time")


def read_prior(path: Path) -> StoredPrior:
    with open_output(path) as file:
        scale = ScalePrior(*map(float, file["k_range"][:]))
        prior = FieldPrior(
            file["basis"][:], file["remainder"][:], file["drift_modes"][:], scale, bool(file["scales_with_k"][()])
        )
        mean_shot = Shots(file["sample/ratio"][:][None], file["sample/weight"][:][None], np.zeros(1), np.zeros(1))
        typical = Typical(file["sample/median"][:], file["sample/scatter"][:], file["sample/strength"][:])
        return StoredPrior(float(file["time_step"][()]), prior, mean_shot, typical)
