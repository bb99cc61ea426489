"""From the `crystal` section to the detection's response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from thzinv_cli.config.crystal import Crystal as Settings
from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.materials.crystal import MATERIALS, Crystal, Response, modulation_per_radian
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.sources.open_files import Files
from thzinv_cli.sources.two_columns import Wanted, read_pair

# Unless it is given, the thickness is in doubt by this share.
USUAL_TOLERANCE = 0.03
# The THz frequencies that a table must reach down to, and may reach up to.
LOWEST_THZ, HIGHEST_THZ = 0.5, 1000.0
TABLE_REACH_PS = 1.0


@dataclass(frozen=True)
class Detection:
    """The `response` at given frequencies smears a pulse by `reach_ps` either way.

    The signal falls short of linear by the share `curvature` times the modulation.
    """

    response: Callable[[np.ndarray], Response]
    reach_ps: float
    curvature: float


def detection_of(config: Config, carrier: float) -> Detection:
    """For a probe whose centre is at the angular frequency `carrier`."""
    settings, wavelength_nm = config.crystal, float(angular_frequency(carrier))
    assert settings is not None
    if settings.material is None:
        return Detection(_tabulated(settings), TABLE_REACH_PS, 0.0)
    assert settings.thickness_mm and settings.geometry
    material, gains = MATERIALS[settings.material], [each.gain for each in config.data if each.gain]
    if not material.range_nm[0] <= wavelength_nm <= material.range_nm[1]:
        raise InputError(
            f"crystal.material in {config.path} is {settings.material}, whose index is known from "
            f"{material.range_nm[0]} to {material.range_nm[1]} nm, but the probe is at {wavelength_nm:.0f} nm. "
            "Give crystal.response instead."
        )
    per_radian = modulation_per_radian(settings.geometry, settings.bias_deg)
    crystal = Crystal(
        material,
        settings.thickness_mm,
        wavelength_nm,
        per_radian / abs(gains[0]),
        settings.angle_deg,
        settings.thz_index or material.thz_index,
        settings.group_index or material.probe_indices(wavelength_nm)[1],
        settings.r41_pm_per_v or material.r41_pm_per_v,
    )
    given = settings.thickness_std_mm
    thickness_std = USUAL_TOLERANCE if given is None else given / settings.thickness_mm
    response = partial(
        crystal.response, thickness_std=thickness_std, index_std=settings.index_std, r41_std=settings.scale_std
    )
    return Detection(response, crystal.walk_off_ps / 2, abs(gains[0]) / (8 * per_radian**2))


def _tabulated(settings: Settings) -> Callable[[np.ndarray], Response]:
    """Constant below the table, and zero above it."""
    table, key = settings.response, "crystal.response"
    assert table is not None
    axis = Wanted(f"{key}.frequency", table.frequency, r"freq|thz|^f(?![a-z])")
    with Files() as files:
        frequency, amplitude = read_pair(
            files, table.path, axis, Wanted(f"{key}.amplitude", table.amplitude, "ampl|resp|magn")
        )
        phase = (
            read_pair(files, table.path, axis, Wanted(f"{key}.phase", table.phase, "phase"))[1] if table.phase else None
        )
    for each in filter(None, (frequency, amplitude, phase)):
        each.require_finite()
    order = np.argsort(frequency.values)
    given = frequency.values[order]
    if not (0 <= given[0] <= LOWEST_THZ < given[-1] <= HIGHEST_THZ and amplitude.values.any()):
        raise InputError(
            f"{frequency.label} runs from {given[0]:g} to {given[-1]:g}. {key} needs frequencies in THz, from "
            f"{LOWEST_THZ} or below to beyond the signal, and the modulation per kV/cm at each."
        )
    sizes, turns = amplitude.values[order], np.unwrap(phase.values[order]) if phase else 0 * given

    def response(frequency_thz: np.ndarray) -> Response:
        turned = np.interp(frequency_thz, np.r_[0, given], np.r_[0, turns])
        values = np.interp(frequency_thz, given, sizes, right=0) * np.exp(1j * turned)
        return Response(values, np.zeros((1, len(values))), settings.scale_std)

    return response
