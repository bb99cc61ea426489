"""Timing whole processes: today's code, the release a27e2f4, and the floor that reading and writing set."""

import json
import os
import random
import shutil
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import h5py
import numpy as np
import yaml
from common import ROOT

RELEASE = "a27e2f4"
PREPARATIONS = ("calibrate-probe", "build-pca", "select-prior")
# A child inherits its parent's peak memory, so each command is started from a small process that does the measuring.
MEASURE = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(json.dumps([time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024]))
"""
FLOOR = """
import glob, h5py, os, sys
pattern, name, target, size = *sys.argv[1:4], int(sys.argv[4])
for path in glob.glob(pattern):
    with h5py.File(path) as file:
        records = file[name]
        step = max(2**21 * len(records) // records.nbytes, 1) if records.nbytes > 2**21 else len(records)
        step = -(-step // records.chunks[0]) * records.chunks[0] if records.chunks else step
        for start in range(0, len(records), step):
            records[start : start + step]
with open(target, "wb", buffering=0) as file:
    block = os.urandom(2**21)
    for start in range(0, size, len(block)):
        file.write(block[: size - start])
        if start % 2**24 == 0 and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    os.fsync(file.fileno())
"""


def measured(*arguments, code=ROOT):
    """Seconds, and peak MB of its largest process, for a Python process that finds `thzinv_cli` in `code`."""
    os.sync()
    command = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(code)}
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=code, env=environment).stdout)


def process(stage, config, *options, output="results", code=ROOT):
    """The same for a `thzinv` command. Those that make the reconstruction start without one."""
    if stage in ("invert", "merge") and "--shard" not in options:
        (config.parent / output / "reconstruction.h5").unlink(missing_ok=True)
    return measured("-m", "thzinv_cli", stage, config, "-q", "--output", config.parent / output, *options, code=code)


def prepare(config, *options, **where):
    return {stage: process(stage, config, *options, **where) for stage in PREPARATIONS}


def floor(config, pattern="run.h5", name="shots"):
    """A process that only reads the dataset `name` of those files, and writes and syncs as many bytes as the result."""
    target, size = config.parent / "floor.bin", (config.parent / "results/reconstruction.h5").stat().st_size
    try:
        return measured("-c", FLOOR, config.parent / pattern, name, target, size)
    finally:
        target.unlink(missing_ok=True)


def halves(config):
    """How to time two processes that share nothing, and invert half of the shots each: all that two cores can give."""
    with h5py.File(config.with_name("run.h5")) as file:
        middle = len(file["shots"]) // 2
    parts = {"first-half": f":{middle}", "second-half": f"{middle}:"}
    for name in parts:
        leaving = shutil.ignore_patterns("reconstruction.h5", "shards")
        shutil.copytree(config.parent / "results", config.parent / name, ignore=leaving, dirs_exist_ok=True)

    def half(name):
        return process("invert", config, "--workers", 1, "--shots", parts[name], output=name)

    def both():
        os.sync()
        with ThreadPoolExecutor(2) as threads:
            found = np.max(list(threads.map(half, parts)), axis=0)
        for name in parts:
            (config.parent / name / "reconstruction.h5").unlink()
        return found

    return both


def released(config, folder):
    """Prepares the run with the release, which is taken from git into `folder`. Returns how to time its `invert`."""
    if not (code := folder / RELEASE).exists():
        archive = subprocess.run(["git", "archive", RELEASE, "thzinv_cli"], capture_output=True, check=True, cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(code, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", code], check=True)
    settings, where = yaml.safe_load(config.read_text()), {"output": RELEASE, "code": code}
    settings["calibration"].pop("stretcher", None)
    (config := config.with_name(f"{RELEASE}.yaml")).write_text(yaml.safe_dump(settings))
    prepare(config, **where)
    return lambda: process("invert", config, "--workers", 1, **where)


def in_turns(cases, repeats):
    """The median seconds and MB of each of `cases`. They take turns, so that a noisy moment favours none.

    After the first round their order is shuffled, because a process inherits the last one's effect on memory and disk.
    """
    found, rng = {name: [] for name in cases}, random.Random(0)
    for repeat in range(repeats):
        for name in rng.sample(list(cases), len(cases)) if repeat else cases:
            found[name].append(cases[name]())
    return {name: np.median(each, axis=0) for name, each in found.items()}
