"""Virtual and external storage, and mounts on which HDF5's locks are turned off."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from io_samples import PIXELS, counts, opened, write_config, write_run
from support import small, thzinv

from thzinv_cli.config.reader import load_config
from thzinv_cli.sources.dependencies import input_files

WRITER = """
import sys, h5py
with h5py.File(sys.argv[1], "r+", libver="latest") as file:
    if sys.argv[2] == "swmr":
        file.swmr_mode = True
    print(flush=True)
    sys.stdin.read()
"""


@contextmanager
def writing(path, mode):
    with subprocess.Popen(
        [sys.executable, "-c", WRITER, path, mode], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        yield


def make_virtual(folder, shots, **options):
    with h5py.File(folder / "source.h5", "w", libver="latest") as file:
        file.create_dataset("shots", data=shots, **options)
    layout = h5py.VirtualLayout(shots.shape, shots.dtype)
    layout[:] = h5py.VirtualSource("source.h5", "shots", shots.shape)
    with h5py.File(folder / "run.h5", "r+") as file:
        del file["reference"]
        file.create_virtual_dataset("reference", layout)


def test_a_virtual_dataset_over_a_source_that_is_being_written(tmp_path):
    config = small(tmp_path, references=60)
    with h5py.File(tmp_path / "run.h5") as file:
        references = file["reference"][:]
    make_virtual(tmp_path, references, chunks=True, maxshape=(None, None))
    with writing(tmp_path / "source.h5", "swmr"):
        summary = json.loads(thzinv("check", config, "--json").stdout)
    assert summary["channels"][0]["references"] == 60
    assert any("still being written" in text for text in summary["warnings"])


def test_a_virtual_dataset_gets_a_cache_for_its_sources_chunks(tmp_path):
    write_run(tmp_path)
    make_virtual(tmp_path, np.zeros((300_000, PIXELS), "u2"), chunks=(150_000, PIXELS), compression="gzip")
    with h5py.File(tmp_path / "source.h5") as source:
        place = source["shots"].id.get_chunk_info(0).byte_offset
    with opened(tmp_path) as experiment:
        stack = experiment.channels[0].reference
        stack.read(np.arange(10))
        # Once its chunk is in the cache, a read no longer needs the file's bytes.
        with (tmp_path / "source.h5").open("r+b") as file:
            file.seek(place)
            file.write(bytes(64))
        assert not stack.read(np.arange(10, 20)).any()


def test_external_storage_is_found_where_the_library_finds_it(tmp_path, monkeypatch):
    shots = counts(12)
    shots.tofile(tmp_path / "shots.bin")
    with h5py.File(write_run(tmp_path), "r+") as file:
        del file["shots"]
        file.create_dataset("shots", shots.shape, shots.dtype, external=[("shots.bin", 0, shots.nbytes)])
    monkeypatch.setenv("HDF5_EXTFILE_PREFIX", "${ORIGIN}")
    assert tmp_path / "shots.bin" in input_files(load_config(write_config(tmp_path)), "shots")


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_a_held_file_is_refused_even_with_locking_turned_off(tmp_path, libver):
    with h5py.File(tmp_path / "run.h5", "w", libver=libver) as file:
        file["shots"] = counts(3)
    with writing(tmp_path / "run.h5", "plain"):
        done = thzinv("inspect", tmp_path / "run.h5", code=2, env=os.environ | {"HDF5_USE_FILE_LOCKING": "FALSE"})
    assert "open for writing" in done.stderr
