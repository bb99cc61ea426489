"""What the formats that other libraries read have in common."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from thzinv_cli.decoding import unreadable
from thzinv_cli.errors import InputError
from thzinv_cli.formats.stored_array import Array, Index

# They log what they then raise, or what does not matter here.
for _name in ("tifffile", "nptdms"):
    logging.getLogger(_name).addHandler(logging.NullHandler())


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """A library may raise anything on a file that is cut short."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(path, error) from error
        raise InputError(
            f"Cannot read {path} as {kind}: {error or type(error).__name__}. If it is still being written, wait; "
            "otherwise copy or save it again."
        ) from error


class LoadedArray(Array):
    """One that its format can only give whole. It is loaded when first read."""

    def __init__(self, label: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray]) -> None:
        self.label, self.shape, self.dtype, self._load = label, shape, dtype, load

    @cached_property
    def _values(self) -> np.ndarray:
        return self._load()

    def read(self, index: Index = ()) -> np.ndarray:
        values = np.asarray(self._values[index])
        return values.astype(object) if values.dtype.kind == "U" else values


class PagedArray(Array):
    """One that is read by `pages`, which takes places along the first axis and gives an array for each."""

    def __init__(
        self,
        label: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        pages: Callable[[Sequence[int]], Sequence[np.ndarray]],
        axes: tuple[str, ...] | None = None,
    ) -> None:
        self.label, self.shape, self.dtype, self._pages, self.axes = label, shape, dtype, pages, axes

    def read(self, index: Index = ()) -> np.ndarray:
        first, rest = index[0] if index else slice(None), index[1:]
        if not isinstance(first, slice):
            return np.asarray(self._pages([first])[0][rest])
        return np.array([page[rest] for page in self._pages(range(self.shape[0])[first])], self.dtype)
