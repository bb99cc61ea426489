"""Bayesian waveform recovery for chirped-probe single-shot THz measurements."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from thzinv_cli.stages.api import Comparison, Result, compare, load_comparison, load_result, run

__all__ = ["Comparison", "Result", "compare", "load_comparison", "load_result", "run"]
__version__ = "0.3.0"


def __getattr__(name: str) -> Any:
    """The API is imported on first use, so that `--help` loads no NumPy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from thzinv_cli.stages import api

    return getattr(api, name)
