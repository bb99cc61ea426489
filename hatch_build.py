"""Compiles the kernels while thzinv is installed, or while its wheel is made."""

import runpy
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = "thzinv_cli/kernel"


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        kernel = runpy.run_path(str(Path(self.root, KERNEL, "build.py")))
        if version == "editable":
            kernel["build"](kernel["BUILT"])
            return
        self._scratch = TemporaryDirectory()
        for path in kernel["build"](Path(self._scratch.name)):
            build_data["force_include"][str(path)] = f"{KERNEL}/built/{path.name}"
        # They are loaded with ctypes, so one wheel serves every Python on this kind of machine.
        machine = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{machine}")
