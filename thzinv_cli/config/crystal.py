"""The `crystal` section: what turns a modulation into a field in kV/cm."""

from typing import Literal, Self

from pydantic import Field, model_validator

from thzinv_cli.config.locations import Location
from thzinv_cli.config.section import Section
from thzinv_cli.config.sources import Source

OF_A_MATERIAL = ("thickness_mm", "geometry", "bias_deg", "thz_index", "group_index", "r41_pm_per_v")


class ResponseTable(Source):
    """Modulation per kV/cm against THz. `frequency`, `amplitude` and `phase` name columns, or datasets of a group."""

    path: Location
    frequency: str | None = None
    amplitude: str | None = None
    phase: str | None = None


class Crystal(Section):
    material: Literal["ZnTe", "GaP"] | None = None
    thickness_mm: float | None = Field(default=None, ge=1e-4, le=20)
    thickness_std_mm: float | None = Field(default=None, ge=0, le=5)
    geometry: Literal["near-crossed", "balanced", "phase", "deos"] | None = None
    bias_deg: float | None = Field(default=None, ge=0.01, le=90)
    angle_deg: float = Field(default=0.0, ge=-360, le=360)
    thz_index: float | None = Field(default=None, ge=2, le=6)
    group_index: float | None = Field(default=None, ge=2, le=6)
    index_std: float = Field(default=0.05, ge=0, le=0.5)
    r41_pm_per_v: float | None = Field(default=None, gt=0, le=100)
    response: ResponseTable | None = None
    scale_std: float = Field(default=0.1, ge=0, le=1)

    @model_validator(mode="after")
    def _one_route(self) -> Self:
        if (self.material is None) == (self.response is None):
            raise ValueError("give either material (ZnTe or GaP) or your own response table")
        if self.response is not None:
            if given := [name for name in OF_A_MATERIAL if getattr(self, name) is not None]:
                raise ValueError(f"the response table holds all of the detection, so remove {', '.join(given)}")
        elif self.thickness_mm is None or self.geometry is None:
            raise ValueError("a material needs thickness_mm, and geometry: near-crossed, balanced, phase or deos")
        elif (self.geometry == "near-crossed") != (self.bias_deg is not None):
            raise ValueError("geometry: near-crossed goes with bias_deg, the static retardance between the polarisers")
        return self
