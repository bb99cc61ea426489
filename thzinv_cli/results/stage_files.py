"""The layouts of pca.h5 and prior.h5: what later stages read back.

Files hold pixels in the input's order, and the analysis in the order of rising wavelength.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.inference.bands.bench_doubt import BenchDoubt
from thzinv_cli.inference.instrument import Instrument, Shots, build_instrument
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior
from thzinv_cli.inference.priors.pool import Pool
from thzinv_cli.inference.priors.typical import Typical
from thzinv_cli.inference.probe.following import Follower
from thzinv_cli.inference.probe.wander import Wander
from thzinv_cli.optics.detector import Noise
from thzinv_cli.optics.probe import Probe
from thzinv_cli.optics.tracks import Fluctuations, Track
from thzinv_cli.results.calibration_file import read_bench
from thzinv_cli.results.output_file import open_output, plot_hint, put
from thzinv_cli.results.pool_file import put_pool, put_wander, read_pool, read_wander


@dataclass(frozen=True)
class StoredPrior:
    """The prior at `step_ps`, the sample's `mean_shot` (one row), its `typical` waveform, and the bench's `doubt`.

    Only the pooled prior has a `pool`, and only interleaved references of a wandering probe give a `follower`. Priors
    before revision 3 know no `wander`. If the probe jumped, only the shots at the rows `steady` are solved.
    The `light` is the bench's for this run, if the probe may have drifted since the references.
    """

    step_ps: float
    prior: FieldPrior
    mean_shot: Shots
    typical: Typical
    doubt: BenchDoubt
    pool: Pool | None
    wander: Wander | None
    follower: Follower | None
    steady: range | None
    light: np.ndarray | None


def put_fluctuations(file: h5py.File, fluctuations: Fluctuations, turned: Sequence[bool]) -> None:
    put(file, "explained_variance", fluctuations.explained, "1")
    put(file, "references", fluctuations.references, "1")
    put(file, "measured", fluctuations.measured, "1")
    for index, rising in enumerate(fluctuations.tracks):
        group, track = file.create_group(f"channel{index}"), rising.turned() if turned[index] else rising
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
    file.attrs.update(NX_class="NXentry", default="channel0")


def read_fluctuations(path: Path) -> Fluctuations:
    stored = _as_stored(path)
    return replace(stored, tracks=tuple(track.turned() if track.falls else track for track in stored.tracks))


def _as_stored(path: Path) -> Fluctuations:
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
        explained, measured = file["explained_variance"][:], "measured" not in file or bool(file["measured"][()])
        return Fluctuations(tracks, len(groups[0]["modes"]), explained, int(file["references"][()]), measured)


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
    put(file, "bench/shapes", stored.doubt.shapes, "1")
    put(file, "bench/responses", stored.doubt.responses.astype(np.float32), "1")
    put(file, "bench/offset", stored.doubt.offset, "1")
    put(file, "bench/centre", stored.doubt.centre, "1")
    put(file, "variation", prior.variation, "1")
    if stored.light is not None:
        put(file, "bench/light", stored.light, "1")
    if stored.steady:
        put(file, "steady_shots", [stored.steady[0], stored.steady[-1]], "1")
    if stored.pool:
        put_pool(file, stored.pool)
    if stored.wander:
        put_wander(file, stored.wander, stored.follower)
    plot_hint(file, "std", "time")


def read_setup(folder: Path, resolution_nm: float) -> tuple[Instrument, StoredPrior]:
    """All that an inversion needs from the three stage files in `folder`."""
    fluctuations = read_fluctuations(folder / "pca.h5")
    bench = read_bench(folder / "calibration.h5", len(fluctuations.tracks))
    with open_output(folder / "prior.h5") as file:
        step = float(file["time_step"][()])
        light = file["bench/light"][:] if "bench/light" in file else None
        instrument = build_instrument(
            fluctuations, replace(bench, light=light), step_ps=step, resolution_nm=resolution_nm
        )
        if file.attrs["format_version"] == 1:
            bins = _rising_bins(instrument.readout.channel, _as_stored(folder / "pca.h5"))
            doubt = BenchDoubt.none(len(instrument.time_ps))
        else:
            bins = np.arange(len(instrument.readout.channel))
            shapes, responses, offset = (file[f"bench/{name}"][:] for name in ("shapes", "responses", "offset"))
            centre = file["bench/centre"][()] if "bench/centre" in file else 0.0
            doubt = BenchDoubt(shapes, responses.astype(float), offset, centre)
        scale, drift = ScalePrior(*map(float, file["k_range"][:])), file["drift_modes"][:][bins]
        scales, variation = bool(file["scales_with_k"][()]), file["variation"][:] if "variation" in file else None
        prior = FieldPrior(file["basis"][:], file["remainder"][:], drift, scale, scales, variation)
        ratio, weight = (file[name][:][None, bins] for name in ("sample/ratio", "sample/weight"))
        typical = Typical(file["sample/median"][:], file["sample/scatter"][:], file["sample/strength"][:])
        pool, (wander, follower) = read_pool(file), read_wander(file)
        steady = range(*file["steady_shots"][:] + [0, 1]) if "steady_shots" in file else None
    if follower:
        instrument = replace(instrument, readout=follower.narrowed(instrument.readout))
    mean_shot = Shots(ratio, weight, np.zeros(1), np.zeros(1))
    return instrument, StoredPrior(step, prior, mean_shot, typical, doubt, pool, wander, follower, steady, light)


def _rising_bins(channel: np.ndarray, stored: Fluctuations) -> np.ndarray:
    """Format 1 has each channel's bins in the input's order. These indices turn them to rising wavelength."""
    own = [np.flatnonzero(channel == index)[:: -1 if track.falls else 1] for index, track in enumerate(stored.tracks)]
    return np.concatenate(own)
