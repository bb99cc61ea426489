"""Summaries as the rows of short tables."""

from collections.abc import Iterator
from typing import Any

Rows = Iterator[tuple[str, str]]
Summary = dict[str, Any]


def _listed(values: list[float | None]) -> str:
    return ", ".join(f"{value:.2f}" for value in values if value is not None) + " THz" if values else "none"


def _verdict(verdict: Summary) -> Rows:
    notes = f", with {len(verdict['notes'])} note(s)" * bool(verdict["notes"])
    yield "verdict", verdict["level"] + notes
    for text in [each["text"] for each in verdict["reasons"]] or ["nothing"]:
        yield "needs attention", text


def calibration(summary: Summary) -> Rows:
    yield "chirp rate", f"{summary['alpha']:.3f} +/- {summary['alpha_std']:.3f} ps^-2 ({summary['source']})"
    if phases := [each for each in summary.get("channels", []) if each]:
        yield (
            "coupling phase",
            ", ".join("{phase_deg:.1f} +/- {phase_std_deg:.1f} deg".format(**each) for each in phases),
        )
    if summary.get("advice"):
        yield "bench", f"{len(summary['advice'])} fault(s) corrected; the report says what to adjust"
    yield "trusted window", "{:.2f} to {:.2f} ps".format(*summary["window_ps"])


def pca(summary: Summary) -> Rows:
    share = sum(summary["explained_variance"])
    yield "probe modes", f"{summary['modes']} ({share:.0%} of the variance), and {summary['noise_modes']} in the noise"


def prior(summary: Summary) -> Rows:
    predicted, observed = (_listed(summary[f"{kind}_nulls_thz"][:4]) for kind in ("predicted", "observed"))
    yield "prior", summary["kind"] + (f", length {summary['length_ps']:.3f} ps" if summary["length_ps"] else "")
    yield (
        "nulls",
        f"predicted {predicted}; observed {observed}",
    )
    yield "peak modulation", f"{summary['peak_modulation']:.3g}" if summary["signal_found"] else "no THz signal found"


def inversion(summary: Summary) -> Rows:
    statuses = ", ".join(f"{count} {name}" for name, count in summary["statuses"].items())
    yield "shots", f"{summary['shots']} by {summary['method']}: {statuses or 'none'}; {summary['unusual']} unusual"
    if summary["mean_chi2"] is not None:
        yield "chi-squared", f"{summary['mean_chi2']:.2f} per degree of freedom"
    if peak := summary.get("incident_peak"):
        yield "peak field", "{kv_per_cm:.3g} +/- {std:.2g} kV/cm".format(**peak)
    if groups := summary.get("groups"):
        sizes = " to ".join(map(str, sorted({groups["fewest_shots"], groups["most_shots"]})))
        yield "groups", f"{groups['count']}, with {sizes} good shot(s) each"
    if mala := summary.get("mala") or summary.get("mala_check"):
        yield "MALA", f"acceptance {mala['acceptance']:.2f}, R-hat {mala['max_rhat']:.3f}, ESS {mala['min_ess']:.0f}"
    if check := summary.get("mala_check"):
        yield (
            "MAP against MALA",
            f"within {check['max_shift']:.2f} sigma; band widths within {check['max_width_difference']:.1%}",
        )


def invert(summary: Summary) -> Rows:
    yield from inversion(summary)
    if "verdict" in summary:
        yield from _verdict(summary["verdict"])


def report(summary: Summary) -> Rows:
    yield from calibration(summary["calibration"] | {"window_ps": summary["verdict"]["time_window_ps"]})
    for rows in (pca, prior, inversion):
        yield from rows(summary[rows.__name__])
    if bands := summary["verdict"]["shot_bands_thz"]:
        yield "trusted band", ", ".join(f"{low:.2f}-{high:.2f}" for low, high in bands) + " THz in one shot"
    if summary["verdict"]["signal_found"] and (jitter := summary["inversion"].get("jitter")):
        timing = "{timing_fs:.1f} +/- {timing_std_fs:.1f} fs" if jitter["timing_fs"] is not None else "unmeasured"
        amplitude = "{amplitude:.1%} +/- {amplitude_std:.1%}" if jitter["amplitude"] is not None else "unmeasured"
        yield "jitter", f"timing {timing}, amplitude {amplitude}".format(**jitter)
    if faintest := summary["verdict"].get("detectable_pulse"):
        yield "one-off pulse", f"would be detected from a modulation of {faintest:.2g}"
    if line := summary["validation"]:
        yield "delay line", f"RMSE {line['rmse']:.3f} of the peak (raw: {line['raw_rmse']:.3f})"
    yield from _verdict(summary["verdict"])
    if summary["simulated"]:
        yield "data", "simulated"


def comparison(summary: Summary) -> Rows:
    yield "sample", f"{summary['sample']} ({summary['shots'][1]} shots)"
    yield "reference", f"{summary['reference']} ({summary['shots'][0]} shots)"
    band = ", ".join(f"{low:.2f}-{high:.2f} THz" for low, high in summary["trusted_thz"]) or "none"
    yield "trusted band", f"{band}, resolved to {summary['resolution_thz']:.2f} THz"
    for name, found in summary["figures"].items():
        if None not in found["value"]:
            place = f" at {found['frequency_thz']:.2f} THz" if found["frequency_thz"] else ""
            units = f" {found['units']}" * (found["units"] != "1")
            yield name.replace("_", " ") + place, "{:.4g} ({:.4g} to {:.4g})".format(*found["value"]) + units
    if each := summary["each"]:
        yield (
            f"each {each['kind']}",
            f"{each['count'] - each['not_compared']} of {each['count']} compared, {each['trusted']} trusted",
        )
    yield from _verdict(summary["verdict"])
    if summary["simulated"]:
        yield "data", "simulated"
    yield "report", summary["report"]


def check(summary: Summary) -> Rows:
    yield "shots", str(summary["shots"]) + (f" in {summary['groups']} groups" if "groups" in summary else "")
    yield "references", "interleaved with the shots" if summary["interleaved"] else "taken apart from the shots"
    for index, channel in enumerate(summary["channels"]):
        text = (
            "{pixels} pixels ({lit_pixels} lit), {wavelength_nm[0]:g} to {wavelength_nm[1]:g} nm; "
            "{references} references peaking at {peak_counts:g} counts; dark: {dark}"
        )
        yield f"channel {index}", text.format(**channel)
    yield "calibration", summary["calibration"]
    verdict = summary["verdict"]
    ready = "ready to run" + f", with {len(verdict['reasons'])} warning(s)" * bool(verdict["reasons"])
    yield "result", "wrong: mend it before you run" if verdict["level"] == "wrong" else ready


BY_COMMAND = {
    "calibrate-probe": calibration,
    "build-pca": pca,
    "select-prior": prior,
    "invert": invert,
    "report": report,
    "run": report,
}
