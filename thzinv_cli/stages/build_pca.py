"""`thzinv build-pca`: the probe's modes and the noise model."""

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.inference.instrument import time_grid
from thzinv_cli.inference.probe.modes import spectral_modes, temporal_modes
from thzinv_cli.optics.references import FEWEST_REFERENCES, References
from thzinv_cli.results import output_file
from thzinv_cli.results.output_file import Summary, plain
from thzinv_cli.results.stage_files import put_fluctuations, read_dispersion
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.experiment import ChannelData, open_experiment
from thzinv_cli.sources.sampled_records import count_faults, coupling, list_faults, read_references
from thzinv_cli.stages.calibrate_probe import check_window

ENOUGH_REFERENCES = 50


def run(workspace: Workspace) -> Summary:
    config, settings = workspace.config, workspace.config.probe
    dispersion = read_dispersion(workspace.path("calibrate-probe"))
    with open_experiment(config) as experiment:
        channels = experiment.channels
        references = [read_references(channel, settings.max_references) for channel in channels]
    if np.all([each.screened.status == 0 for each in references], axis=0).sum() < FEWEST_REFERENCES:
        raise InputError(
            f"Fewer than {FEWEST_REFERENCES} references of {config.path} are usable in every channel. Record more."
        )
    for each in references[1:]:
        check_window(config, dispersion, each.probe)
    couplings = [coupling(channel) for channel in channels]
    if settings.representation == "temporal":
        time = time_grid([references[0].probe], dispersion, 0.04)
        found = temporal_modes(references, couplings, dispersion, time, cut=settings.explained_variance)
    else:
        found = spectral_modes(references, couplings, cut=settings.explained_variance)

    warnings = [text for pair in zip(channels, references, strict=True) for text in reference_warnings(*pair)]
    if found.references < ENOUGH_REFERENCES:
        warnings.append(
            f"Only {found.references} references are usable. Weak changes of the probe go unseen and the bands may be "
            "too narrow; record 200 or more."
        )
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
                "bad_pixels": int(np.sum(~track.probe.sound)),
                "masked_pixels": int(each.screened.masked.sum()),
                "faults": count_faults(each.screened.status),
            }
            for track, each in zip(found.tracks, references, strict=True)
        ],
        "warnings": warnings,
    }
    with output_file.create(workspace.path("build-pca"), workspace.provenance("build-pca")) as file:
        put_fluctuations(file, found)
        return output_file.put_summary(file, summary)


def reference_warnings(channel: ChannelData, references: References) -> list[str]:
    label, warnings = channel.reference.label, []
    if references.dark_source == "assumed zero":
        warnings.append(
            f"{label} has no dark and no unlit pixels to take one from, so its dark level is taken as zero. Unless it "
            "was subtracted already, the field is too small where the probe is dim. Record a dark."
        )
    elif references.dark_source == "unlit pixels":
        warnings.append(f"{label} has no dark; a level of {references.dark[0]:.5g} was taken from its unlit pixels.")
    if faults := count_faults(references.screened.status):
        warnings.append(f"Left out of {label}: {list_faults(faults)} record(s).")
    return warnings
