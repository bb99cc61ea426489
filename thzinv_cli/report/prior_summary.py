"""What `select-prior` says of a run: its figures, and what the user should know."""

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.findings import Caution
from thzinv_cli.inference.priors.choice import Choice, Findings
from thzinv_cli.inference.priors.drift import SETTLED_CHANCE
from thzinv_cli.inference.solvers.problem import Problem
from thzinv_cli.inference.solvers.surprise import faintest_noticed
from thzinv_cli.results.output_file import Summary, plain

# A probe that was given room to wander has drifted if its mean is this many jitters from the references'.
NOTABLE_DRIFT = 1.0
# From this factor on, a probe that jitters more in the shots is worth a note.
NOTABLE_UNREST = 1.5
# A drift is in the bands, but one that changes the level by this share is more likely a change to the set-up.
LARGE_DRIFT = 0.1
# From this chance on, a step of the probe is worth a warning.
UNSETTLED_CHANCE = 0.1


def summarise(config: Config, findings: Findings, choice: Choice, problem: Problem, modulation: np.ndarray) -> Summary:
    """`modulation` (S, T) is that of the sample's usual shots."""
    instrument, nulls, drift, typical = findings.instrument, findings.nulls, findings.learned.drift, problem.typical
    peak = float(np.median(np.abs(modulation[:, instrument.trusted]).max(axis=1)))
    drifted = drift.step_chance > SETTLED_CHANCE or (drift.size > NOTABLE_DRIFT and not drift.step_chance)
    faintest = faintest_noticed(problem.surprise, instrument, typical.model, typical.mode, typical.weight)
    return {
        "kind": config.prior.kind,
        "reason": choice.reason,
        "length_ps": choice.length_ps and plain(choice.length_ps),
        "rank": problem.model.rank,
        "sample_shots": len(findings.sample),
        "signal_found": findings.learned.signal_found,
        "signal_band_thz": plain(findings.spectrum.shot_band_thz),
        "peak_modulation": plain(peak),
        "detectable_pulse": plain(faintest),
        "predicted_nulls_thz": plain(nulls.predicted_thz),
        "observed_nulls_thz": plain(nulls.observed_thz[: nulls.count]),
        "probe_drift": plain(drift.size * drifted),
        "probe_wanders": drift.wander.seen,
        "warnings": _warnings(config, findings, peak, drifted=drifted),
    }


def _no_signal(findings: Findings) -> Caution:
    instrument, drift, shared = findings.instrument, findings.learned.drift, findings.learned.pool.shared
    text = "No THz signal was found in the run's usual shots"
    if not (drift.wander.seen and drift.offset.any()):
        return Caution(f"{text}: their field is consistent with zero.")
    drifted = np.abs(instrument.raw(1 + drift.offset[None])[0, instrument.trusted]).max()
    allowed = (np.abs(shared.waveform) + 2 * np.linalg.norm(shared.waveform_errors, axis=0))[instrument.trusted].max()
    return Caution(
        f"{text}. A raw modulation of up to {drifted:.2g} was put down to the probe's drift. A pulse could hide in "
        f"that: the bands allow one of up to {allowed:.2g}, and a slow one could be larger. Interleave references with "
        "the shots."
    )


def _warnings(config: Config, findings: Findings, peak: float, *, drifted: bool) -> list[str]:
    settings, instrument, learned, warnings = config.prior, findings.instrument, findings.learned, list[str]()
    if not learned.signal_found:
        warnings.append(_no_signal(findings))
    elif not 0.7 * settings.k_min <= peak <= 1.4 * settings.k_max:
        effect = (
            "the prior is mis-sized" if settings.kind == "null-rule" else "`field` is scaled by k, `modulation` is not"
        )
        kind = Caution if settings.kind == "null-rule" else str
        warnings.append(
            kind(
                f"The modulation peaks at {peak:.2g}, which contradicts k from {settings.k_min:g} to "
                f"{settings.k_max:g} for a field of peak 1: {effect}. Set prior.k_min and prior.k_max."
            )
        )
    if drifted:
        level = np.median(learned.drift.offset[instrument.readout.channel == 0])
        effect = (
            "The paper's method takes this for field" if config.preset else "Slow parts of the field are less certain"
        )
        kind = Caution if config.preset or abs(level) > LARGE_DRIFT else str
        warnings.append(
            kind(
                f"The probe seems to have drifted since the references, by {learned.drift.size:.1f} times its jitter "
                f"({level:+.1%} in level). {effect}. Interleave references with the shots."
            )
        )
    elif learned.drift.step_chance > UNSETTLED_CHANCE:
        warnings.append(
            "The waveform has a slow part which a drift of the probe since the references would mimic. If the "
            "references were interleaved with the shots, set probe.interleaved to true for narrower bands."
        )
    if learned.drift.unrest > NOTABLE_UNREST:
        warnings.append(
            f"The probe jitters {learned.drift.unrest:.1f} times as much in the shots as in the references. The bands "
            "allow for that. References taken with the THz source running, and only its beam blocked, may narrow them."
        )
    if findings.spectrum.shot_band_thz > 0.35 / instrument.step_ps:
        warnings.append(
            Caution(
                f"The signal reaches {findings.spectrum.shot_band_thz:.1f} THz, more than a step of "
                f"{instrument.step_ps:.2g} ps resolves. Lower prior.time_step_ps."
            )
        )
    return warnings
