"""`thzinv invert`: every shot's waveform, in blocks that survive an interruption."""

import logging
from collections.abc import Generator
from contextlib import ExitStack, closing
from functools import cache

from thzinv_cli.batch.assemble import assemble
from thzinv_cli.batch.job import Filling, Job
from thzinv_cli.batch.plan import Plan, Shard
from thzinv_cli.batch.planning import parts_of
from thzinv_cli.batch.resources import default_workers, keep_freed_memory, memory_bytes
from thzinv_cli.batch.workers import in_workers
from thzinv_cli.checks.settings import check_mala
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.results.output_file import Summary
from thzinv_cli.results.result_writer import RowWriter
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages.options import Options, progress_bar

log = logging.getLogger("thzinv")


def make_job(workspace: Workspace, plan: Plan) -> Job:
    return Job(workspace.provenance("invert"), workspace.folder, plan, parts_of(workspace, plan))


def run(workspace: Workspace, plan: Plan, options: Options, shard: Shard | None = None) -> Summary:
    job, blocks = make_job(workspace, plan), plan.blocks(shard)
    target = workspace.folder / shard.file if shard else workspace.path("invert")
    job.parts.claim(force=options.may_replace)
    if options.force:
        job.parts.discard(blocks, target)
    missing = [block for block in blocks if not job.parts.path(block).exists()]
    if len(missing) < len(blocks):
        log.info("invert: carrying on; %d of %d blocks are already done", len(blocks) - len(missing), len(blocks))
    workers = min(options.workers or default_workers(), len(missing))
    keep_freed_memory()
    # Built here, the problem is shared by forked workers.
    check_mala(job.config, len(job.problem.instrument.time_ps), memory_bytes(), workers=max(workers, 1))

    def filled(writer: RowWriter) -> Generator[Columns, None, None]:
        if not blocks:
            return
        filling, awaited, earlier = Filling(job, writer.lay_out(job.template()), blocks.start), set(missing), []
        gathered = cache(job.gathers)
        with ExitStack() as stack:
            finished = stack.enter_context(in_workers(filling, missing, workers)) if workers > 1 else None
            advance = stack.enter_context(progress_bar(len(plan.rows_of(blocks)), show=options.progress))
            for block in blocks:
                if block not in awaited:
                    earlier += [block] if (columns := filling.earlier(block)) else []
                else:
                    columns = job.parts.load(next(finished), wanted=gathered) if finished else None
                yield (columns := columns or filling(block))
                advance(len(columns["shot"]))
        # These come last, so that an attempt that is cut short leaves no second copy of them.
        for block in earlier:
            filling.take_over(block)

    with closing(job):
        summary = assemble(job, filled, target, shard, kept_in=job.parts.folder)
    if shard:
        job.parts.discard(blocks, target)
    else:
        job.parts.finish()
    return summary
