"""`thzinv compare`: a sample's transmission against a reference, and what a model makes of it."""

import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
from threadpoolctl import threadpool_limits

from thzinv_cli import __version__
from thzinv_cli.batch.plan import held_shots
from thzinv_cli.config.comparing import Comparing
from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.materials.quantities import Sample, quantities
from thzinv_cli.materials.slab import echo_of
from thzinv_cli.materials.traces import NoCommonWindow, Trace
from thzinv_cli.materials.transmission import Spectrometer, Transmission, frequencies
from thzinv_cli.report import page, sample_figures
from thzinv_cli.report.sample_summary import summarise
from thzinv_cli.report.templates import fill
from thzinv_cli.results import output_file
from thzinv_cli.results.atomic import require_replaceable, write_text
from thzinv_cli.results.compared_runs import Pair, Side
from thzinv_cli.results.comparison_file import FILE, PAGE, Arrays, EachWriter, put_all, read_comparison
from thzinv_cli.results.fingerprint import digest
from thzinv_cli.results.group_differences import require_groups
from thzinv_cli.results.lock import lock_folder
from thzinv_cli.results.output_file import Summary, open_output
from thzinv_cli.results.ownership import make_way
from thzinv_cli.results.waveforms import Waveform
from thzinv_cli.sources.stack import spread_rows
from thzinv_cli.stages.options import Options, progress_bar

SHOWN_ROWS, GROUPS_AT_ONCE = 400, 200
NO_JITTER = Caution(
    "The reference has too few stored shots to show how the source jitters, so the bands do not allow for that. "
    "Record more, and keep modulation in inversion.store."
)


def compare(reference: Path, sample: Path, output: Path | None, settings: Comparing, options: Options) -> Summary:
    pair = Pair.of(Side(reference, settings.reference_group), Side(sample, settings.sample_group))
    if pair.one_run and pair.reference.row == pair.sample.row and not settings.each:
        raise InputError(
            f"{pair.reference.name} would be compared with itself. Name another result, or two of its groups with "
            "--reference-group and --sample-group."
        )
    folder = (output or pair.sample.path.parent / "comparison").absolute()
    inputs = {str(side.path.absolute()): digest(side.identity) for side in (pair.reference, pair.sample)}
    key = digest([pair.reference.identity, pair.sample.identity, settings.model_dump(exclude_defaults=True)])
    _refuse_to_replace(folder / FILE, key, options)
    with threadpool_limits(1):
        comparer = _Comparer(pair, settings)
        found, values = comparer.of_means()
        notes: list[str] = [NO_JITTER] * (comparer.jitter is None)
        summary = summarise(pair, settings, found, values, comparer.sample.echo, notes)
        summary |= {"date": datetime.now().astimezone().isoformat(" ", "seconds"), "package_version": __version__}
        attributes = {"config": settings.model_dump_json(), "seed": 0, "inputs": json.dumps(inputs), "key": key}
        attributes |= {"simulated": summary["simulated"], "verdict": summary["verdict"]["level"]}
        with lock_folder(folder), output_file.create_with(folder / FILE, attributes) as file:
            put_all(file, {"frequency": found.frequency_thz} | values | comparer.waveforms(found))
            output_file.plot_hint(file, "amplitude", "frequency")
            summary["each"] = _put_each(file, comparer, values, options) if settings.each else None
            summary = output_file.put_summary(file, summary)
    _write_page(folder, summary)
    return summary | {"file": str(folder / FILE), "report": str(folder / PAGE)}


def _refuse_to_replace(path: Path, key: str, options: Options) -> None:
    make_way(path, "result")
    require_replaceable(path)
    if path.exists():
        with open_output(path) as file:
            if file.attrs["key"] != key and not options.may_replace:
                raise InputError(
                    f"{path} was made from other results or options. Add --force to replace it, or choose another "
                    "folder with --output."
                )


