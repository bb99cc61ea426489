"""Settings that can only be judged once the records are known. `check` and the stages refuse them alike."""

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError

TIME_POINT_LIMITS = (24, 2500)
# A shot's draws are held so many times over in double precision, on the way to their quantiles and spectra.
COPIES_OF_DRAWS = 6
SHORTEST_TRACE_STEPS = 4


def check_time_step(config: Config, window_ps: float, *, margin: float = 1.0) -> None:
    """`margin` is the factor by which a rough `window_ps` may be off."""
    step, (fewest, most) = config.prior.time_step_ps, TIME_POINT_LIMITS
    if step is not None and not fewest / margin <= window_ps / step <= most * margin:
        raise InputError(
            f"prior.time_step_ps gives {window_ps / step:.0f} points in the {window_ps:.1f} ps window. "
            f"Choose a step from {window_ps / most:.2g} to {window_ps / fewest:.2g} ps."
        )


def check_mala(config: Config, times: float, memory_bytes: float, *, workers: int = 1) -> None:
    """For waveforms of so many `times`, and `workers` that each sample one shot."""
    settings, mala = config.inversion, config.inversion.mala
    each = 8 * COPIES_OF_DRAWS * times * (settings.method == "mala" or settings.check_with_mala > 0)
    if each * mala.chains * mala.draws * workers > memory_bytes:
        fewer = "fewer --workers, or " * (workers > 1)
        raise InputError(
            f"inversion.mala keeps {mala.chains} chains of {mala.draws} draws, which needs about "
            f"{each * mala.chains * mala.draws * workers / 2**30:.1f} GB, and this job has {memory_bytes / 2**30:.1f}. "
            f"Use {fewer}at most {memory_bytes / (each * mala.chains * workers):.0f} draws and a larger `thin`."
        )


def check_trace(config: Config, time_ps: np.ndarray, field: np.ndarray, step_ps: float) -> None:
    assert config.validation.delay_line is not None
    if not np.ptp(field) > 0 or np.ptp(time_ps) < SHORTEST_TRACE_STEPS * step_ps:
        raise InputError(
            f"{config.validation.delay_line.path} is flat or too short to compare with. "
            "Check validation.delay_line and its units."
        )
