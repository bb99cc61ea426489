"""The command line. Nothing numerical is imported until a command needs it."""

import atexit
import gc
import io
import os
import signal
import sys


def main() -> None:
    # BLAS starts its threads at import, one per core of the node, whatever this job was allocated.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"
    # Pydantic would search every installed package for plug-ins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Start-up creates many objects and little garbage; collecting as often as by default costs a tenth of its time.
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)
    # Redirected output has a legacy code page on Windows, and under some locales, which may lack a μ or a Greek name.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    from thzinv_cli.cli import compare_command, file_commands, stage_commands  # noqa: F401 (importing them registers them)
    from thzinv_cli.cli.app import app
    from thzinv_cli.cli.console import stop

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    app(prog_name="thzinv")
