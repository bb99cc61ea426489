"""The paper's results on simulated data. docs/paper.md states the assumptions."""

import logging
import tempfile
from pathlib import Path

import h5py
import numpy as np
from common import ROOT, publish, reconstruct, table, truth_on

from thzinv_cli.optics.fourier import taper, transform_matrix
from thzinv_cli.report.style import FOUND, RAW, REFERENCE, SAMPLED, TIME, band, finish, panels
from thzinv_cli.simulate.bench import Bench, Setup
from thzinv_cli.simulate.experiment import PRESETS, Experiment, write_experiment
from thzinv_cli.simulate.waveforms import bipolar
from thzinv_cli.stages import api

K, ALPHA, NOISE = 0.15, 12.5, 0.2
PAPER_NULLS = {"nsp50": "not seen", "nsp150": "1.50", "sp50": "2.2", "sp150": "1.60"}


def solve(config, *overrides, shots=None):
    workspace = reconstruct(config, config.parent / "results", "preset=paper", *overrides, shots=shots)
    return api.load_result(workspace.folder)


def truth_of(result, config):
    return truth_on(result.time_ps, config.parent, config.parent / "results")


def ideal(folder, shots, **setup):
    """Identical bipolar pulses."""
    experiment = Experiment(Setup(alpha=ALPHA, **setup), bipolar(0.2), K, shots, jitter_ps=0, amplitude_jitter=0)
    return write_experiment(experiment, folder)


def map_against_mala(folder, axes):
    config, rows = ideal(folder, 1), []
    results = {"MAP": solve(config), "MALA": solve(config, "inversion.method=mala")}
    time, keep = results["MAP"].time_ps, results["MAP"].trusted
    truth, raw = truth_of(results["MAP"], config)[0], results["MAP"].shots["raw"][0]
    axes.plot(time, raw / K, color=RAW, label="raw")
    for (name, result), color in zip(results.items(), (FOUND, SAMPLED), strict=True):
        mean, std = result.shots["modulation"][0], result.shots["modulation_std"][0]
        band(axes, time, mean / K, (mean - 1.96 * std) / K, (mean + 1.96 * std) / K, name, color)
        inside = np.mean((np.abs(mean - truth) < 1.96 * std)[keep])
        rows.append([f"{name}: truth inside the 95 % band", "yes", f"{inside * 100:.0f} % of the window"])
        rows.append([f"{name}: fitted k (true: {K})", "not given", f"{result.shots['k'][0]:.3f}"])
    quick, sampled = (result.shots for result in results.values())
    shift = np.sqrt(np.mean(((quick["modulation"] - sampled["modulation"]) / sampled["modulation_std"])[0, keep] ** 2))
    width = np.mean((quick["modulation_std"] / sampled["modulation_std"])[0, keep])
    rows.append(
        ["MAP against MALA", "close agreement", f"{shift:.2f} σ rms apart; MAP's band is {width:.2f} times as wide"]
    )
    worst = np.argmax(np.abs(raw - truth) * keep)
    rows.append(
        [
            "largest error of the raw signal",
            "about 1, near ±0.5 ps",
            f"{abs(raw - truth)[worst] / K:.2f}, at {time[worst]:.2f} ps",
        ]
    )
    axes.plot(time, truth / K, "--", color=REFERENCE, linewidth=0.9, label="truth")
    axes.set_xlim(-1.6, 1.6)
    finish(axes, TIME, "modulation / true k", "Bipolar pulse, simulated")
    return table(["", "paper", "thzinv"], rows)


def noise_study(folder, axes):
    config, rng = ideal(folder, 40, fluctuation=0), np.random.default_rng(0)
    bench = Bench(Setup(alpha=ALPHA, fluctuation=0))
    blocked, lit = bench.light(np.outer([0, K], bipolar(0.2)(bench.time_ps)), rng)[0]
    sigma = NOISE * np.abs(lit / blocked - 1)[blocked > 0.1 * blocked.max()].max()
    with h5py.File(folder / "run.h5", "r+") as file:
        for name, light in (("shots", lit), ("reference", blocked)):
            shape = file.pop(name).shape
            file[name] = file["dark"][:].mean(axis=0) + light + sigma * blocked * rng.standard_normal(shape)
    rows = []
    for name, paper, overrides, color in (
        ("Tikhonov", ("0.160", "0.044"), ["inversion.method=tikhonov"], SAMPLED),
        ("null-rule prior", ("0.0504", "1.07"), [], FOUND),
        ("learned prior", ("–", "–"), ["prior.kind=learned", "inversion.solver=batched"], "#009E73"),
    ):
        result = solve(config, *overrides)
        time, found, truth = result.time_ps, result.shots["modulation"], truth_of(result, config)
        frequency = np.r_[np.sqrt(ALPHA / (2 * np.pi)), np.linspace(0, 4, 120)]
        transform = transform_matrix(time, frequency) * taper(time, result.trusted)
        ours, true = (np.abs(each @ transform.T).mean(axis=0) / K for each in (found, truth))
        rmse = np.sqrt(np.mean((found - truth)[:, result.trusted] ** 2)) / K
        rows.append([name, paper[0], f"{rmse:.3f}", paper[1], f"{ours[0] / true[0]:.2f}"])
        axes.plot(frequency[1:], ours[1:], color=color, label=name)
    axes.plot(frequency[1:], true[1:], "--", color=REFERENCE, linewidth=0.9, label="truth")
    finish(axes, "frequency (THz)", "mean amplitude (ps)", "20 % noise, simulated")
    return table(["", "RMSE, paper", "RMSE, thzinv", "null ratio, paper", "null ratio, thzinv"], rows)


def six_conditions(folder, axes):
    rows, points = [], []
    for name in list(PRESETS)[:6]:
        config = write_experiment(Experiment(PRESETS[name], shots=24), folder / name)
        summary = api.run(config, overrides=["preset=paper"])
        predicted, observed = (
            summary["prior"]["predicted_nulls_thz"][0],
            (summary["prior"]["observed_nulls_thz"] or [np.nan])[0],
        )
        ratios = [f"{summary['validation']['nulls'][0][key]:.2f}" for key in ("raw_ratio", "reconstructed_ratio")]
        seen = "not seen" if np.isnan(observed) else f"{observed:.2f}"
        rows.append([name, PRESETS[name].alpha, f"{predicted:.2f}", PAPER_NULLS.get(name, "–"), seen, *ratios])
        points.append((PRESETS[name].alpha, observed))
    alpha = np.linspace(12, 42)
    axes.plot(alpha, np.sqrt(alpha / (2 * np.pi)), color=REFERENCE, linewidth=0.9, label="√(α/2π)")
    axes.plot(*np.transpose(points), "o", color=FOUND, label="observed")
    finish(axes, "α (ps⁻²)", "first null (THz)", "Six conditions, simulated")
    header = ["condition", "α", "predicted null", "observed, paper", "observed, thzinv"]
    return table([*header, "raw ratio (paper: 2 to 7)", "MAP ratio (paper: near 1)"], rows)


def main():
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    figure, (axes,) = panels(1, 3, height=3.4)
    with tempfile.TemporaryDirectory() as name:
        for study, each in zip((map_against_mala, noise_study, six_conditions), axes, strict=True):
            publish("paper.md", study.__name__, study(Path(name) / study.__name__, each), write=True)
    figure.savefig(ROOT / "docs" / "paper.png")


if __name__ == "__main__":
    main()
