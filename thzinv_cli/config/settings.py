"""The validated config. `sources.py` describes where data are; `reader.py` reads the YAML."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from thzinv_cli.config.crystal import Crystal
from thzinv_cli.config.section import Section
from thzinv_cli.config.sources import Calibration, Channels, Validation
from thzinv_cli.inference.priors import PRIORS
from thzinv_cli.inference.solvers import MAP_SOLVERS

Positive = Annotated[float, Field(gt=0)]
Stored = Literal["modulation", "field", "raw", "spectrum"]
OneLine = Annotated[str, Field(pattern=r"^[^\s\"']+$")]

OWN_OPTIONS = {
    *("job-name", "output", "error", "array", "dependency", "chdir", "wrap", "wait", "parsable"),
    *("partition", "account", "time", "cpus-per-task", "mem"),
}
PAPER_PRESET: dict[str, dict[str, Any]] = {
    "probe": {"representation": "temporal"},
    "prior": {"kind": "null-rule", "level_from_scan": False},
    "inversion": {"solver": "joint-bfgs"},
}


class Spectrometer(Section):
    resolution_nm: float = Field(default=0.0, ge=0, le=10)
    pointing_px: float | None = Field(default=None, ge=0, le=100)
    saturation: Positive | None = None


class Probe(Section):
    representation: Literal["spectral", "temporal"] = "spectral"
    explained_variance: float = Field(default=0.9, gt=0, le=1)
    max_references: int = Field(default=1000, ge=8, le=20_000)
    interleaved: bool | None = None
    averaged: bool = False
    noise: float | None = Field(default=None, ge=1e-6, le=1)
    jitter: float = Field(default=0.02, ge=1e-5, le=0.3)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.averaged and (self.noise or self.jitter != Probe.model_fields["jitter"].default):
            raise ValueError("noise and jitter are measured from single references; they go with averaged: true")
        if self.averaged and self.representation == "temporal":
            raise ValueError("the temporal representation needs single references; set representation to spectral")
        return self


class Prior(Section):
    kind: Literal[*PRIORS] = "pooled"  # type: ignore[valid-type]
    length_ps: float | None = Field(default=None, ge=0.005, le=20)
    k_min: Positive = 0.1
    k_max: Positive = 0.2
    sample_shots: int = Field(default=512, ge=1, le=2000)
    allow_drift: bool = True
    tails: bool = True
    level_from_scan: bool = True
    time_step_ps: float | None = Field(default=None, ge=0.002, le=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.k_min >= self.k_max:
            raise ValueError("k_min must be smaller than k_max")
        if self.length_ps is not None and self.kind != "null-rule":
            raise ValueError("length_ps belongs to the null-rule prior; also set prior.kind to null-rule")
        return self


class Mala(Section):
    chains: int = Field(default=16, ge=2, le=256)
    warmup: int = Field(default=600, ge=20, le=1_000_000)
    draws: int = Field(default=500, ge=10, le=20_000)
    thin: int = Field(default=10, ge=1, le=1000)
    keep_draws: bool = False


class Inversion(Section):
    method: Literal["map", "mala", "tikhonov", "tsvd"] = "map"
    solver: Literal[*MAP_SOLVERS] = "batched"  # type: ignore[valid-type]
    credible_level: float = Field(default=0.95, ge=0.1, le=0.9999)
    regularization: Literal["gcv", "l-curve"] | Positive = "gcv"
    check_with_mala: int = Field(default=0, ge=0, le=1000)
    mala: Mala = Mala()
    store: tuple[Stored, ...] = ("modulation", "field", "raw", "spectrum")
    block_shots: int | None = Field(default=None, ge=1, le=4096)
    max_flagged_fraction: float = Field(default=0.1, ge=0, le=1)


def _as_lines(raw: Any) -> Any:
    return raw.splitlines() if isinstance(raw, str) else raw or ()


def _as_options(raw: Any) -> list[str]:
    """A block such as `{qos: long}`, or a list such as `[--qos=long]`."""
    if isinstance(raw, dict):
        raw = [name if value in (None, "true") else f"{name}={value}" for name, value in raw.items()]
    given = re.split(r"\s+(?=--)", raw) if isinstance(raw, str) else raw or ()
    options = ["--" + re.sub(r"^([\w-]+) +", r"\1=", str(each).removeprefix("--")) for each in given]
    for option in options:
        if not (found := re.fullmatch(r"--([a-z][a-z-]+)(=[^\x00-\x1f\"'\\]+)?", option)):
            raise ValueError(
                f"{option[2:]!r} is not a long option of sbatch; write them as in {{qos: long}}, without quotes inside"
            )
        if found[1] in OWN_OPTIONS:
            raise ValueError(f"thzinv sets {found[1]} itself, or has a key for it; remove it here")
    return options


class Slurm(Section):
    partition: OneLine | None = None
    account: OneLine | None = None
    time: str = Field(default="01:00:00", pattern=r"^(\d+-)?\d+(:\d\d){0,2}$")
    cpus: int = Field(default=2, ge=1, le=4096)
    memory: str | None = Field(default=None, pattern=r"^\d+[KMGT]?B?$")
    shards: int = Field(default=4, ge=1, le=10_000)
    options: Annotated[tuple[str, ...], BeforeValidator(_as_options)] = ()
    setup: Annotated[tuple[str, ...], BeforeValidator(_as_lines)] = ()


class Config(Section):
    """One experiment and how to analyse it. Paths in it are absolute once loaded."""

    data: Channels
    calibration: Calibration
    spectrometer: Spectrometer = Spectrometer()
    probe: Probe = Probe()
    prior: Prior = Prior()
    inversion: Inversion = Inversion()
    crystal: Crystal | None = None
    validation: Validation = Validation()
    slurm: Slurm = Slurm()
    preset: Literal["paper"] | None = None
    output: Path | None = None
    seed: int = Field(default=0, ge=0, lt=2**63)
    _path: Path = PrivateAttr(Path("experiment.yaml"))

    @property
    def path(self) -> Path:
        """The file this config was read from."""
        return self._path

    @property
    def fits_bench(self) -> bool:
        """Whether the calibration goes beyond the group delay. The paper's does not."""
        return self.preset != "paper" if self.calibration.fit_bench is None else self.calibration.fit_bench

    @property
    def doubts_tod(self) -> bool:
        """No stretcher is without a third order, so whoever gives none does not know it."""
        return self.fits_bench and self.calibration.tod_ps3 == 0

    @property
    def calibrates_from_shots(self) -> bool:
        """Whether there is anything that no scan measures, and that the shots may."""
        given, modulated = self.calibration, [channel for channel in self.data if channel.gain]
        return self.fits_bench and given.file is None and (len(modulated) > 1 or given.scan is None)

    @model_validator(mode="after")
    def _crystal_has_bands(self) -> Self:
        if self.crystal and self.inversion.method not in ("map", "mala"):
            raise ValueError("crystal needs credible bands; set inversion.method to map or mala, or remove it")
        return self

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, raw: Any) -> Any:
        """A preset only supplies defaults: a key that the user wrote wins."""
        if not isinstance(raw, dict) or raw.get("preset") != "paper":
            return raw
        sections = {name: raw.get(name) or {} for name in PAPER_PRESET}
        return raw | {name: PAPER_PRESET[name] | given for name, given in sections.items() if isinstance(given, dict)}
