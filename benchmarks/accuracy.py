"""The shared benchmark runs, scored by their own scripts. Exits with 1 if a limit is missed."""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import hard
import numpy as np
import whole_runs
from common import BENCH, against_exact, machine, publish, reconstruct, table

from thzinv_cli.batch.resources import default_workers

KINDS = ("pooled", "learned", "null-rule")
# No run may get more than 5 % worse than the release a27e2f4, whose RMSE with the learned prior was this.
RELEASED = {
    **{"nsp50": 0.0361, "nsp100": 0.0231, "nsp150": 0.0255, "sp50": 0.0284, "sp100": 0.0231, "sp150": 0.0188},
    **{"dim": 0.0299, "structured": 0.0185, "changing": 0.0150, "monitor": 0.0171, "deos": 0.0177},
}


def score(case, result, dataset=None):
    """score.py wants a finite band, so a `dataset` that has none is copied out with a band of zero width."""
    if dataset:
        with h5py.File(result) as file, h5py.File(result := result.with_name("bandless.h5"), "w") as copy:
            copy["time"], copy["modulation"] = file["time"][:], file[dataset][:]
            copy["modulation_std"] = np.zeros(file[dataset].shape)
    command = [sys.executable, BENCH / "score.py", BENCH / case, result]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def measure(case):
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    config, found = BENCH / case / "experiment.yaml", {}
    with tempfile.TemporaryDirectory() as output:
        found["calibration seconds"] = hard.timed_calibration(config, output)[1]
        found["whole run"] = hard.whole_run(BENCH / case, output)
        for method in ("tikhonov", "tsvd"):
            result = reconstruct(config, output, f"inversion.method={method}").path("invert")
            found[method] = score(case, result, "modulation")
        found["raw"] = score(case, result, "raw")
        for kind in KINDS:
            check = [f"inversion.check_with_mala={4 * (case == 'nsp150')}"]
            workspace = reconstruct(config, output, f"prior.kind={kind}", *check)
            found[kind] = score(case, workspace.path("invert")) | {"exact": against_exact(workspace)}
            found[kind]["mala"] = workspace.summary("invert").get("mala_check")
        with h5py.File(Path(output) / "calibration.h5") as file, h5py.File(BENCH / case / "truth.h5") as truth:
            true, (first, last) = truth["group_delay"][:], truth.attrs["window"]
            found["delay_fs"] = 1e3 * np.std((file["group_delay"][:] - true)[(true >= first) & (true <= last)])
    return found


def misses(results, limits):
    for case, found in results.items():
        checks = {
            "group delay": found["delay_fs"] <= 10,
            "within 5 % of the release": found["learned"]["rmse"] <= 1.05 * RELEASED[case],
            "pooled against the exact solve": max(found["pooled"]["exact"]) <= 0.05,
            "calibration time": case != "nsp150" or found["calibration seconds"] < 15,
            "learned coverage at most 0.995": found["learned"]["coverage"] <= 0.995,
        }
        for kind, limit in limits[case].items():
            checks[f"{kind} RMSE"] = found[kind]["rmse"] <= limit
            checks[f"{kind} coverage at least 0.90"] = found[kind]["coverage"] >= 0.9
            checks[f"{kind} against the exact solve"] = max(found[kind]["exact"]) <= 0.05
        if "odd_rmse" in found["learned"]:
            checks["odd shots"] = found["learned"]["odd_rmse"] <= 0.08 and found["learned"]["odd_coverage"] >= 0.88
        yield from (f"{case}: {name}" for name, passed in checks.items() if not passed)
    if not 0.93 <= np.mean([found["learned"]["coverage"] for found in results.values()]) <= 0.98:
        yield "mean coverage"


def report(results, limits):
    rows = []
    for case, found in results.items():
        row = [case, *(f"{found[name]['rmse']:.3f}" for name in ("raw", "tikhonov", "tsvd"))]
        for kind in ("null-rule", "learned"):
            row += [f"{found[kind]['rmse']:.3f} ({limits[case].get(kind, '–')})", f"{found[kind]['coverage']:.4f}"]
        rows.append([*row, f"{found['delay_fs']:.1f}", f"{found['calibration seconds']:.1f}"])
    header = ["run", "raw", "Tikhonov", "TSVD", "null rule (limit)", "coverage", "learned (limit)", "coverage"]
    odd, mean = results["changing"]["learned"], np.mean([found["learned"]["coverage"] for found in results.values()])
    shift, width = np.max([found[kind]["exact"] for found in results.values() for kind in KINDS], axis=0)
    formats = {
        "acceptance": ".3f",
        "max_rhat": ".4f",
        "min_ess": ".0f",
        "max_shift": ".3f",
        "max_width_difference": ".1%",
    }
    mala = [
        [kind, *(format(results["nsp150"][kind]["mala"][name], spec) for name, spec in formats.items())]
        for kind in KINDS
    ]
    return "\n\n".join(
        [
            table([*header, "group delay (fs rms)", "`calibrate-probe` (s)"], rows),
            f"- The learned prior's mean coverage is {mean:.3f}.\n"
            f"- Under it the odd shots have RMSE {odd['odd_rmse']:.3f} and coverage {odd['odd_coverage']:.3f}.\n"
            f"- With any of the three priors, every shot of the batched solver is within {shift:.3f} σ rms "
            f"of the exact solve, and its band widths within {width:.1%}.\n"
            f"- Times are for one core of a busy machine: {machine()}.",
            table(
                [
                    "MALA, 4 shots of nsp150",
                    "acceptance",
                    "R-hat",
                    "bulk ESS",
                    "from MAP (σ rms)",
                    "band widths differ",
                ],
                mala,
            ),
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    arguments = parser.parse_args()
    if not BENCH.is_dir():
        sys.exit(f"The shared benchmark runs are not at {BENCH}. `make calibration` needs no outside data.")
    limits = json.loads((BENCH / "limits.json").read_text())
    with ProcessPoolExecutor(default_workers()) as pool:
        real, mirror = pool.submit(hard.solvent), pool.submit(hard.mirrored)
        results = dict(zip(limits, pool.map(measure, limits), strict=True))
        imperfect = dict(zip(hard.limits(), pool.map(hard.measure, hard.limits()), strict=True))
        runs = dict(zip(whole_runs.CASES, pool.map(whole_runs.measure, whole_runs.CASES), strict=True))
    pooled = {case: found["whole run"] for case, found in results.items()}
    publish("accuracy.md", "pooled", whole_runs.report_bench(pooled), write=arguments.write)
    publish("accuracy.md", "runs", whole_runs.report_runs(runs), write=arguments.write)
    publish("accuracy.md", "shared", report(results, limits), write=arguments.write)
    publish("accuracy.md", "imperfect", hard.report(imperfect, mirror.result()), write=arguments.write)
    publish("accuracy.md", "solvent", hard.report_solvent(real.result()), write=arguments.write)
    missed = [*misses(results, limits), *whole_runs.misses(pooled, runs, RELEASED)]
    if missed := [*missed, *hard.misses(imperfect, real.result(), mirror.result())]:
        sys.exit("Missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
