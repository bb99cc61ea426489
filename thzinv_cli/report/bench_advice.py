"""A calibration in words: what to adjust on the table, and what could only be assumed."""

from collections.abc import Iterator

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.config.sources import Channel
from thzinv_cli.inference.calibration.freedom import PHASE_LIMITS
from thzinv_cli.results.output_file import Summary

# A fault is named if it is this many standard deviations from none, and large enough to be worth a trip to the table.
SIGNIFICANT = 3.0
WORTH_DEG, WORTH_SHARE, WORTH_RIPPLE, WORTH_NM = 2.0, 0.05, 0.015, 0.1
# A value stayed assumed if the data left more than this share of its prior doubt.
UNTOUCHED = 0.5
IDEAL_BENCH = (
    "The sensor has no fringes, the probe's phase has no ripple, and the coupling is the same for all colours. "
    "The bands do not cover those faults; a delay scan measures them."
)
USUAL_BENCH = (
    "The sensor's fringes, the probe's phase ripple and the coupling's change with colour are those of an ordinary "
    "bench. The shots show them only in part, and the bands have room for the rest; a delay scan measures them."
)
NO_CANCELLING = (
    "No error of calibration.alpha is hidden by phase ripple or by a stray phase of the coupling: 1 % of alpha moves "
    "the nulls like about 1°. calibration.alpha_std puts that doubt into the bands, and a delay scan settles it."
)


def advice(config: Config, summary: Summary) -> list[str]:
    """Each fault that was found and corrected, with its likely cause."""
    return [
        f"{_name(config, index)}{text}"
        for index, (given, found) in enumerate(zip(config.data, summary["channels"], strict=True))
        if found
        for text in (*_coupling_advice(given, found), *_light_advice(found))
    ]


def assumed(config: Config, summary: Summary) -> list[str]:
    items = []
    if "given_alpha" in summary and summary["alpha_std"] >= UNTOUCHED * summary["given_alpha_std"]:
        doubt = f"to ±{summary['alpha_std']:.2g} ps^-2" if summary["alpha_std"] else "with no doubt (see alpha_std)"
        why = "the shots add little to the config" if config.fits_bench else "calibration.fit_bench is false"
        items.append(f"The chirp rate is {summary['alpha']:.4g} ps^-2, {doubt}: {why}.")
    if config.calibration.alpha and not (config.calibration.scan or config.calibration.alpha_std):
        items.append(NO_CANCELLING)
    for index, (given, found) in enumerate(zip(config.data, summary["channels"], strict=True)):
        prior_deg = np.degrees(PHASE_LIMITS[1]) if given.phase_std_deg is None else given.phase_std_deg
        if found and not found["phase_std_deg"]:
            items.append(f"{_name(config, index)}The coupling's phase is exactly {found['phase_deg']:g}°.")
        elif found and found["phase_std_deg"] > UNTOUCHED * prior_deg:
            items.append(
                f"{_name(config, index)}The coupling's phase is near {given.phase_deg:g}°; the data leave "
                f"±{found['phase_std_deg']:.0f}°, which is in the bands. If you know it better, set phase_std_deg."
            )
    if config.fits_bench and not config.calibration.scan:
        return [*items, USUAL_BENCH]
    return items + [IDEAL_BENCH] * ("amplitude_ripple" not in summary["channels"][0])


def _name(config: Config, index: int) -> str:
    return f"Channel {index}: " if len(config.data) > 1 else ""


def _stands_out(value: float, std: float, worth: float) -> bool:
    return abs(value) > max(SIGNIFICANT * std, worth)


def _coupling_advice(given: Channel, found: Summary) -> Iterator[str]:
    if _stands_out(found["phase_deg"] - given.phase_deg, found["phase_std_deg"], WORTH_DEG):
        yield (
            f"The coupling's phase is {found['phase_deg']:.1f} ± {found['phase_std_deg']:.1f}°, not "
            f"{given.phase_deg:g}°, which moves the nulls. That is stray birefringence: find a less strained spot of "
            "the crystal, take windows and lenses out from between the polarisers, or open the bias a little further."
        )
    turns = _stands_out(found["phase_change_deg"], found["phase_change_std_deg"], WORTH_DEG)
    if turns or _stands_out(found["gain_change"], found["gain_change_std"], WORTH_SHARE):
        yield (
            f"From blue to red the coupling changes by {found['gain_change']:+.0%} in size and "
            f"{found['phase_change_deg']:+.1f}° in phase. Use a zero-order or achromatic wave plate for the bias. "
            "A THz pulse that faded during the scan would look the same in size."
        )
    if _stands_out(found["gain"] / given.gain - 1, found["gain_std"] / abs(given.gain), WORTH_SHARE):
        yield (
            f"Its gain is {found['gain']:.3f} ± {found['gain_std']:.3f} against the first channel's, not "
            f"{given.gain:g}. Balance the arms with the wave plate in front of the splitter."
        )
    if "axis_shift_nm" in found and _stands_out(found["axis_shift_nm"], found["axis_shift_std_nm"], WORTH_NM):
        yield (
            f"Its true wavelengths are {found['axis_shift_nm']:+.2f} nm from its axis, going by the first channel. "
            "Calibrate each track on a lamp line, or turn the camera until the lines stand upright."
        )


def _light_advice(found: Summary) -> Iterator[str]:
    amplitude, phase = found.get("amplitude_ripple"), found.get("phase_ripple")
    if amplitude and amplitude["sigmas"] > SIGNIFICANT and amplitude["rms"] > WORTH_RIPPLE:
        yield (
            f"The measured spectrum has {2 * amplitude['rms']:.0%} rms of structure, mainly with a period of "
            f"{amplitude['period_nm']:.2g} nm, that the light in the crystal does not have. Look for an etalon behind "
            "the crystal: a back-illuminated sensor, or a thin window or filter to tilt or replace by a wedged one."
        )
    if phase and phase["sigmas"] > SIGNIFICANT and phase["rms"] > WORTH_RIPPLE:
        yield (
            f"The probe's phase has {phase['rms']:.2f} rad rms of ripple, mainly with a period of "
            f"{phase['period_nm']:.2g} nm, like satellite pulses {phase['delay_ps']:.2g} ps away. Look before the "
            "crystal: at chirped mirrors, at dust in the stretcher, or at too much self-phase modulation."
        )
