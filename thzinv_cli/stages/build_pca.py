"""`thzinv build-pca`: the probe's modes and the noise model."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.config.settings import Probe
from thzinv_cli.findings import Caution
from thzinv_cli.inference.instrument import time_grid
from thzinv_cli.inference.probe.modes import spectral_modes, temporal_modes
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.results import output_file
from thzinv_cli.results.calibration_file import read_dispersion
from thzinv_cli.results.output_file import Summary, plain
from thzinv_cli.results.stage_files import put_fluctuations
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.experiment import ChannelData, open_experiment
from thzinv_cli.sources.given_chirp import check_window
from thzinv_cli.sources.sampled_records import count_faults, coupling, list_faults, read_all_references

ENOUGH_REFERENCES = 50


def run(workspace: Workspace) -> Summary:
    config, settings = workspace.config, workspace.config.probe
    dispersion = read_dispersion(workspace.path("calibrate-probe"))
    with open_experiment(config, rising=True) as experiment:
        channels = experiment.channels
        references = read_all_references(experiment, settings)
    for each in references[1:]:
        check_window(config, dispersion, each.probe)
    couplings = [coupling(channel) for channel in channels]
    if settings.representation == "temporal":
        time = time_grid([references[0].probe], dispersion, 0.04)
        found = temporal_modes(references, couplings, dispersion, time, cut=settings.explained_variance)
    else:
        found = spectral_modes(references, couplings, cut=settings.explained_variance)

    summary = {
        "representation": settings.representation,
        "references": found.references,
        "modes": found.kept,
        "noise_modes": len(found.tracks[0].modes) - found.kept,
        "explained_variance": plain(found.explained),
        "channels": [
            {
                "peak_counts": plain(track.probe.counts.max()),
                "read_noise": plain(np.sqrt(track.noise.read_variance)),
                "noise_gain": plain(track.noise.gain),
                "energy_jitter": plain(np.linalg.norm(track.modes.sum(axis=1)) / track.probe.counts.sum()),
                "dark": each.dark_source,
                "bad_pixels": int(np.sum(channel.wanted & ~track.probe.sound)),
                "masked_pixels": int(each.screened.masked.sum()),
                "faults": count_faults(each.screened.status),
            }
            for track, each, channel in zip(found.tracks, references, channels, strict=True)
        ],
        "warnings": probe_warnings(settings, channels, references, found),
    }
    with output_file.create(workspace.path("build-pca"), workspace.provenance("build-pca")) as file:
        put_fluctuations(file, found, [channel.turned for channel in channels])
        return output_file.put_summary(file, summary)


def probe_warnings(
    settings: Probe, channels: Sequence[ChannelData], references: Sequence[References], found: Fluctuations
) -> list[str]:
    warnings = [text for pair in zip(channels, references, strict=True) for text in _reference_warnings(*pair)]
    if settings.averaged:
        warnings.append(_averaged_claim(settings))
    elif found.references < ENOUGH_REFERENCES:
        warnings.append(
            Caution(
                f"Only {found.references} references are usable. Weak changes of the probe go unseen and the bands "
                "may be too narrow; record 200 or more."
            )
        )
    return warnings


def _averaged_claim(settings: Probe) -> Caution:
    noise = "estimated from the roughness of the records" if settings.noise is None else "given as probe.noise"
    return Caution(
        f"Only the probe's mean spectrum is known. The noise is {noise}, and the probe is assumed to differ from that "
        f"mean by {settings.jitter:.1%} in energy and in smooth shapes (probe.jitter). The bands rest on both. An "
        "averaged record gives the mean waveform, blurred by any timing jitter. Save single references to do better."
    )


def _reference_warnings(channel: ChannelData, references: References) -> list[str]:
    label, warnings = channel.reference.label, list[str]()
    if references.dark_source == "assumed zero":
        warnings.append(
            Caution(
                f"{label} has no dark and no unlit pixels to take one from, so its dark level is taken as zero. "
                "Unless it was subtracted already, the field is too small where the probe is dim. Record a dark, or "
                f"set {channel.reference.key}.dark_subtracted to true."
            )
        )
    elif references.dark_source == "unlit pixels":
        warnings.append(f"{label} has no dark; a level of {references.dark[0]:.5g} was taken from its unlit pixels.")
    if faults := count_faults(references.screened.status):
        warnings.append(f"Left out of {label}: {list_faults(faults)} record(s).")
    return warnings
