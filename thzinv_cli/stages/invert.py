"""`thzinv invert`: every shot's waveform, in blocks that survive an interruption."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing

from thzinv_cli.batch.assemble import assemble
from thzinv_cli.batch.job import Job
from thzinv_cli.batch.parts import Columns
from thzinv_cli.batch.plan import Plan, Shard
from thzinv_cli.batch.planning import parts_of
from thzinv_cli.batch.resources import default_workers, keep_freed_memory, memory_bytes
from thzinv_cli.batch.workers import in_workers
from thzinv_cli.checks.settings import check_mala
from thzinv_cli.results.output_file import Summary
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages.options import Options, progress_bar

log = logging.getLogger("thzinv")


def make_job(workspace: Workspace, plan: Plan) -> Job:
    return Job(workspace.provenance("invert"), workspace.folder, plan, parts_of(workspace, plan))


def run(workspace: Workspace, plan: Plan, options: Options, shard: Shard | None = None) -> Summary:
    job, blocks = make_job(workspace, plan), plan.blocks(shard)
    job.parts.claim(force=options.may_replace)
    if options.force:
        job.parts.discard(blocks)
    missing = [block for block in blocks if not job.parts.path(block).exists()]
    if len(missing) < len(blocks):
        log.info("invert: carrying on; %d of %d blocks are already done", len(blocks) - len(missing), len(blocks))
    workers = min(options.workers or default_workers(), len(missing))
    keep_freed_memory()
    # Built here, the problem is shared by forked workers.
    check_mala(job.config, len(job.problem.instrument.time_ps), memory_bytes(), workers=max(workers, 1))

    with ExitStack() as stack:
        stack.enter_context(closing(job))
        finished = stack.enter_context(in_workers(job, missing, workers)) if workers > 1 else None
        advance = stack.enter_context(progress_bar(len(plan.rows_of(blocks)), show=options.progress))

        def stream() -> Iterator[Columns]:
            awaited = set(missing)
            for block in blocks:
                if finished is not None and block in awaited:
                    next(finished)
                columns = job.parts.load(block, verify=block not in awaited) or job(block)
                advance(len(columns["shot"]))
                yield columns

        summary = assemble(job, stream(), workspace.folder / shard.file if shard else workspace.path("invert"), shard)
    if shard:
        job.parts.discard(blocks)
    else:
        job.parts.finish()
    return summary
