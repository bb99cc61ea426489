"""The imperfect benches and real records of the shared material, for `accuracy.py`."""

import json
import logging
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from common import BENCH, HARD, reconstruct, table

from thzinv_cli.stages import api


def limits(kind="bench"):
    return json.loads((HARD / "limits.json").read_text())[kind]


def score_run(case, result):
    command = [sys.executable, HARD / "score_run.py", case, result]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def whole_run(case, output, *overrides):
    """Its score under the default prior, with the summary of `select-prior` and the seconds that one core took."""
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    for stage in ("calibrate-probe", "build-pca", "select-prior"):
        start = time.process_time()
        summary = api.run(case / "experiment.yaml", stage, output=output, overrides=overrides)
    seconds = time.process_time() - start
    result = reconstruct(case / "experiment.yaml", output, *overrides).path("invert")
    return score_run(case, result) | {"seconds": seconds, "signal_found": summary["signal_found"]}


def timed_calibration(config, output):
    """The summary, and the seconds that one core took."""
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    start = time.process_time()
    return api.run(config, "calibrate-probe", output=output), time.process_time() - start


def measure(case):
    config, found = HARD / case / "experiment.yaml", {}
    with tempfile.TemporaryDirectory() as output:
        found["calibration"], found["seconds"] = timed_calibration(config, output)
        found["fitted"] = whole_run(HARD / case, output)
        found["chirp only"] = score_run(
            HARD / case, reconstruct(config, output, "calibration.fit_bench=false").path("invert")
        )
    return found


def solvent():
    """The one wholly measured scan, against its owners' table of time zero."""
    case = HARD / "solvent_scan"
    wavelength, time_zero = np.loadtxt(case / "owners_time_zero.csv", delimiter=",", skiprows=1).T
    with tempfile.TemporaryDirectory() as output:
        summary, seconds = timed_calibration(case / "experiment.yaml", output)
        api.run(case / "experiment.yaml", output=output)
        with h5py.File(Path(output) / "calibration.h5") as file:
            delay = np.interp(wavelength, file["wavelength"][:], file["group_delay"][:])
    return summary | {"seconds": seconds, "rms_fs": 1e3 * np.std(delay + time_zero)}


def mirrored():
    """The largest change of nsp150's result, in standard deviations, when its pixels are stored the other way round."""
    logging.getLogger("thzinv").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file in ("run.h5", "experiment.yaml", "delay_line.csv"):
            shutil.copyfile(BENCH / "nsp150" / file, folder / file)
        before = api.load_result(reconstruct(folder / "experiment.yaml", folder / "before").folder).shots
        with h5py.File(folder / "run.h5", "r+") as file:
            for path in ("wavelength", "shots", "reference", "dark", "scan/spectra"):
                file[path][...] = file[path][:][..., ::-1]
        after = api.load_result(reconstruct(folder / "experiment.yaml", folder / "after").folder).shots
    return np.abs((after["modulation"] - before["modulation"]) / before["modulation_std"]).max()


def misses(results, real, mirror):
    checks = {
        "solvent_scan: group delay": real["rms_fs"] <= 35,
        "solvent_scan: time": real["seconds"] < 60,
        "mirrored pixels": mirror < 0.01,
    }
    for case, limit in limits().items():
        checks[f"{case}: RMSE"] = results[case]["fitted"]["rmse"] <= limit
        checks[f"{case}: coverage at least 0.85"] = results[case]["fitted"]["coverage"] >= 0.85
        checks[f"{case}: select-prior's time"] = results[case]["fitted"]["seconds"] < 20
    return [name for name, passed in checks.items() if not passed]


def report(results, mirror):
    rows = [
        [
            case,
            "{rmse:.3f}, {coverage:.2f}".format(**found["chirp only"]),
            f"{found['fitted']['rmse']:.3f} ({limits()[case]})",
            f"{found['fitted']['coverage']:.3f}",
            "{phase_deg:.1f} ± {phase_std_deg:.1f}".format(**found["calibration"]["channels"][0]),
            "{alpha:.2f} ± {alpha_std:.2f}".format(**found["calibration"]),
            f"{found['seconds']:.1f}",
        ]
        for case, found in results.items()
    ]
    header = ["run", "`fit_bench: false`: RMSE, coverage", "RMSE (limit)", "coverage", "phase (°)", "α (ps⁻²)"]
    mirroring = f"Storing nsp150's pixels in the opposite order changes its result by at most {mirror:.2g} σ."
    return f"{table([*header, '`calibrate-probe` (s)'], rows)}\n\n{mirroring}"


def report_solvent(real):
    figures = {
        "group delay against the owners' table": f"{real['rms_fs']:.0f} fs rms (limit 35)",
        "α": "{alpha:.0f} ± {alpha_std:.0f} ps⁻² at {carrier_nm:.0f} nm".format(**real),
        "one waveform's fit": "χ² = {scan_chi2:.0f}; it explains {scan_explained:.0%} of the signal".format(**real),
        "calibrated by": "the pulse's track" if real["scan_tracked"] else "the fit",
        "`calibrate-probe` on one core": f"{real['seconds']:.0f} s",
    }
    return table(["`solvent_scan`", ""], figures.items())
