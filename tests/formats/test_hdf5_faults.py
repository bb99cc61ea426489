import errno
import os
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from io_samples import PIXELS, counts, everything, opened, write_config, write_run

from thzinv_cli.config.reader import load_config
from thzinv_cli.errors import InputError
from thzinv_cli.sources.experiment import input_files

WRITER = """
import sys, h5py, numpy
with h5py.File(sys.argv[1], "w", libver="latest") as file:
    file.create_dataset("s", data=numpy.full((7, 40), 3, "u2"), maxshape=(None, 40))
    if sys.argv[2] == "swmr":
        file.swmr_mode = True
    file.flush()
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def run(tmp_path):
    return write_run(tmp_path)


@contextmanager
def being_written(path, mode):
    command = [sys.executable, "-c", WRITER, str(path), mode]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        yield


def test_a_file_held_by_a_writer_is_refused(tmp_path):
    with being_written(tmp_path / "live.h5", "plain"), pytest.raises(InputError, match="open for writing"):
        opened(tmp_path, shots="live.h5::/s")


def test_a_swmr_file_is_read_as_it_stands(tmp_path):
    with being_written(tmp_path / "live.h5", "swmr"), opened(tmp_path, shots="live.h5::/s") as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), np.full((7, PIXELS), 3))
        assert "still being written" in experiment.notes[0]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_mount_without_locks_is_read(tmp_path, monkeypatch, code):
    real = h5py.File.__init__

    def without_locks(self, name, *args, **options):
        if isinstance(name, os.PathLike) and options.get("locking") is not False:
            raise OSError(code, "Unable to synchronously open file (unable to lock file)")
        real(self, name, *args, **options)

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    with opened(tmp_path) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), counts(12, seed=1))


@pytest.mark.parametrize(("keep", "message"), [(0, "is empty"), (20, "truncated"), (5000, "truncated")])
def test_a_truncated_file_is_refused(tmp_path, run, keep, message):
    os.truncate(run, keep)
    with pytest.raises(InputError, match=message):
        opened(tmp_path)


def test_a_file_cut_short_during_the_run_is_not_read_as_zeros(tmp_path, run):
    with opened(tmp_path) as experiment:
        os.truncate(run, 2100)
        with pytest.raises(InputError, match="has shrunk"):
            everything(experiment.channels[0].shots)


def test_a_damaged_chunk_is_an_input_error(tmp_path, run):
    with h5py.File(run, "a") as file:
        dataset = file.create_dataset("z", data=counts(8), chunks=(4, PIXELS), compression="gzip")
        dataset.id.write_direct_chunk((4, 0), b"not deflated")
    with opened(tmp_path, shots="run.h5::/z") as experiment, pytest.raises(InputError, match="Cannot read .*::/z"):
        everything(experiment.channels[0].shots)


def test_a_missing_filter_is_named_on_opening(tmp_path, run):
    with h5py.File(run, "a") as file:
        file.create_dataset("z", (8, PIXELS), "u2", compression=32_999, allow_unknown_filter=True)
    with pytest.raises(InputError, match="HDF5 filter 32999"):
        opened(tmp_path, shots="run.h5::/z")


def test_frames_that_were_never_written(tmp_path, run):
    with h5py.File(run, "a") as file:
        file.create_dataset("none", (8, PIXELS), "u2")
        file.create_dataset("half", (8, PIXELS), "u2", chunks=(2, PIXELS))[:4] = 1
    with pytest.raises(InputError, match="never written"):
        opened(tmp_path, shots="run.h5::/none")
    with opened(tmp_path, shots="run.h5::/half") as experiment:
        assert "never written" in experiment.notes[0]


@pytest.fixture
def parts(tmp_path, run):
    layout = h5py.VirtualLayout((8, PIXELS), "u2")
    for number in (0, 1):
        with h5py.File(tmp_path / f"part{number}.h5", "w") as file:
            file["s"] = counts(8)[4 * number : 4 * number + 4]
        source = h5py.VirtualSource(f"part{number}.h5", "s", (4, PIXELS))
        layout[4 * number : 4 * number + 4] = source[0:4] if number else source
    with h5py.File(run, "a") as file:
        file.create_virtual_dataset("virtual", layout)
        file["linked"] = h5py.ExternalLink("part1.h5", "/s")
    return tmp_path / "part0.h5", tmp_path / "part1.h5"


def test_virtual_sources_and_external_links_are_followed(tmp_path, run, parts):
    channel = {"shots": "run.h5::/virtual", "reference": "run.h5::/linked"}
    with opened(tmp_path, **channel) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), counts(8))
        np.testing.assert_array_equal(everything(experiment.channels[0].reference), counts(8)[4:])
    config = load_config(write_config(tmp_path, **channel))
    assert input_files(config, "shots") == [run, *parts]
    assert input_files(config, "probe") == [run, parts[1]]


@pytest.mark.parametrize(("name", "message"), [("virtual", "source part1.h5 is missing"), ("linked", "is a link to")])
def test_a_missing_source_is_refused(tmp_path, parts, name, message):
    parts[1].unlink()
    with pytest.raises(InputError, match=message):
        opened(tmp_path, shots=f"run.h5::/{name}")


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("held", [{"other": counts(4)}, {"s": counts(3)}])
def test_an_incomplete_virtual_source_is_refused(tmp_path, parts, number, held):
    with h5py.File(parts[number], "w") as file:
        file.update(held)
    with pytest.raises(InputError, match="lacks all or part of"):
        opened(tmp_path, shots="run.h5::/virtual")


def test_tall_frames_are_summed_in_bounded_memory(tmp_path, run):
    with h5py.File(run, "a") as file:
        file.create_dataset("tall", (1000, 1000, PIXELS), "u2", chunks=(10, 1000, PIXELS), fillvalue=2)[0] = 2
    with opened(tmp_path, shots="run.h5::/tall", reference="run.h5::/tall", rows=[0, 999]) as experiment:
        tracemalloc.start()
        spectra = everything(experiment.channels[0].shots)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert np.all(spectra == 2000) and peak < 25e6
