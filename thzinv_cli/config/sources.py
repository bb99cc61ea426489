"""The part of the config that says where the data are and how they are laid out. No file is opened here."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from thzinv_cli.config.locations import Location
from thzinv_cli.config.section import Section
from thzinv_cli.config.units import DELAY_UNITS, SPECTRAL_UNITS, canonical_unit

MAX_PIXELS = 16_384
MIN_PIXELS = 16
MAX_CHANNELS = 16
ROUTES = ("scan", "table", "alpha", "file")

Axis = Literal["shot", "delay", "row", "pixel"]


def _ordered(span: tuple[int, int]) -> tuple[int, int]:
    if not 0 <= span[0] <= span[1]:
        raise ValueError("must be [first, last], counted from 0, with first no larger than last")
    return span


def _as_ranges(raw: Any) -> Any:
    """One `[low, high]` is short for a list of one."""
    ranges = raw if isinstance(raw, list | tuple) and raw and isinstance(raw[0], list | tuple) else [raw]
    if not all(isinstance(each, list | tuple) and len(each) == 2 for each in ranges):
        raise ValueError("must be [low, high] in nm, or a list of such ranges, as in [[350, 412], [430, 720]]")
    return ranges


def _rising(ranges: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if not all(0 <= low < high for low, high in ranges):
        raise ValueError("must be [low, high] in nm, with low smaller than high")
    return ranges


def _unit_among(known: tuple[str, ...]) -> AfterValidator:
    def check(text: str) -> str:
        unit = canonical_unit(text)
        if unit is None or unit not in known:
            raise ValueError(f"must be one of {', '.join(known)}, not {text!r}")
        return unit

    return AfterValidator(check)


PulseIds = Annotated[
    Literal[False] | Location | None, BeforeValidator(lambda raw: False if str(raw).lower() == "false" else raw)
]
Ranges = Annotated[tuple[tuple[float, float], ...], BeforeValidator(_as_ranges), AfterValidator(_rising)]
Span = Annotated[tuple[int, int], AfterValidator(_ordered)]
SpectralUnit = Annotated[str, _unit_among(SPECTRAL_UNITS)]
DelayUnit = Annotated[str, _unit_among(DELAY_UNITS)]


class Source(Section):
    """Something in a file. The bare string `file.h5::/path` is short for `{path: file.h5::/path}`."""

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, raw: Any) -> Any:
        return {"path": raw} if isinstance(raw, str | Path) else raw


class Values(Source):
    """One value per frame: a dataset, an attribute, or a column of a text file."""

    path: Location
    attribute: str | None = None
    column: str | None = None
    pulse_ids: PulseIds = None


class Spectra(Source):
    """A stack of spectra or camera frames, which of its frames to take, and what was done to them."""

    path: Location
    column: str | None = None
    pulse_ids: PulseIds = None
    axes: tuple[Axis, ...] | None = None
    frames: Span | None = None
    pattern: tuple[bool, ...] | None = None
    flag: Values | None = None
    equals: str | None = None
    dropped: tuple[Annotated[int, Field(ge=0, lt=2**62)], ...] = ()
    summed: int = Field(default=1, ge=1, le=10**9)
    exposure: float = Field(default=1.0, ge=1e-6, le=1e6)
    dark_subtracted: bool = False
    relative: bool = False

    @field_validator("equals", mode="before")
    @classmethod
    def _truth_as_text(cls, raw: Any) -> Any:
        return str(raw).lower() if isinstance(raw, bool) else raw

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        axes = self.axes
        if axes is not None and (axes.count("pixel") != 1 or axes.count("row") > 1 or axes.count("delay") > 1):
            raise ValueError("axes must name pixel once, and row and delay at most once; only shot may repeat")
        if self.pattern is not None and not any(self.pattern):
            raise ValueError("pattern takes no frame; write 1 for each frame to take, as in [1, 0]")
        if (self.flag is None) != (self.equals is None):
            raise ValueError("flag and equals go together: the frames whose flag equals that value are taken")
        if self.column is not None and "::" in self.path:
            raise ValueError("column is for a text file, which has no ::/path")
        if self.dropped and self.pattern is None:
            raise ValueError("dropped says where a pattern skips a step, so it goes with pattern")
        if self.relative and (self.dark_subtracted or self.exposure != 1):
            raise ValueError("relative spectra have no dark and no exposure; remove dark_subtracted and exposure")
        return self

    @property
    def location(self) -> str:
        """With a text file's `column` as the path inside it."""
        return self.path if self.column is None else f"{self.path}::/{self.column}"

    @property
    def is_plain(self) -> bool:
        """Whether the records are counts of single frames, or at least their sums."""
        return self.exposure == 1 and not (self.dark_subtracted or self.relative)

    @property
    def is_selection(self) -> bool:
        """Whether only some of the stored frames are taken."""
        return self.frames is not None or self.pattern is not None or self.flag is not None


