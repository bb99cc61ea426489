"""The plain verdict: what can be trusted, and what needs attention."""

import numpy as np

from thzinv_cli.findings import Caution
from thzinv_cli.inference.bands.spectral import known_band
from thzinv_cli.report.data import RunData
from thzinv_cli.results.output_file import Summary, plain
from thzinv_cli.results.verdict import judge, shot_findings, stretches

# The delay line disagrees if less than this share of the credible level lies inside a shot's band.
AGREEING = 0.85


def verdict(run: RunData, validation: Summary | None, *, allowed_flagged: float, outdated: list[str]) -> Summary:
    """`attention` has the texts of the reasons and the notes together."""
    inversion, prior, result = run.summaries["inversion"], run.summaries["prior"], run.result
    further = list(shot_findings(inversion, allowed_flagged=allowed_flagged))
    inside = validation["inside_shot_band"] if validation else None
    if inside is not None and inside < AGREEING * inversion["credible_level"]:
        further.append(
            Caution(
                f"Only {inside:.0%} of the delay-line trace lies inside a single shot's band. "
                "Either the two detect different fields, or the model misses something."
            )
        )
    if outdated:
        further.append(
            f"An earlier release's method was used for {' and '.join(outdated)}. `thzinv run --force` uses today's."
        )
    judged = judge(list(run.summaries.values()), further)
    time = result["time"][result["trusted"]]
    found = prior["signal_found"] and inversion["flagged"] < inversion["shots"]
    return judged | {
        "signal_found": prior["signal_found"],
        "time_window_ps": plain(time[[0, -1]]),
        "shot_bands_thz": _known(result["spectrum/frequency"], run.example, "spectrum/phase") if found else [],
        "mean_bands_thz": _known(result["spectrum/frequency"], result, "mean/spectrum/phase") if found else [],
        "detectable_pulse": prior.get("detectable_pulse") if inversion["method"] in ("map", "mala") else None,
        "attention": [each["text"] for each in judged["reasons"]] + judged["notes"],
    }


def _known(frequency: np.ndarray, arrays: dict[str, np.ndarray], name: str) -> list[list[float]]:
    """The stretches of frequency over which the phase is known."""
    if name not in arrays:
        return []
    return stretches(frequency, known_band(frequency, arrays[f"{name}_lower"], arrays[f"{name}_upper"]))
