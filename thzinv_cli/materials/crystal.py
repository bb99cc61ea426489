"""How a (110) zincblende crystal turns the incident THz field E into the modulation: ũ(f) = G(f)·Ẽ(f).

With L = f₀²/(f₀² − f² − iγf), the THz index is ñ = √(ε∞ + S·L), and r₄₁ = r_e(1 + C·L). The probe's retardance is

    Γ̃ = (π n³ d / λ) √(1 + 3cos²θ) · r₄₁ · 2/(1 + ñ) · ⟨exp(iω(ñ − n_g)z/c)⟩_z · Ẽ

which for θ = 0 and a thin crystal is 2π n³ r₄₁ d E/λ of the field inside. Time is that at which the probe meets the
slowest waves in the middle of the crystal, so the field lies where its modulation does.
"""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.materials.slab import LIGHT_SPEED_MM_PER_PS


@dataclass(frozen=True)
class Material:
    """docs/crystal.md gives the sources. The probe's index is n² = A + Bλ²/(λ² − C), in µm, within `range_nm`."""

    fast_permittivity: float
    strength: float
    phonon_thz: float
    damping_thz: float
    electronic_pm_per_v: float
    faust_henry: float
    sellmeier: tuple[float, float, float]
    range_nm: tuple[float, float]

    @property
    def thz_index(self) -> float:
        """At low frequencies."""
        return float(np.sqrt(self.fast_permittivity + self.strength))

    @property
    def r41_pm_per_v(self) -> float:
        """At low frequencies."""
        return self.electronic_pm_per_v * (1 + self.faust_henry)

    def probe_indices(self, wavelength_nm: float) -> tuple[float, float]:
        """The phase index and the group index."""
        (constant, strength, pole), square = self.sellmeier, (wavelength_nm / 1000) ** 2
        index = np.sqrt(constant + strength * square / (square - pole))
        return float(index), float(index + strength * pole * square / (index * (square - pole) ** 2))


MATERIALS = {
    "ZnTe": Material(7.4, 2.7, 5.3, 0.09, 4.25, -0.07, (4.27, 3.01, 0.142), (580, 2500)),
    "GaP": Material(9.01, 2.13, 10.98, 0.02, 1.0, -0.53, (2.68, 6.40, 0.0903), (600, 2500)),
}
# The phonon's damping is known to about this factor.
DAMPING_FACTOR = 2.0


@dataclass(frozen=True)
class Response:
    """`values` (F,) are G in 1/(kV/cm). Rows of `errors` (J, F) are independent, and `scale_std` is one of its size."""

    values: np.ndarray
    errors: np.ndarray
    scale_std: float


@dataclass(frozen=True)
class Crystal:
    """`per_radian` is the modulation for each radian of retardance, and `angle_deg` is θ, from the [−110] axis."""

    material: Material
    thickness_mm: float
    wavelength_nm: float
    per_radian: float
    angle_deg: float
    thz_index: float
    group_index: float
    r41_pm_per_v: float

    @property
    def walk_off_ps(self) -> float:
        return abs(self.thz_index - self.group_index) * self.thickness_mm / LIGHT_SPEED_MM_PER_PS

    def at(self, frequency_thz: np.ndarray) -> np.ndarray:
        material, resonance = self.material, self.material.phonon_thz**2
        line = resonance / (resonance - frequency_thz**2 - 1j * material.damping_thz * frequency_thz)
        index = np.sqrt(self.thz_index**2 + material.strength * (line - 1))
        r41 = self.r41_pm_per_v * (1 + material.faust_henry * line) / (1 + material.faust_henry)
        k = 2 * np.pi * frequency_thz * self.thickness_mm / LIGHT_SPEED_MM_PER_PS
        slip = 1j * k * (index - self.group_index) - 1e-12
        matching = np.expm1(slip) / slip * np.exp(-0.5j * k * (self.thz_index - self.group_index))
        turned = np.sqrt(1 + 3 * np.cos(np.radians(self.angle_deg)) ** 2)
        # pm/V · mm/nm · kV/cm is a tenth.
        retardance = 0.1 * np.pi * material.probe_indices(self.wavelength_nm)[0] ** 3 * self.thickness_mm * turned
        return self.per_radian * retardance / self.wavelength_nm * r41 * 2 / (1 + index) * matching

    def response(
        self, frequency_thz: np.ndarray, *, thickness_std: float, index_std: float, r41_std: float
    ) -> Response:
        """`thickness_std` and `r41_std` are relative, and `index_std` is that of the THz index less the group index.

        A dip moves too far for a slope, so each doubt is tried either way, and its curvature is one more error.
        """
        values, damping, errors = self.at(frequency_thz), self.material.damping_thz, []
        for less, more in (
            [replace(self, thickness_mm=self.thickness_mm * np.exp(way * thickness_std)) for way in (-1, 1)],
            [replace(self, thz_index=self.thz_index + way * index_std) for way in (-1, 1)],
            [
                replace(self, material=replace(self.material, damping_thz=damping * DAMPING_FACTOR**way))
                for way in (-1, 1)
            ],
        ):
            low, high = less.at(frequency_thz), more.at(frequency_thz)
            errors += [(high - low) / 2, (high + low - 2 * values) / np.sqrt(2)]
        return Response(values, np.array(errors), r41_std)


def modulation_per_radian(geometry: str, bias_deg: float | None) -> float:
    """Of a channel with gain 1. An analyser passes the field sin((Γ₀ + Γ)/2), where Γ₀ is the static retardance."""
    if geometry == "near-crossed":
        assert bias_deg is not None
        return float(0.5 / np.tan(np.radians(bias_deg) / 2))
    return {"balanced": 0.5, "phase": 0.5, "deos": 0.5**0.5}[geometry]
