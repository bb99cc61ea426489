"""The parts of prior.h5 that describe the whole run: the pool, and how the probe wanders."""

import h5py
import numpy as np

from thzinv_cli.inference.priors.pool import Pool, Shared, Variation
from thzinv_cli.inference.probe.following import Follower
from thzinv_cli.inference.probe.wander import Wander
from thzinv_cli.inference.pulse import Pulse
from thzinv_cli.results.output_file import put


def put_pool(file: h5py.File, pool: Pool) -> None:
    group, shared, variation = file.create_group("pool"), pool.shared, pool.variation
    for name, values, units in (
        ("pulse", shared.pulse.values, "1"),
        ("margin", shared.pulse.margin, "1"),
        ("level", shared.level, "1"),
        ("pulse_errors", shared.pulse_errors.astype(np.float32), "1"),
        ("level_errors", shared.level_errors.astype(np.float32), "1"),
        ("by_bench", shared.by_bench.astype(np.float32), "1"),
        ("mean_scale", variation.mean_scale, "1"),
        ("scale_jitter", variation.jitter[0], "1"),
        ("delay_jitter", variation.jitter[1], "ps"),
        ("basis", variation.basis, "1"),
        ("remainder", variation.remainder, "1"),
        ("trend", variation.trend, "1"),
        ("modes", variation.modes, "1"),
        ("noise", variation.noise, "1"),
        ("pointing", pool.pointing_ps, "ps"),
        ("top_band", pool.top_thz, "THz"),
        ("run_shots", pool.count, "1"),
        ("shot", pool.rows, "1"),
        ("scale", pool.placing[:, 0], "1"),
        ("delay", pool.placing[:, 1], "ps"),
    ):
        put(group, name, values, units)


def read_pool(file: h5py.File) -> Pool | None:
    if "pool" not in file:
        return None
    held = {name: dataset[()] for name, dataset in file["pool"].items()}
    pulse = Pulse(held["pulse"], float(np.diff(file["time"][:2])[0]), int(held["margin"]))
    held.setdefault("by_bench", np.zeros((0, len(held["level_errors"]))))
    shared = Shared(
        pulse, held["level"], *(held[name].astype(float) for name in ("pulse_errors", "level_errors", "by_bench"))
    )
    jitter = np.array([held["scale_jitter"], held["delay_jitter"]])
    noise, mean_scale = float(held["noise"]), float(held.get("mean_scale", 1))
    variation = Variation(jitter, held["basis"], held["remainder"], held["trend"], held["modes"], noise, mean_scale)
    placing = np.column_stack([held["scale"], held["delay"]])
    top_thz, count, pointing_ps = float(held["top_band"]), int(held["run_shots"]), float(held.get("pointing", 0))
    return Pool(shared, variation, top_thz, held["shot"], count, placing, pointing_ps)


def put_wander(file: h5py.File, wander: Wander, follower: Follower | None) -> None:
    group = file.create_group("wander")
    put(group, "memories", wander.memories, "records")
    put(group, "slow", wander.slow, "1")
    put(group, "white", wander.white, "1")
    put(group, "chance", wander.chance, "1")
    if follower:
        put(group, "left", follower.left, "1")


def read_wander(file: h5py.File) -> tuple[Wander | None, Follower | None]:
    if "wander" not in file:
        return None, None
    group = file["wander"]
    wander = Wander(group["memories"][:], group["slow"][:], group["white"][:], float(group["chance"][()]))
    return wander, Follower(wander, group["left"][:]) if "left" in group else None