class _Comparer:
    """Compares waveforms of the sample's run with the reference."""

    def __init__(self, pair: Pair, settings: Comparing):
        self.pair, self.settings, self.jitter = pair, settings, pair.reference.jitter()
        self.reference, self.mean = pair.reference_trace(), pair.sample_trace(pair.sample.mean())
        if not np.any(np.abs(self.reference.values) > 3 * self.reference.std):
            raise InputError(f"{pair.reference.name} shows no THz pulse, so it cannot be the reference.")
        self.spectrometer = Spectrometer(self.reference, self.mean.time_ps, frequencies(self.reference, self.mean))
        self.sample = Sample(**settings.model_dump(include=set(Sample.__dataclass_fields__)))
        self.placing = pair.reference.placing(pair.reference.row)

    def of_means(self) -> tuple[Transmission, Arrays]:
        """The means also show a slab's echo, which then holds for each shot and group."""
        side, thickness = self.pair.sample, self.sample.thickness_mm
        try:
            found = self._compared(self.mean, side.count, side.placing(side.row))
        except NoCommonWindow as error:
            raise InputError(
                f"{self.pair.reference.name} and {side.name} cannot be compared: {error}. Both pulses must lie well "
                "inside the probe. Move the THz pulse earlier, or stretch the probe further."
            ) from error
        if self.sample.model == "slab" and thickness:
            self.sample = replace(self.sample, echo=echo_of(found, thickness))
        return found, quantities(found, self.sample, self.settings.credible_level)

    def of(self, waveform: Waveform, count: int, placing: tuple[float, float] = (0.0, 0.0)) -> Arrays | None:
        try:
            found = self._compared(self.pair.sample_trace(waveform), count, placing)
        except NoCommonWindow:
            return None
        return quantities(found, self.sample, self.settings.credible_level)

    def waveforms(self, found: Transmission) -> Arrays:
        sides = {"reference": (self.reference, found.window), "sample": (self.mean, found.window.later(found.lag_ps))}
        return {
            f"waveforms/{name}/{part}": values[trace.trusted]
            for name, (trace, window) in sides.items()
            for part, values in (
                ("time", trace.time_ps),
                ("modulation", trace.values),
                ("modulation_std", trace.std),
                ("window", window.at(trace.time_ps)),
            )
        }

    def _compared(self, trace: Trace, count: int, placing: tuple[float, float]) -> Transmission:
        """Of the mean of `count` shots. Their timing jitter is no property of the sample, so its blur is taken out."""
        jitter = self.reference.own[:0] if self.jitter is None else self.jitter
        chance = jitter * np.sqrt(1 / self.pair.reference.count + 1 / count)
        found = self.spectrometer(trace, chance, timing_std_ps=self.pair.offset_std_ps)
        omega = 2 * np.pi * found.frequency_thz
        sharper = np.clip((placing[1] ** 2 - self.placing[1] ** 2) * omega**2 / 2, -10, 10)
        return replace(found, log=found.log + sharper + 1j * omega * (placing[0] - self.placing[0]))


def _put_each(file: h5py.File, comparer: _Comparer, like: Arrays, options: Options) -> Summary:
    side, settings = comparer.pair.sample, comparer.settings
    if settings.each == "group":
        require_groups(side.result.groups)
        labels, blocks = side.result.groups["value"], _each_group(comparer)
    else:
        with open_output(side.path) as source:
            labels = np.intersect1d(held_shots(source, settings.shots or "all"), side.members())
        if not len(labels):
            raise InputError(f"None of --shots {settings.shots} is in {side.name}. Choose others.")
        blocks = _each_shot(comparer, labels)
    put_all(file, {f"each/{settings.each}": labels})
    writer, missing, trusted = EachWriter(file, len(labels), like), 0, 0
    with progress_bar(len(labels), show=options.progress) as advance:
        for rows in blocks:
            writer.append(rows)
            missing += sum(row is None for row in rows)
            trusted += sum(bool(row["trusted"].any()) for row in rows if row)
            advance(len(rows))
    return {"kind": settings.each, "count": len(labels), "not_compared": missing, "trusted": trusted}


def _each_group(comparer: _Comparer) -> Iterator[list[Arrays | None]]:
    """The reference's own group is not compared with itself."""
    pair = comparer.pair
    counts, skipped = pair.sample.result.groups["count"], pair.reference.row if pair.one_run else None
    for start in range(0, len(counts), GROUPS_AT_ONCE):
        yield [
            comparer.of(pair.sample.group(row), counts[row], pair.sample.placing(row))
            if counts[row] and row != skipped
            else None
            for row in range(start, min(start + GROUPS_AT_ONCE, len(counts)))
        ]


def _each_shot(comparer: _Comparer, chosen: np.ndarray) -> Iterator[list[Arrays | None]]:
    side = comparer.pair.sample
    for block in side.shots(chosen):
        try:
            yield [
                None if status else comparer.of(side.waveforms.of_shot(block.shots, row), 1)
                for row, status in enumerate(block.shots["status"])
            ]
        except InputError as error:
            raise InputError(f"{side.path} cannot be compared shot by shot: {error}") from error


def _write_page(folder: Path, summary: Summary) -> None:
    rows = spread_rows(summary["each"]["count"], SHOWN_ROWS) if summary["each"] else slice(None)
    figures = sample_figures.figures(read_comparison(folder / FILE, rows))
    images = {name: page.inline_image(figure) for name, figure in figures}
    make_way(folder / PAGE, "page")
    write_text(folder / PAGE, fill("comparison.html.j2", **summary, images=images))
