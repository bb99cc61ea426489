"""The run against a delay-line reference. Nothing here reaches the inversion."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.bands.spread import normal_quantile
from thzinv_cli.optics.fourier import taper, transform_matrix
from thzinv_cli.report.alignment import Alignment, align
from thzinv_cli.report.data import RunData
from thzinv_cli.results.output_file import Summary, plain


@dataclass(frozen=True)
class Comparison:
    """The aligned reference in units of modulation, its `spectrum` on the result's frequencies, and the figures."""

    alignment: Alignment
    spectrum: np.ndarray
    summary: Summary


def compare(run: RunData, line_ps: np.ndarray, line: np.ndarray) -> Comparison:
    """Errors are fractions of the reference's peak. A null ratio is delay line over single shot, as in the paper."""
    result = run.result
    time, trusted, mean, raw = (result[name] for name in ("time", "trusted", "mean/modulation", "mean/raw"))
    fit = align(time, mean, trusted, line_ps, line)
    peak, window = np.abs(fit.trace[fit.overlap]).max(), taper(time, trusted)
    z = normal_quantile(run.summaries["inversion"]["credible_level"])

    def rmse(waveform: np.ndarray) -> float:
        return float(np.sqrt(np.mean((waveform - fit.trace)[fit.overlap] ** 2)) / peak)

    def inside(std: np.ndarray) -> float:
        return np.nan if np.isnan(std).any() else float(np.mean((np.abs(mean - fit.trace) <= z * std)[fit.overlap]))

    nulls = run.prior["nulls/predicted"][: max(len(run.summaries["prior"]["observed_nulls_thz"]), 1)]
    line_at, raw_at, mean_at = np.abs(np.array([fit.trace, raw, mean]) * window @ transform_matrix(time, nulls).T)
    summary = {
        "offset_ps": plain(fit.offset_ps),
        "scale": plain(abs(fit.scale)),
        "sign": int(np.sign(fit.scale)),
        "overlap": plain(fit.overlap.sum() / trusted.sum()),
        "rmse": plain(rmse(mean)),
        "raw_rmse": plain(rmse(raw)),
        "inside_band": plain(inside(result["mean/modulation_std"])),
        "inside_shot_band": plain(inside(result["mean/shot_std"])),
        "nulls": [
            dict(zip(("frequency_thz", "raw_ratio", "reconstructed_ratio"), plain(row), strict=True))
            for row in zip(nulls, line_at / raw_at, line_at / mean_at, strict=True)
        ],
    }
    return Comparison(fit, transform_matrix(time, result["spectrum/frequency"]) @ (fit.trace * window), summary)
