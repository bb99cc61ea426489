"""What `compare` says of a sample: its figures, and its verdict."""

from collections.abc import Iterator

import numpy as np

from thzinv_cli.config.comparing import Comparing
from thzinv_cli.findings import KINDS, Caution
from thzinv_cli.materials.echo import Echo
from thzinv_cli.materials.transmission import Transmission
from thzinv_cli.results.compared_runs import Pair
from thzinv_cli.results.comparison_file import Arrays, units_of
from thzinv_cli.results.output_file import Summary, graded, plain
from thzinv_cli.results.verdict import judge, stretches

# From this phase at zero frequency, the number of whole turns is in doubt.
DOUBTFUL_INTERCEPT = np.pi / 2
# A fit is poor from this multiple of the misfit expected. Noise may mimic a gain in this share of the band.
POOR_MISFIT, AMPLIFYING_SHARE = 3.0, 0.3
# An echo must put the thickness off by this share to be worth a caution. A tilt or a focus does less.
THICKNESS_SHARE = 0.01
MODELS = {
    "slab": "The sample is a uniform, plane slab at normal incidence that covers the beam, and the reference is air.",
    "film": "The film is far thinner than the wavelength, and the reference is its bare substrate.",
    "plasma": "The plasma is uniform, covers the beam, has soft edges, and does not change while the pulse crosses it.",
}


def summarise(
    pair: Pair, settings: Comparing, found: Transmission, values: Arrays, echo: Echo | None, notes: list[str]
) -> Summary:
    """`figures` are the single numbers, and the others at the trusted frequency where the pulses are strongest."""
    at = int((found.power * found.trusted).argmax())
    names = [name for name in values if f"{name}_lower" in values and found.trusted.any()]
    figures = {
        name: {
            "value": plain(
                [each[at] if each.ndim else each for each in (values[name + end] for end in ("", "_lower", "_upper"))]
            ),
            "units": units_of(name),
            "frequency_thz": plain(found.frequency_thz[at]) if values[name].ndim else None,
        }
        for name in names
    }
    findings = [*_inherited(pair), *_findings(settings, found, values), *_thickness(settings, echo), *notes]
    tested = {"records_checked": True, "checked": list(_checked(pair)), "assumed": list(_assumed(pair, settings))}
    return {
        "reference": pair.reference.name,
        "sample": pair.sample.name,
        "shots": [pair.reference.count, pair.sample.count],
        "model": settings.model,
        "thickness_mm": settings.thickness_mm,
        "echo": _echo(settings, echo),
        "credible_level": settings.credible_level,
        "simulated": pair.reference.simulated or pair.sample.simulated,
        "shared": "run" if pair.one_run else "calibration" if pair.one_calibration else None,
        "time_offset_fs": plain(1e3 * pair.offset_ps),
        "window_ps": plain(found.window.pulse_ps + np.array([-found.window.before_ps, found.window.after_ps])),
        "resolution_thz": plain(found.resolution_thz),
        "trusted_thz": stretches(found.frequency_thz, found.trusted),
        "figures": figures,
        "warnings": findings,
        "verdict": judge([graded({"warnings": findings}) | tested]),
    }


def _inherited(pair: Pair) -> Iterator[str]:
    sides = {"The run": pair.sample} if pair.one_run else {"The reference": pair.reference, "The sample": pair.sample}
    for name, side in sides.items():
        for reason in side.result.verdict.get("reasons", []):
            yield KINDS[reason["level"]](f"{name}: {reason['text']}")


def _findings(settings: Comparing, found: Transmission, values: Arrays) -> Iterator[str]:
    trusted = found.trusted
    if not trusted.any():
        yield Caution("The phase is known at no frequency, so only the amplitude's upper limit says anything.")
        return
    if settings.model != "plasma" and abs(found.intercept()) > DOUBTFUL_INTERCEPT:
        yield Caution(
            f"The phase extrapolates to {found.intercept():+.1f} rad at zero frequency, so it may be off by a whole "
            "turn. Check that the field has the same sign in both runs; for a plasma, use --model plasma."
        )
    if np.mean(values["amplitude_lower"][trusted] > 1) > AMPLIFYING_SHARE:
        yield Caution(
            "The sample seems to amplify. Unless it does, the reference and the sample are swapped, or the source or "
            "the detection changed between them."
        )
    if settings.model == "slab":
        if values["delay_upper"] < 0:
            yield Caution("The pulse arrives earlier through the slab than without it. Check which run is which.")
        if unsolved := np.isnan(values["n"][trusted]).sum():
            yield Caution(f"No index gives the transmission at {unsolved} trusted frequencies. Check --thickness-mm.")
    if settings.model == "plasma" and not values["misfit"] < POOR_MISFIT:
        yield Caution(
            "A uniform Drude plasma does not explain the transmission, or too little of it is trusted. The bands of "
            "the density and the collision rate were widened by the misfit, but the model may be wrong."
        )


def _echo(settings: Comparing, echo: Echo | None) -> Summary | None:
    """The thickness that a slab's echo shows, and its strength, where they are not as expected."""
    if not (echo and echo.errors and settings.thickness_mm):
        return None
    thickness, std = settings.thickness_mm * echo.stretch, settings.thickness_mm * echo.stretch_std
    return {"thickness_mm": plain(thickness), "thickness_std_mm": plain(std), "strength": plain(echo.strength)}


def _thickness(settings: Comparing, echo: Echo | None) -> Iterator[str]:
    if not ((seen := _echo(settings, echo)) and (given := settings.thickness_mm)):
        return
    thickness, std = seen["thickness_mm"], seen["thickness_std_mm"]
    if abs(thickness - given) > max(3 * np.hypot(std, settings.thickness_std_mm), THICKNESS_SHARE * given):
        yield Caution(
            f"The echo is that of a slab {thickness:.4g} ± {std:.1g} mm thick, not {given:g} mm. If so, n - 1 and "
            f"kappa are {given / thickness:.3f} times those given here. Measure the sample again where the beam "
            f"crosses it, or compare with --thickness-mm {thickness:.4g}."
        )


def _checked(pair: Pair) -> Iterator[str]:
    if pair.one_calibration:
        yield f"Both are of one {'run' if pair.one_run else 'calibration'}, whose errors are counted once."
    else:
        yield f"The calibrations agree. Tying time to the wavelength moved the sample {1e3 * pair.offset_ps:+.0f} fs."


def _assumed(pair: Pair, settings: Comparing) -> Iterator[str]:
    yield "The THz source and the detection stayed the same, but for the jitter that the reference's shots show."
    if not pair.one_run:
        yield "The timing between the THz pulse and the probe was left alone between the two runs."
    if settings.model:
        yield MODELS[settings.model]
    if settings.thickness_mm and not settings.thickness_std_mm:
        yield "The thickness is exact. Give its doubt as --thickness-std-mm."
    if settings.model == "film" and not settings.substrate_mismatch_um:
        yield "The two substrates are equally thick. Give the doubt as --substrate-mismatch-um."