class Shots(Spectra):
    """The THz-on spectra, with the user's own labels for them."""

    ids: Values | None = None
    timestamps: Values | None = None
    groups: Values | None = None


class Wavelength(Source):
    """The spectral axis: stored values, a camera file's calibration, or a polynomial in the pixel number."""

    path: Location | None = None
    attribute: str | None = None
    column: str | None = None
    polynomial: Annotated[tuple[float, ...], Field(min_length=2, max_length=10)] | None = None
    first_pixel: int = 0
    units: SpectralUnit | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.path is None) == (self.polynomial is None):
            raise ValueError("give either path or polynomial")
        if self.path is None and (self.attribute or self.column):
            raise ValueError("attribute and column go with path, not with polynomial")
        if self.path is not None and self.first_pixel:
            raise ValueError("first_pixel goes with polynomial, not with path")
        return self


class Timed(Source):
    """How stored numbers become picoseconds. A stage position also needs `passes` and `direction`."""

    units: DelayUnit | None = None
    passes: int | None = Field(default=None, ge=1, le=64)
    direction: int | None = None

    @field_validator("direction")
    @classmethod
    def _is_a_sign(cls, direction: int | None) -> int | None:
        if direction not in (None, 1, -1):
            raise ValueError("must be 1 (a larger value means later) or -1 (a larger value means earlier)")
        return direction


class Delays(Timed):
    """The delay of each step of the scan: stored, listed, or evenly spaced."""

    path: Location | None = None
    attribute: str | None = None
    column: str | None = None
    values: tuple[float, ...] | None = None
    step: float | None = None
    count: int | None = Field(default=None, ge=2, le=100_000)

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        origins = sum(origin is not None for origin in (self.path, self.values, self.step))
        if origins != 1 or (self.step is None) != (self.count is None):
            raise ValueError("give exactly one of: path; values; step with count")
        if self.path is None and (self.attribute or self.column):
            raise ValueError("attribute and column go with path")
        return self


class Table(Timed):
    """Group delay against wavelength. `wavelength` and `delay` name columns, or datasets of an HDF5 group."""

    path: Location
    wavelength: str | None = None
    delay: str | None = None
    wavelength_units: SpectralUnit | None = None


class Waveform(Timed):
    """A field against time. `time` and `field` name columns, or datasets of an HDF5 group."""

    path: Location
    time: str | None = None
    field: str | None = None


