"""`thzinv submit`: whatever is still missing, as a chain of SLURM jobs."""

from contextlib import suppress

from thzinv_cli.batch import slurm
from thzinv_cli.batch.plan import Shard
from thzinv_cli.batch.planning import parts_of, plan_of, result_state
from thzinv_cli.batch.slurm import BatchJob
from thzinv_cli.errors import RunError
from thzinv_cli.results.atomic import write_text
from thzinv_cli.results.lock import lock_folder
from thzinv_cli.results.output_file import Summary
from thzinv_cli.results.ownership import make_way
from thzinv_cli.results.stage_keys import PREPARATIONS
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages.pipeline import report_is_current


def submit(workspace: Workspace, *, force: bool = False, dry_run: bool = False) -> Summary:
    """`force` allows stale results to be replaced. Current ones are never made again."""
    settings, record = workspace.config.slurm, workspace.folder / "slurm" / "jobs.txt"
    jobs = _missing(workspace, force)
    listed = [{"name": job.name, "array": list(job.array), "script": job.script(settings)} for job in jobs]
    summary = {"dry_run": dry_run, "jobs": listed, "queued": [], "warnings": []}
    if dry_run or not jobs:
        return summary

    def queued() -> list[str]:
        earlier = record.read_text().split() if record.exists() else []
        return slurm.still_queued(earlier, record.parent)

    # Only other submissions are kept out. The first job may well start, and take the output folder, before the last
    # is accepted.
    with lock_folder(record.parent):
        if waiting := queued():
            return summary | {"jobs": [], "queued": waiting}
        workspace.remember_inputs()
        numbers: list[str] = []
        try:
            for job, entry in zip(jobs, listed, strict=True):
                script = record.with_name(f"{job.name}.sh")
                make_way(script, "page")
                write_text(script, job.script(settings))
                numbers.append(slurm.sbatch(job, script, settings, after=numbers[-1] if numbers else None))
                entry["id"] = numbers[-1].partition(";")[0]
            write_text(record, "\n".join(numbers) + "\n")
        except BaseException:
            if numbers:
                with suppress(RunError):
                    slurm.cancel(numbers)
            raise
    return summary


def _missing(workspace: Workspace, force: bool) -> list[BatchJob]:
    count, plan = workspace.config.slurm.shards, plan_of(workspace, None)
    # Jobs start in another folder, so the output is always named.
    where = [*workspace.arguments(name_output=True), *["--update"] * force]
    jobs, stages = [], []
    for stage in PREPARATIONS:
        workspace.refuse_to_replace(workspace.path(stage), workspace.state(stage), force=force)
        if workspace.state(stage) != "current":
            stages.append([stage, *where])
    if stages:
        jobs.append(BatchJob("prepare", stages))

    state = result_state(workspace, plan)
    workspace.refuse_to_replace(workspace.path("invert"), state, force=force)
    if state == "current":
        return jobs if report_is_current(workspace) else [*jobs, BatchJob("finish", [["report", *where]])]
    if not force:
        parts_of(workspace, plan).claim(force=False)
    states = [result_state(workspace, plan, Shard(index, count)) for index in range(count)]
    for index, each in enumerate(states):
        workspace.refuse_to_replace(workspace.folder / Shard(index, count).file, each, force=force)
    if shards := [index for index, each in enumerate(states) if each != "current"]:
        jobs.append(BatchJob("invert", [["invert", *where]], shards))
    # With all else current, `run` makes only the report, and ends with the run's own exit code.
    finish = [["merge", *where, "--shards", str(count)], ["run", *workspace.arguments(name_output=True)]]
    return [*jobs, BatchJob("finish", finish)]
