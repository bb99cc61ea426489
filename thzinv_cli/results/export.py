"""Writers for other programs: CSV and dotTHz."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.results.atomic import atomic_path

DOTTHZ_VERSION = "1.00"
_BLOCK_CELLS = 200_000


@dataclass(frozen=True)
class Measurement:
    """One group of a dotTHz file: named waveforms, each (T,), on `time_ps` (T,)."""

    name: str
    time_ps: np.ndarray
    datasets: Mapping[str, np.ndarray]
    description: str = ""
    metadata: Mapping[str, float | str] = field(default_factory=dict)


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula, whether it splits cells at commas or at semicolons."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", text)


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind in "SUO":
        return [_inert(item.decode(errors="replace") if isinstance(item, bytes) else str(item)) for item in values]
    # NumPy writes the fewest digits that give back the same float32 or float64.
    return (values.astype(np.uint8) if values.dtype.kind == "b" else values).astype(str).tolist()


def write_csv(target: Path, columns: Mapping[str, np.ndarray], comments: Sequence[str] = ()) -> None:
    """Write `# comment` lines, a header and equally long columns, each (n,), as UTF-8."""
    write_csv_parts(target, [columns], comments)


def write_csv_parts(target: Path, parts: Iterable[Mapping[str, np.ndarray]], comments: Sequence[str] = ()) -> None:
    """The same, from `parts` of the table that come one below the other."""
    with atomic_path(target) as scratch, scratch.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for line in (line for comment in comments for line in comment.splitlines() or [""]):
            file.write(re.sub(r"([,;\t])(?=[\s\"]*[=+\-@])", r"\1'", f"# {line}".rstrip()) + "\n")
        writer = csv.writer(file, lineterminator="\n")
        for index, columns in enumerate(parts):
            arrays = [np.asarray(column) for column in columns.values()]
            if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
                raise ValueError("columns must be one-dimensional and equally long")
            if not index:
                writer.writerow(map(_inert, columns))
            step = max(1, _BLOCK_CELLS // len(arrays))
            for start in range(0, len(arrays[0]), step):
                writer.writerows(zip(*(_cells(array[start : start + step]) for array in arrays), strict=True))


def _storable(text: str) -> str:
    return text.replace("\0", "").encode(errors="replace").decode()


def _listed(names: Iterable[str]) -> str:
    """dotTHz separates names with a comma and a space, and has no way to escape a comma."""
    return ", ".join(_storable(name).replace(",", ";") for name in names)


def write_dotthz(target: Path, measurements: Iterable[Measurement]) -> None:
    """Write one root group per measurement, in order. A `/` in a name becomes `_`, and a repeated name is numbered."""
    with atomic_path(target) as scratch, h5py.File(scratch, "w", track_order=True, locking=False) as file:
        uses: dict[str, int] = {}
        for measurement in measurements:
            name = base = _storable(measurement.name).replace("/", "_").strip(". ") or "measurement"
            while name in file:
                uses[base] = uses.get(base, 1) + 1
                name = f"{base} ({uses[base]})"
            group = file.create_group(name)
            group.attrs["thzVer"] = group.attrs["version"] = DOTTHZ_VERSION
            group.attrs["description"] = _storable(measurement.description)
            group.attrs["mode"] = "THz-TDS/Single-shot"
            group.attrs["dsDescription"] = _listed(measurement.datasets)
            for number, values in enumerate(measurement.datasets.values(), 1):
                group[f"ds{number}"] = np.column_stack([measurement.time_ps, values]).astype(np.float64)
            if measurement.metadata:
                group.attrs["mdDescription"] = _listed(measurement.metadata)
            for number, value in enumerate(measurement.metadata.values(), 1):
                group.attrs[f"md{number}"] = _storable(str(value)) if isinstance(value, str) else value
