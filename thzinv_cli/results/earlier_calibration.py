"""Using an earlier calibration.h5 for another run, if it is of the same bench."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.optics.probe import Probe
from thzinv_cli.results.calibration_file import EarlierCalibration, read_earlier
from thzinv_cli.results.output_file import NewerFormat
from thzinv_cli.sources.experiment import ChannelData
from thzinv_cli.sources.given_chirp import check_window
from thzinv_cli.sources.sampled_records import coupling

# Axes are the same if they agree to this share of a pixel, which allows for one that was saved with fewer digits.
SAME_AXIS_PIXELS = 0.05


def adopt(config: Config, channels: Sequence[ChannelData], probe: Probe) -> EarlierCalibration:
    """The file that `calibration.file` names. `probe` is this run's, in the first channel."""
    path = Path(str(config.calibration.file))
    try:
        earlier = read_earlier(path, len(channels))
    except NewerFormat:
        raise
    except InputError as error:
        raise InputError(
            f"calibration.file in {config.path} names {path}, which is damaged or is not a calibration. Name the "
            "calibration.h5 in the output folder of the run that has the scan."
        ) from error
    if len(earlier.bench.field) != len(channels):
        raise InputError(
            f"{path} is a calibration of {len(earlier.bench.field)} channel(s), but {config.path} has "
            f"{len(channels)}. List the same channels in the same order, or calibrate again."
        )
    for index, (axis, channel) in enumerate(zip(earlier.axes_nm, channels, strict=False)):
        own = np.sort(channel.wavelength_nm)
        if len(own) != len(axis) or np.any(np.abs(own - axis) > SAME_AXIS_PIXELS * np.gradient(axis)):
            raise InputError(
                f"{path} was made on another wavelength axis: {_describe(axis)}, where channel {index} of "
                f"{config.path} has {_describe(own)}. Record a scan with the spectrometer as it is now."
            )
    for index, (nominal, channel) in enumerate(zip(earlier.couplings, channels, strict=False)):
        if not np.isclose(nominal, coupling(channel)):
            raise InputError(
                f"{path} was made with gain {abs(nominal):g} and phase_deg {np.angle(nominal, deg=True):g} for "
                f"channel {index}, and its corrections count from those. Give the same in {config.path}."
            )
    check_window(config, earlier.bench.dispersion, probe)
    return earlier


def _describe(axis_nm: np.ndarray) -> str:
    return (
        f"{len(axis_nm)} pixels from {axis_nm[0]:.3f} through {axis_nm[len(axis_nm) // 2]:.3f} to {axis_nm[-1]:.3f} nm"
    )
