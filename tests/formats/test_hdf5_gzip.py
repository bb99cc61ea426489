"""The quick reading of gzip chunks gives what the HDF5 library gives, or leaves the reading to it."""

import h5py
import numpy as np
import pytest

from thzinv_cli.errors import InputError
from thzinv_cli.formats.hdf5_dataset import Hdf5Array
from thzinv_cli.formats.hdf5_gzip import GzipChunks

VALUES, WHOLE = np.random.default_rng(0).integers(0, 3000, (210, 4, 500)), (slice(None),) * 3


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w", userblock_size=512) as file:
        yield file


def stored(file, dtype="u2", **options):
    return file.create_dataset(
        "shots", data=VALUES, dtype=dtype, **{"chunks": (16, 4, 256), "compression": 4} | options
    )


def read(file):
    return Hdf5Array(file, "shots", "run.h5::/shots", []).read(WHOLE)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "<u2", ">i2", "<f4", ">f8"])
def test_boxes_are_read_as_the_library_reads_them(file, dtype, shuffle):
    dataset = stored(file, dtype, shuffle=shuffle)
    for index in (WHOLE, np.s_[5:150, :, 3:497], np.s_[16:32, 1:, :256], np.s_[100:900, :, :]):
        found = GzipChunks.of(dataset).read(dataset, index)
        assert found.dtype == dataset.dtype
        np.testing.assert_array_equal(found, dataset[index])


@pytest.mark.parametrize("index", [(), np.s_[3, :, :], np.s_[::2, :, :], np.s_[15:17, :, :], np.s_[7:7, :, :]])
def test_other_selections_are_left_to_the_library(file, index):
    dataset = stored(file)
    assert GzipChunks.of(dataset).read(dataset, index) is None


@pytest.mark.parametrize(
    "options", [{"fletcher32": True}, {"scaleoffset": 0}, {"compression": "lzf"}, {"chunks": (1, 1, 500)}]
)
def test_other_storage_is_left_to_the_library(file, options):
    assert GzipChunks.of(stored(file, **options)) is None
    np.testing.assert_array_equal(read(file), VALUES)


def test_numbers_that_need_converting_are_left_to_the_library(file):
    twelve_bits = h5py.h5t.STD_U16LE.copy()
    twelve_bits.set_precision(12)
    twelve_bits.set_offset(4)
    stored(file, h5py.Datatype(twelve_bits))
    np.testing.assert_array_equal(read(file), VALUES)


def test_unwritten_and_uncompressed_chunks_are_left_to_the_library(file):
    dataset = stored(file, maxshape=(None, 4, 500), fillvalue=7)
    dataset.id.write_direct_chunk((16, 0, 0), np.full((16, 4, 256), 9, "u2").tobytes(), filter_mask=1)
    np.testing.assert_array_equal(GzipChunks.of(dataset).read(dataset, np.s_[32:, :, :]), VALUES[32:])
    assert GzipChunks.of(dataset).read(dataset, WHOLE) is None
    dataset.resize(256, axis=0)
    assert GzipChunks.of(dataset).read(dataset, np.s_[32:, :, :]) is None
    np.testing.assert_array_equal(read(file)[210:], 7)


def test_a_damaged_chunk_is_an_error(file):
    dataset = stored(file)
    chunk = bytearray(dataset.id.read_direct_chunk((32, 0, 0))[1])
    chunk[len(chunk) // 2] ^= 1
    dataset.id.write_direct_chunk((32, 0, 0), bytes(chunk))
    with pytest.raises(InputError, match="run.h5::/shots"):
        read(file)
