"""One simulated experiment of the calibration study, run and scored against its truth."""

import logging
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import NormalDist

import h5py
import numpy as np
from cases import CONDITIONS, draw
from common import reconstruct, truth_on
from scipy.special import ndtr

from thzinv_cli.errors import InputError
from thzinv_cli.optics.fourier import angular_frequency, taper, transform_matrix
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.stages import api

LEVELS = (0.5, 0.68, 0.95, 0.99)
KINDS = ("time", "time, on the pulse", "amplitude", "phase")


def share_within(error, std, level):
    return np.mean(np.abs(error) <= NormalDist().inv_cdf(0.5 + level / 2) * std)


def inside(group, name, truth, *, wrap=False):
    centre = group[name][:]
    if wrap:
        truth = centre + np.angle(np.exp(1j * (truth - centre)))
    return (group[f"{name}_lower"][:] <= truth) & (truth <= group[f"{name}_upper"][:])


def of_waveforms(file, truth, level):
    """Of single shots and of the mean. Spectra count where the truth is over 3 % of its peak."""
    time, trusted = file["time"][:], file["trusted"][:]
    transform = transform_matrix(time, file["spectrum/frequency"][:]) * taper(time, trusted)
    size, found = np.abs(truth).mean(axis=0), {}
    for who, group, true in (("single shots", file, truth), ("run's mean", file["mean"], truth.mean(axis=0))):
        error, std, spectrum = group["modulation"][:] - true, group["modulation_std"][:], true @ transform.T
        band, pulse = np.abs(spectrum) > 0.03 * np.abs(spectrum).max(), trusted & (size > 0.05 * size.max())
        shares = [share_within(error[..., where], std[..., where], level) for where in (trusted, pulse)]
        shares.append(inside(group["spectrum"], "amplitude", np.abs(spectrum))[band].mean())
        shares.append(inside(group["spectrum"], "phase", np.angle(spectrum), wrap=True)[band].mean())
        found |= {f"{who}: {kind}": share for kind, share in zip(KINDS, shares, strict=True)}
    return found


def of_changes(result, truth, folder, level):
    """Delays and scales have a truth only where the pulse keeps its shape, and only against each other."""
    shots, trusted, found = result.shots, result.trusted, {}
    if len(truth) > 1:
        error = (shots["modulation"] - truth)[:, trusted]
        std = shots["modulation_own_std"][:, trusted]
        found["a shot less the mean"] = share_within(error - error.mean(axis=0), std, level)
    if result.groups:
        means = np.array([truth[shots["group"] == row].mean(axis=0) for row in range(len(result.groups["value"]))])
        changes = [result.difference(label, 0) for label in result.groups["value"][1:]]
        change, std = (np.array([each[name] for each in changes]) for name in ("modulation", "modulation_std"))
        found["a group less another"] = share_within(
            (change - means[1:] + means[0])[:, trusted], std[:, trusted], level
        )
    elif "delay" in shots:
        with h5py.File(folder / "truth.h5") as file:
            for name in ("delay", "scale"):
                error = shots[name] - file[name][:]
                found[f"a shot's {name}"] = share_within(error - error.mean(), shots[f"{name}_std"], level)
    return found


def bench_errors(folder, calibration):
    """The errors of α and of each channel's phase, each with its standard deviation."""
    with h5py.File(folder / "run.h5") as run, h5py.File(folder / "truth.h5") as truth:
        wavelength, delay, couplings = run["wavelength"][:], truth["group_delay"][:], truth["coupling"][:]
    at_carrier = partial(np.interp, calibration["carrier_nm"], wavelength)
    alpha = at_carrier(0.5 / np.gradient(delay, angular_frequency(wavelength)))
    found = {"α (%)": [(100 * (calibration["alpha"] / alpha - 1), 100 * calibration["alpha_std"] / abs(alpha))]}
    for index, (channel, coupling) in enumerate(zip(calibration["channels"], couplings, strict=True)):
        if channel:
            error = channel["phase_deg"] - np.angle(at_carrier(coupling) / channel["gain"], deg=True)
            name = "phase of a second channel, from the shots (°)" if index else "coupling's phase (°)"
            found[name] = [(error, channel["phase_std_deg"])]
    return found


def chance_of_failing(file, draws=2000):
    """That the run's shots would cover under 0.80 at 95 %, if their errors were drawn from the stated ones."""
    trusted = file["trusted"][:]
    shared = np.vstack([file[f"errors/shot/{kind}"][:] for kind in ("bench", "run")])[:, trusted]
    variance = np.mean(file["modulation_std"][:][:, trusted] ** 2, axis=0)
    own, edge = np.sqrt(np.maximum(variance - np.sum(shared**2, axis=0), 1e-6 * variance)), 1.96 * np.sqrt(variance)
    error = np.random.default_rng(0).standard_normal((draws, len(shared))) @ shared
    return np.mean(np.mean(ndtr((edge - error) / own) - ndtr((-edge - error) / own), axis=1) < 0.8)


def odd_shots(experiment, result, error):
    """A row for each shot with an extra pulse: whether it is listed as unusual, its RMSE, and its coverage at 95 %."""
    unusual, std = result.shots["unusual"], result.shots["modulation_std"][:, result.trusted]
    return [
        (unusual[shot], np.sqrt(np.mean(error[shot] ** 2)) / experiment.k, share_within(error[shot], std[shot], 0.95))
        for shot in experiment.extras
    ]


def score(experiment, folder, overrides, levels):
    """Of the `experiment` that has been written to `folder`. `coverage` has a value for each of `levels`.

    `sigmas` are evenly spaced quantiles of the shots' errors, in standard deviations.
    """
    found, output = [], folder / "out"
    for level in levels:
        workspace = reconstruct(folder / "experiment.yaml", output, f"inversion.credible_level={level}", *overrides)
        result = api.load_result(output)
        truth = truth_on(result.time_ps, folder, output)
        if experiment.k:
            with h5py.File(workspace.path("invert")) as file:
                found.append(of_waveforms(file, truth, level) | of_changes(result, truth, folder, level))
    with h5py.File(workspace.path("invert")) as file:
        failing = chance_of_failing(file)
    error, prior = (result.shots["modulation"] - truth)[:, result.trusted], workspace.summary("select-prior")
    return {name: result.summary[name] for name in ("shots", "flagged", "unusual")} | {
        "coverage": {name: np.array([each[name] for each in found]) for name in (found[0] if found else ())},
        "rmse": np.sqrt(np.mean(error**2)) / (experiment.k or 1),
        "sigmas": np.quantile(
            np.abs(error) / result.shots["modulation_std"][:, result.trusted], np.linspace(0, 1, 400)
        ),
        "failing": failing,
        "odd": odd_shots(experiment, result, error),
        "drift": prior["probe_drift"],
        "signal": prior["signal_found"],
        "verdict": result.verdict,
        "bench": bench_errors(folder, workspace.summary("calibrate-probe")),
    }


def study(seed, *, condition=None, levels=LEVELS):
    """The experiment of this `seed`, under one of `CONDITIONS` if given. None if thzinv refuses it."""
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    labels, experiment = draw(seed)
    changes, overrides = CONDITIONS[condition](experiment) if condition else ({}, ())
    experiment = replace(experiment, **changes)
    with tempfile.TemporaryDirectory() as name:
        write_experiment(experiment, Path(name))
        try:
            return labels | {"seed": seed} | score(experiment, Path(name), overrides, levels)
        except InputError as error:
            print(f"Seed {seed} is refused under {condition or 'the usual conditions'}: {error}", flush=True)
            return None
