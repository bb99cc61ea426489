"""The plan of an inversion, and the state of its shards, found without loading any solver."""

from thzinv_cli import __version__
from thzinv_cli.batch.parts import Parts
from thzinv_cli.batch.plan import Plan, Shard, select_shots
from thzinv_cli.results.fingerprint import digest
from thzinv_cli.results.workspace import State, Workspace
from thzinv_cli.sources.experiment import open_experiment


def plan_of(workspace: Workspace, shots: str | None) -> Plan:
    with open_experiment(workspace.config) as experiment:
        count = experiment.shot_count
    return Plan.of(select_shots(shots, count), count, workspace.config.inversion)


def parts_of(workspace: Workspace, plan: Plan) -> Parts:
    return Parts(workspace.folder, digest([workspace.key("invert"), plan.selection, __version__]))


def result_state(workspace: Workspace, plan: Plan, shard: Shard | None = None) -> State:
    path = workspace.folder / shard.file if shard else None
    return workspace.state("invert", path=path, selection=plan.selection)
