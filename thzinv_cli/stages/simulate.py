"""`thzinv simulate`: a complete simulated experiment to try the tool on."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.results.output_file import Summary
from thzinv_cli.results.ownership import require_ours
from thzinv_cli.simulate.experiment import FILES, PRESETS, Experiment, write_experiment
from thzinv_cli.simulate.pairs import TRUTH, options_for, with_sample, write_truth
from thzinv_cli.simulate.samples import SAMPLES
from thzinv_cli.simulate.waveforms import from_samples
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.stages.options import Options, progress_bar


def simulate(
    folder: Path,
    options: Options,
    *,
    preset: str,
    shots: int,
    seed: int,
    k: float,
    waveform: Path | None = None,
    sample: str | None = None,
) -> Summary:
    if preset not in PRESETS:
        raise InputError(f"--preset cannot be {preset!r}. Choose from {', '.join(PRESETS)}.")
    if sample not in (None, *SAMPLES):
        raise InputError(f"--sample cannot be {sample!r}. Choose from {', '.join(SAMPLES)}.")
    if not np.isfinite(k):
        raise InputError("--k must be a number from 0 to 1.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    folders = [folder / "reference", folder / "sample"] if sample else [folder]
    written = [each / name for each in folders for name in FILES] + [folder / TRUTH] * bool(sample)
    for path in filter(Path.exists, written):
        if waveform is not None and waveform.exists() and path.samefile(waveform):
            raise InputError(f"{path} is the --waveform and would be written over. Simulate into another folder.")
        require_ours(path, "simulation", mend="Simulate into another folder.")
        if not options.force:
            raise InputError(f"{path} exists. Add --force to replace the experiment, or name another folder.")
    experiment = Experiment(PRESETS[preset], k=k, scan_k=max(k, 0.1), shots=shots, seed=seed)
    if waveform is not None:
        time, field = read_waveform(waveform)
        if not field.any():
            raise InputError(f"{waveform} is zero everywhere. For a run without THz, use --k 0.")
        experiment = replace(experiment, waveform=from_samples(time, field))
    experiments = [experiment, with_sample(experiment, SAMPLES[sample])] if sample else [experiment]
    with progress_bar(shots * len(folders), show=options.progress) as advance:
        configs = [str(write_experiment(*pair, advance=advance)) for pair in zip(experiments, folders, strict=True)]
    summary = {"config": configs[0], "simulated": True, "preset": preset, "shots": shots, "seed": seed, "warnings": []}
    if not sample:
        return summary | {"next": [["run", *configs]]}
    write_truth(SAMPLES[sample], folder)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options_for(SAMPLES[sample]).items()]
    follow = [["run", str(folder)], ["compare", *(str(each / "results") for each in folders), *flags]]
    return summary | {"sample_config": configs[1], "next": follow}
