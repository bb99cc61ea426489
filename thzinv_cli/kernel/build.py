"""Compiling the C files. The installer runs this too, so it needs nothing but the standard library.

The compiler is Zig's, which comes as a wheel and is only needed while installing. Without it, the system's is tried.
"""

import hashlib
import os
import platform
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

SOURCES = Path(__file__).parent
BUILT = SOURCES / "built"
SYSTEM, MACHINE = sys.platform, platform.machine().lower()
FLAGS = ("-O2", "-std=gnu11", "-g0", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", "-Wno-psabi")
# What Zig and other compilers are told. The baseline runs on any processor of its kind.
VARIANTS = {"baseline": (["-mcpu=baseline"], []), "avx2": (["-mcpu=x86_64_v3"], ["-mavx2", "-mfma"])}


def variants() -> list[str]:
    return list(VARIANTS) if MACHINE in ("x86_64", "amd64") else ["baseline"]


def file_name(variant: str) -> str:
    """It names the sources and the kind of machine, so that no other build is ever taken for this one."""
    return f"{SYSTEM}-{MACHINE}-{variant}-{_digest()}.{'dll' if SYSTEM == 'win32' else 'so'}"


@cache
def _digest() -> str:
    digest = hashlib.sha256(repr((FLAGS, VARIANTS)).encode())
    for path in sorted(SOURCES.glob("*.[ch]")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def build(folder: Path) -> list[Path]:
    """All variants, each of which appears whole or not at all. Raises OSError if they cannot be made."""
    folder.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:
        caches = {"ZIG_GLOBAL_CACHE_DIR": scratch, "ZIG_LOCAL_CACHE_DIR": scratch}
        for variant in variants():
            made, (zig, others) = Path(scratch) / file_name(variant), VARIANTS[variant]
            compiler = [sys.executable, "-m", "ziglang", "cc", *zig] if find_spec("ziglang") else ["cc", *others]
            command = [*compiler, *FLAGS, "-shared", "-o", str(made), *map(str, sorted(SOURCES.glob("*.c")))]
            done = subprocess.run(command, capture_output=True, env=os.environ | caches)
            if done.returncode:
                raise OSError(f"the compiler said: {done.stderr.decode(errors='replace').strip()[:2000]}")
            made.replace(folder / made.name)
    return [folder / file_name(variant) for variant in variants()]
