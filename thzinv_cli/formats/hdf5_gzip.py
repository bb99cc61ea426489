"""Reading gzip-compressed chunks with libdeflate, which takes half the time of the HDF5 library's zlib."""

import math
from dataclasses import dataclass
from itertools import product

import deflate
import h5py
import numpy as np

from thzinv_cli.formats.stored_array import Index

# Smaller chunks cost more in Python than they gain.
SMALLEST_BYTES = 2**14
# A read that uses less of its chunks is better served by the library, which keeps them for the next.
LEAST_USED = 0.6


@dataclass(frozen=True)
class GzipChunks:
    """Of a dataset of this `shape`, in `chunks` whose bytes may have been `shuffled`."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    shuffled: bool

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> "GzipChunks | None":
        """None unless it holds plain numbers, and has no other filter."""
        chunks, dtype = dataset.chunks, dataset.dtype
        if not chunks or dtype.kind not in "iuf" or math.prod(chunks) * dtype.itemsize < SMALLEST_BYTES:
            return None
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
        shuffled = bool(filters) and filters[0][:3:2] == (h5py.h5z.FILTER_SHUFFLE, (dtype.itemsize,))
        plain = dataset.id.get_type().equal(h5py.h5t.py_create(dtype))
        gzip = [code for code, *_ in filters[shuffled:]] == [h5py.h5z.FILTER_DEFLATE]
        return cls(dataset.shape, chunks, dtype, shuffled) if plain and gzip else None

    def read(self, dataset: h5py.Dataset, index: Index) -> np.ndarray | None:
        """None if this is no box of mostly whole chunks, or if any is missing or damaged. The library then decides."""
        box = [range(size)[part] for size, part in zip(self.shape, index, strict=False) if isinstance(part, slice)]
        if not len(box) == len(index) == len(self.shape) or any(not side or side.step != 1 for side in box):
            return None
        starts = [range(side.start // n * n, side.stop, n) for side, n in zip(box, self.chunks, strict=True)]
        if math.prod(map(len, box)) < LEAST_USED * math.prod(map(len, starts)) * math.prod(self.chunks):
            return None
        values = np.empty([len(side) for side in box], self.dtype)
        octets = values.view(np.uint8).reshape(*values.shape, -1)
        for corner in product(*starts):
            if (chunk := self._inflated(dataset, corner)) is None:
                return None
            source, target = zip(*map(_overlap, box, corner, self.chunks), strict=True)
            if self.shuffled:
                for place, plane in enumerate(chunk.reshape(-1, *self.chunks)):
                    octets[(*target, place)] = plane[source]
            else:
                octets[target] = chunk.reshape(*self.chunks, -1)[source]
        return values

    def _inflated(self, dataset: h5py.Dataset, corner: tuple[int, ...]) -> np.ndarray | None:
        size = math.prod(self.chunks) * self.dtype.itemsize
        try:
            skipped_filters, stored = dataset.id.read_direct_chunk(corner)
            chunk = b"" if skipped_filters else deflate.zlib_decompress(stored, size)
        except (deflate.DeflateError, OSError, RuntimeError, ValueError, MemoryError):
            return None
        return np.frombuffer(chunk, np.uint8) if len(chunk) == size else None


def _overlap(side: range, start: int, length: int) -> tuple[slice, slice]:
    """What a chunk shares with one side of the box: within the chunk, and within the box."""
    first, last = max(side.start, start), min(side.stop, start + length)
    return slice(first - start, last - start), slice(first - side.start, last - side.start)
