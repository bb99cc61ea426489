"""`thzinv merge`: reconstruction.h5 from a complete set of matching shards."""

import re
from contextlib import closing

from thzinv_cli.batch.assemble import assemble, shard_blocks
from thzinv_cli.batch.plan import Plan, Shard
from thzinv_cli.batch.planning import result_state
from thzinv_cli.errors import InputError
from thzinv_cli.results.output_file import Summary, open_output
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
        blocks = (block for shard in shards for block in shard_blocks(job, workspace.folder / shard.file))
        summary = assemble(job, blocks, workspace.path("invert"))
    job.parts.finish()
    return summary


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