class Channel(Section):
    """One spectrometer track. `rows`, `mirrored` and `use_nm` hold for all its spectra, its scan included.

    The first channel's scan is `calibration.scan`. Another's `scan` has the same delays unless it gives its own.
    """

    shots: Shots
    reference: Spectra
    dark: Spectra | None = None
    wavelength: Wavelength
    rows: Span | None = None
    mirrored: bool = False
    gain: float = 1.0
    phase_deg: float = Field(default=0.0, ge=-360, le=360)
    phase_std_deg: float | None = Field(default=None, ge=0, le=90)
    use_nm: Ranges | None = None
    scan: Spectra | None = None
    scan_reference: Spectra | None = None
    scan_delays: Delays | None = None

    @model_validator(mode="after")
    def _scan_is_whole(self) -> Self:
        if self.scan is None and (self.scan_reference or self.scan_delays):
            raise ValueError("scan_reference and scan_delays go with this channel's scan")
        if self.scan is not None and self.gain == 0:
            raise ValueError("a channel with gain 0 sees no THz pulse; remove its scan")
        return self

    @model_validator(mode="after")
    def _convertible(self) -> Self:
        if self.reference.relative:
            raise ValueError("reference must be the probe's own spectrum, so it cannot be relative")
        if self.dark is not None and not self.dark.is_plain:
            raise ValueError("dark must hold the camera's own counts; of the keys for processing it takes only summed")
        return self

    @field_validator("shots", "reference", "dark")
    @classmethod
    def _no_delay_axis(cls, spectra: Spectra | None) -> Spectra | None:
        if spectra is not None and "delay" in (spectra.axes or ()):
            raise ValueError("only a scan has a delay axis; call this axis shot")
        return spectra


def _some_signal(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
    if not 1 <= len(channels) <= MAX_CHANNELS:
        raise ValueError(f"must hold 1 to {MAX_CHANNELS} channels, each with shots, reference and wavelength")
    if not any(channel.gain for channel in channels):
        raise ValueError("every channel has gain 0, so none sees the THz field; give at least one a gain")
    if channels[0].scan is not None:
        raise ValueError("the first channel's scan goes under calibration, as calibration.scan; move it there")
    return channels


Channels = Annotated[
    tuple[Channel, ...],
    BeforeValidator(lambda raw: raw if isinstance(raw, list | tuple) else [raw]),
    AfterValidator(_some_signal),
]


class Calibration(Section):
    """Where the wavelength-to-time map comes from: a delay scan, a table, a known chirp, or an earlier file."""

    scan: Spectra | None = None
    delays: Delays | None = None
    reference: Spectra | None = None
    file: Location | None = None
    table: Table | None = None
    alpha: float | None = None
    alpha_std: float = Field(default=0.0, ge=0)
    tod_ps3: float = 0.0
    fod_ps4: float = 0.0
    center_wavelength_nm: float | None = Field(default=None, ge=100, le=20_000)
    order: int = Field(default=3, ge=1, le=6)
    fit_bench: bool | None = None
    stretcher: Literal["glass", "grating"] | None = None

    def contradicts(self, alpha: float) -> bool:
        """Whether the stretcher cannot give a chirp rate of this sign."""
        return self.stretcher is not None and (alpha > 0) != (self.stretcher == "glass")

    @property
    def route(self) -> str:
        return next(name for name in ROUTES if getattr(self, name) is not None)

    @model_validator(mode="after")
    def _one_route(self) -> Self:
        given = [name for name in ROUTES if getattr(self, name) is not None]
        if len(given) != 1:
            found = f"it has {' and '.join(given)}" if given else "it has none"
            raise ValueError(f"needs exactly one of scan (with delays), table, alpha or file, but {found}")
        if (self.scan is None) != (self.delays is None):
            raise ValueError("scan and delays go together")
        if self.reference is not None and self.scan is None:
            raise ValueError("reference holds the blocked spectra of each step of a scan, so it goes with scan")
        if self.file is not None and "::" in self.file:
            raise ValueError("file names a whole calibration.h5; remove the part from :: on")
        if self.alpha == 0:
            raise ValueError("alpha cannot be 0; it is the chirp rate in ps^-2, positive for glass")
        if self.alpha is not None and self.contradicts(self.alpha):
            raise ValueError(
                f"alpha is positive for glass and negative for a grating, but stretcher is {self.stretcher}"
            )
        for name in ("alpha_std", "tod_ps3", "fod_ps4", "center_wavelength_nm"):
            if self.alpha is None and getattr(self, name):
                raise ValueError(f"{name} goes with alpha; a {given[0]} measures it, so remove it")
        return self


class Validation(Section):
    """Independent measurements that only the report uses."""

    delay_line: Waveform | None = None
