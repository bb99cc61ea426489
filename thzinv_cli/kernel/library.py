"""Finding the compiled kernels that suit this processor."""

import ctypes
import os
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from thzinv_cli.errors import RunError
from thzinv_cli.kernel.build import BUILT, SOURCES, build, file_name, variants


@cache
def library() -> ctypes.CDLL:
    """An installation has them built. A checkout that was never installed, or whose C has changed, builds them now."""
    try:
        if not all((BUILT / file_name(variant)).exists() for variant in variants()):
            if not os.access(BUILT if BUILT.exists() else SOURCES, os.W_OK):
                with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                    return _best(build(Path(folder))[0].parent)
            build(BUILT)
        return _best(BUILT)
    except OSError as error:
        raise RunError(
            f"The compiled part of thzinv in {BUILT} is missing or damaged ({error}). Install thzinv again on this "
            "kind of machine, with `pip install --force-reinstall .` in its clone; that needs no compiler."
        ) from error


def _best(folder: Path) -> ctypes.CDLL:
    baseline = ctypes.CDLL(str(folder / file_name("baseline")))
    return ctypes.CDLL(str(folder / file_name("avx2"))) if baseline.has_avx2() else baseline
