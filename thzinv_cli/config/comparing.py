"""The options of `thzinv compare`, under the names of its flags."""

from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from thzinv_cli.config.section import Section
from thzinv_cli.errors import InputError


class Comparing(Section):
    model: Literal["slab", "film", "plasma"] | None = None
    thickness_mm: float | None = Field(default=None, ge=1e-8, le=1e4)
    thickness_std_mm: float = Field(default=0.0, ge=0)
    substrate_index: float | None = Field(default=None, ge=1, le=100)
    substrate_mismatch_um: float = Field(default=0.0, ge=0, le=1000)
    reference_group: str | None = None
    sample_group: str | None = None
    each: Literal["shot", "group"] | None = None
    shots: str | None = None
    credible_level: float = Field(default=0.95, ge=0.1, le=0.9999)

    @classmethod
    def of(cls, **given: Any) -> "Comparing":
        """A thickness alone means a slab, and chosen shots mean each of them."""
        given = {name: value for name, value in given.items() if value is not None}
        implied = ({"model": "slab"} if "thickness_mm" in given else {}) | (
            {"each": "shot"} if "shots" in given else {}
        )
        try:
            return cls.model_validate(implied | given)
        except ValidationError as error:
            first = error.errors()[0]
            flags = "".join(f"--{name}: ".replace("_", "-") for name in first["loc"][:1])
            raise InputError(f"{flags}{first['msg'].removeprefix('Value error, ')}.") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model in ("slab", "plasma") and self.thickness_mm is None:
            raise ValueError(f"--model {self.model} needs the length of the path through it, as --thickness-mm")
        if self.thickness_std_mm and self.thickness_std_mm > (self.thickness_mm or 0) / 2:
            raise ValueError("--thickness-std-mm goes with --thickness-mm, and must be under half of it")
        if (self.model == "film") != (self.substrate_index is not None):
            raise ValueError("--model film and --substrate-index go together; a free-standing film has the index 1")
        if self.substrate_mismatch_um and self.model != "film":
            raise ValueError("--substrate-mismatch-um goes with --model film")
        if self.shots is not None and self.each != "shot":
            raise ValueError("--shots goes with --each shot")
        return self
