"""The pooled prior on the shared runs, for `accuracy.py`."""

import tempfile

import h5py
import hard
import numpy as np
from common import HARD, against_exact, reconstruct, table, truth_on

from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages import api

CASES = ("continuum_drifted", "continuum_empty", "continuum_alternating", "pumped", "wild", "jittery", "drifting")
TWO_CHANNELS = ("monitor", "deos")
GROUPS = "data.shots={path: 'run.h5::/shots', groups: 'run.h5::/pump'}"


def measure(case):
    with tempfile.TemporaryDirectory() as output:
        found = hard.whole_run(HARD / case, output)
        found["exact"] = against_exact(Workspace(HARD / case / "experiment.yaml", output=output))
        return found | {"declared": declared_groups(HARD / case, output)} if case == "pumped" else found


def declared_groups(case, output):
    """The share of the groups' true difference that the shots keep, and that `Result.difference` keeps and covers."""
    workspace = reconstruct(case / "experiment.yaml", output, GROUPS)
    result = api.load_result(output)
    with h5py.File(case / "truth.h5") as file:
        group = file["group"][:]
    truth, change = truth_on(result.time_ps, case, workspace.folder)[:, result.trusted], result.difference(1, 0)
    true = truth[group == 1].mean(axis=0) - truth[group == 0].mean(axis=0)
    found, std = (change[name][result.trusted] for name in ("modulation", "modulation_std"))
    return {
        "group_gain": hard.score_run(case, workspace.path("invert"))["group_gain"],
        "gain": found @ true / (true @ true),
        "coverage": np.mean(np.abs(found - true) <= 1.96 * std),
    }


def averages(bench):
    mean = {name: np.mean([found[name] for found in bench.values()]) for name in ("coverage", "mean_coverage")}
    return mean | {"rmse": np.exp(np.mean([np.log(found["rmse"]) for found in bench.values()]))}


def misses(bench, runs, released):
    mean, pumped = averages(bench), runs["pumped"]
    checks = {
        "pooled: geometric-mean RMSE": mean["rmse"] <= 0.014,
        "pooled: mean coverage": 0.93 <= mean["coverage"] <= 0.98,
        "pooled: the mean's coverage": 0.9 <= mean["mean_coverage"] <= 0.99,
        "pooled: odd shots": bench["changing"]["odd_coverage"] >= 0.88,
        "continuum_empty: no signal": not runs["continuum_empty"]["signal_found"],
        "pumped: group gain": all(0.9 <= each["group_gain"] <= 1.1 for each in (pumped, pumped["declared"])),
    }
    for case, found in bench.items():
        checks[f"{case}: pooled within 5 % of the release"] = found["rmse"] <= 1.05 * released[case]
        checks[f"{case}: pooled coverage of changes"] = 0.9 <= found["change_coverage"] <= 0.99
    for case, found in (bench | runs).items():
        checks[f"{case}: pooled coverage at least 0.80"] = found["coverage"] >= 0.8
        checks[f"{case}: select-prior's time"] = case in TWO_CHANNELS or found["seconds"] < 20
    checks |= {f"{case}: RMSE": runs[case]["rmse"] <= limit for case, limit in hard.limits("run").items()}
    checks |= {f"{case}: against the exact solve": max(found["exact"]) <= 0.05 for case, found in runs.items()}
    return [name for name, passed in checks.items() if not passed]


def _table(results, limits):
    rows = [
        [
            case,
            f"{found['rmse']:.4f}" + (f" ({limits[case]})" if case in limits else ""),
            f"{found['coverage']:.3f}",
            *("{:.4f}, {:.3f}".format(found[f"{of}_rmse"], found[f"{of}_coverage"]) for of in ("mean", "change")),
            f"{found['seconds']:.1f}",
        ]
        for case, found in results.items()
    ]
    header = [
        "run",
        "RMSE (limit)" if limits else "RMSE",
        "coverage",
        "the mean: RMSE, coverage",
        "a shot less the mean",
    ]
    return table([*header, "`select-prior` (s)"], rows)


def report_bench(bench):
    summary = (
        "The geometric-mean RMSE is {rmse:.4f}. Coverage averages {coverage:.3f}, and the mean's {mean_coverage:.3f}."
    )
    odd = "The odd shots of `changing` have RMSE {odd_rmse:.3f} and coverage {odd_coverage:.3f}."
    return f"{_table(bench, {})}\n\n{summary.format(**averages(bench))} {odd.format(**bench['changing'])}"


def report_runs(runs):
    pumped, signal = runs["pumped"], "a signal" if runs["continuum_empty"]["signal_found"] else "no signal"
    shift, width = np.max([found["exact"] for found in runs.values()], axis=0)
    declared = (
        "With the groups declared they keep {group_gain:.3f}, and the groups' difference has {gain:.3f} of it, "
        "with coverage {coverage:.3f}."
    )
    return (
        f"{_table(runs, hard.limits('run'))}\n\n`continuum_empty` reports {signal}. The single shots of `pumped` keep "
        f"{pumped['group_gain']:.3f} of the pump's effect. {declared.format(**pumped['declared'])}\n\n"
        f"Every shot of the batched solver is within {shift:.3f} σ rms of the exact solve, and its band widths within "
        f"{width:.1%}."
    )
