"""The plain verdict: what can be trusted, and what needs attention."""

import numpy as np

from thzinv_cli.report.data import RunData
from thzinv_cli.results.output_file import Summary, plain

KNOWN_PHASE_RAD = 0.5


def verdict(run: RunData, validation: Summary | None, *, allowed_flagged: float) -> Summary:
    inversion, prior, result = run.summaries["inversion"], run.summaries["prior"], run.result
    attention = [text for stage in run.summaries.values() for text in stage["warnings"]]
    if inversion["flagged"]:
        faults = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in inversion["statuses"].items() if name != "ok")
        share = inversion["flagged"] / inversion["shots"]
        beyond = f" That is more than the {allowed_flagged:.0%} allowed." * (share > allowed_flagged)
        attention.insert(
            0,
            f"{inversion['flagged']} of {inversion['shots']} shots are flagged and not in the mean ({faults}).{beyond}",
        )
    if inversion["unusual"]:
        attention.append(f"{inversion['unusual']} shot(s) differ from the rest of the run and are listed as unusual.")
    if (inversion["mean_chi2"] or 0) > 1.2:
        attention.append(
            f"The fits are poor (chi-squared {inversion['mean_chi2']:.2f}), so the bands may be too narrow. "
            "Check the calibration, the dark and each channel's gain and phase."
        )
    inside = validation["inside_shot_band"] if validation else None
    if inside is not None and inside < 0.85 * inversion["credible_level"]:
        attention.append(
            f"Only {inside:.0%} of the delay-line trace lies inside a single shot's band. "
            "Either the two detect different fields, or the model misses something."
        )
    time = result["time"][result["trusted"]]
    found = prior["signal_found"] and inversion["flagged"] < inversion["shots"]
    return {
        "signal_found": prior["signal_found"],
        "time_window_ps": plain(time[[0, -1]]),
        "shot_bands_thz": _known(result["spectrum/frequency"], run.example, "spectrum/phase") if found else [],
        "mean_bands_thz": _known(result["spectrum/frequency"], result, "mean/spectrum/phase") if found else [],
        "detectable_pulse": prior.get("detectable_pulse") if inversion["method"] in ("map", "mala") else None,
        "attention": attention,
    }


def _known(frequency: np.ndarray, arrays: dict[str, np.ndarray], name: str) -> list[list[float]]:
    """The stretches of frequency, three samples or more, over which the phase is known to half a radian."""
    if name not in arrays:
        return []
    known = (arrays[f"{name}_upper"] - arrays[f"{name}_lower"] < 2 * KNOWN_PHASE_RAD) & (frequency > 0)
    edges = np.flatnonzero(np.diff(np.r_[False, known, False])).reshape(-1, 2)
    return [plain(frequency[[start, stop - 1]]) for start, stop in edges if stop - start >= 3]
