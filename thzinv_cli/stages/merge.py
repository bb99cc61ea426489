"""`thzinv merge`: reconstruction.h5 from a complete set of matching shards."""

import re
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path

from thzinv_cli.batch.assemble import assemble
from thzinv_cli.batch.plan import Plan, Shard
from thzinv_cli.batch.planning import result_state
from thzinv_cli.errors import InputError
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.results.output_file import Summary, open_output
from thzinv_cli.results.result_reader import per_shot_paths
from thzinv_cli.results.result_writer import RowWriter
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages.invert import make_job

NAMED = 12


def run(workspace: Workspace, plan: Plan, count: int | None) -> Summary:
    count = count or _count_of_shards(workspace)
    shards = [Shard(index, count) for index in range(count)]
    states = {shard: result_state(workspace, plan, shard) for shard in shards}
    missing = [shard for shard in shards if states[shard] == "missing"]
    other = [
        shard for shard in shards if shard not in missing and not (states[shard] == "current" and _is(workspace, shard))
    ]
    if missing or other:
        faults = {"missing": missing, "damaged or made from other inputs, settings or shots": other}
        listed = "; ".join(f"{fault}: {_names(found)}" for fault, found in faults.items() if found)
        first = (missing + other)[0]
        again = workspace.command("invert", "--shard", f"{first.index}/{count}", *["--force"] * (not missing))
        raise InputError(
            f"Cannot merge the shards in {workspace.folder}. They are {listed}. Make each like this: {again}"
        )

    with closing(make_job(workspace, plan)) as job:
        blocks = (block for shard in shards for block in _blocks_of(workspace.folder / shard.file, plan.size))
        summary = assemble(job, partial(_copied, blocks), workspace.path("invert"))
    job.parts.finish()
    return summary


def _blocks_of(path: Path, size: int) -> Iterator[Columns]:
    """A shard's rows, in the blocks in which they were made."""
    with open_output(path) as file:
        datasets = {name: file[name] for name in per_shot_paths(file)}
        for start in range(0, len(datasets.get("shot", ())), size):
            try:
                columns = {name: dataset[start : start + size] for name, dataset in datasets.items()}
            except OSError as error:
                raise InputError(f"{path} is damaged. Invert that shard again with --force.") from error
            yield columns


def _copied(blocks: Iterator[Columns], writer: RowWriter) -> Generator[Columns, None, None]:
    """Each block is written by a second thread, while this one adds it to the means and reads the next."""
    first, start = next(blocks), 0
    result = writer.lay_out(first)
    with ThreadPoolExecutor(1) as thread:
        writing = thread.submit(dict[str, int])
        for columns in chain([first], blocks):
            writing.result()
            writing = thread.submit(result.write, start, columns)
            start += len(columns["shot"])
            yield columns
        writing.result()


def _is(workspace: Workspace, shard: Shard) -> bool:
    """A file may have been renamed or copied."""
    with open_output(workspace.folder / shard.file) as file:
        return list(file.attrs.get("shard", ())) == [shard.index, shard.count]


def _names(shards: list[Shard]) -> str:
    return ", ".join(shard.file for shard in shards[:NAMED]) + f" and {len(shards) - NAMED} more" * (
        len(shards) > NAMED
    )


def _count_of_shards(workspace: Workspace) -> int:
    matches = (
        re.fullmatch(r"shard-(\d+)-of-(\d+)\.h5", path.name) for path in sorted(workspace.folder.glob("shards/*"))
    )
    found = [Shard(int(match[1]), int(match[2])) for match in matches if match]
    if not found:
        raise InputError(
            f"{workspace.folder} has no shards. First run: {workspace.command('invert', '--shard', '0/N')}"
        )
    if len({shard.count for shard in found}) > 1:
        raise InputError(
            f"{workspace.folder} has shards of different splits: {_names(found)}. Choose one split with --shards N."
        )
    return found[0].count
