"""What each stage's result depends on: settings, input files and the revision of its method."""

from dataclasses import dataclass
from typing import Any

from thzinv_cli.config.locations import split_location
from thzinv_cli.config.settings import Config
from thzinv_cli.config.sources import Values
from thzinv_cli.sources.dependencies import Part

PREPARATIONS = ("calibrate-probe", "build-pca", "select-prior")


@dataclass(frozen=True)
class Stage:
    """A stage writes `file` from the input `parts` and the stage `before` it. It reads these `settings`.

    `revision` numbers its method. Raise it when the same inputs and settings come to give other numbers.
    """

    file: str
    before: str | None
    parts: tuple[Part, ...]
    settings: dict[str, Any]
    revision: int = 1


# The defaults that `prior` had before these revisions of select-prior.
EARLIER_DEFAULTS: dict[int, dict[str, Any]] = {
    3: {"kind": "learned", "sample_shots": 256},
    11: {"level_from_scan": False},
}
STAGES = {
    "calibrate-probe": Stage(
        "calibration.h5",
        None,
        ("probe", "calibration"),
        {
            "data": True,
            "calibration": True,
            "spectrometer": {"resolution_nm", "saturation"},
            "probe": {"max_references", "averaged", "noise", "jitter"},
        },
        revision=12,
    ),
    "build-pca": Stage(
        "pca.h5",
        "calibrate-probe",
        (),
        {"probe": {"representation", "explained_variance", "max_references"}},
        revision=3,
    ),
    "select-prior": Stage(
        "prior.h5",
        "build-pca",
        ("shots",),
        {"prior": True, "seed": True, "preset": True, "probe": {"interleaved"}, "spectrometer": {"pointing_px"}},
        revision=16,
    ),
    "invert": Stage("reconstruction.h5", "select-prior", (), {"inversion": True, "crystal": True}, revision=3),
    "report": Stage("summary.json", "invert", ("validation",), {"validation": True, "inversion": True}),
}


def earlier_defaults(revision: int) -> dict[str, Any]:
    """Those of `prior` that have changed since this `revision` of select-prior."""
    return {name: value for until, each in EARLIER_DEFAULTS.items() if revision < until for name, value in each.items()}


def settings_of(config: Config, stage: str, revision: int) -> dict[str, Any]:
    """Those that the stage itself reads, without the defaults and without the names of files."""
    ignored: dict[str, Any] = {"data": {"__all__": {"shots": {"groups"}}}}
    ignored |= {"inversion": {"max_flagged_fraction"}} if stage == "invert" else {}
    settings = config.model_dump(mode="json", include=STAGES[stage].settings, exclude=ignored, exclude_defaults=True)
    if stage == "calibrate-probe" and revision > 1:
        settings["fits_bench"] = config.fits_bench
    if stage == "select-prior" and (earlier := earlier_defaults(revision)):
        # A key leaves out the defaults of its time. A config that does not name a setting is content with either.
        given = config.prior.model_dump(mode="json", include=config.prior.model_fields_set & set(earlier))
        others = {name: value for name, value in settings.pop("prior", {}).items() if name not in earlier}
        changed = others | {name: value for name, value in given.items() if value != earlier[name]}
        settings |= {"prior": changed} if changed else {}
    if stage == "invert" and _groups(config):
        settings["groups"] = [each.model_dump(mode="json", exclude_defaults=True) for each in _groups(config)]
    return _portable(settings)


def parts_of(config: Config, stage: str, revision: int) -> tuple[Part, ...]:
    """The inputs that the stage itself reads."""
    if stage == "invert":
        groups: tuple[Part, ...] = ("groups",) if _groups(config) else ()
        return (*groups, "crystal") if config.crystal else groups
    if stage == "calibrate-probe" and revision > 1 and (_fits_shots(config, revision) or config.probe.averaged):
        return (*STAGES[stage].parts, "shots")
    return STAGES[stage].parts


def _fits_shots(config: Config, revision: int) -> bool:
    """Before revision 12 of calibrate-probe, one channel whose α and phase were exact had nothing to fit."""
    given, modulated = config.calibration, [channel for channel in config.data if channel.gain]
    exact = len(modulated) == 1 and given.table is None and given.alpha_std == 0 and modulated[0].phase_std_deg == 0
    return config.calibrates_from_shots and not (exact and revision < 12)


def _groups(config: Config) -> list[Values]:
    return [channel.shots.groups for channel in config.data if channel.shots.groups]


def _portable(settings: Any) -> Any:
    """Without file names, and without sections that hold only defaults."""
    if isinstance(settings, list):
        return [_portable(item) for item in settings]
    if not isinstance(settings, dict):
        return settings
    return {
        name: split_location(value)[1] if name in ("path", "pulse_ids") and value else _portable(value)
        for name, value in settings.items()
        if value != {}
    }
