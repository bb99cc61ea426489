"""This job's share of the machine, which on a cluster is far less than the node has."""

import ctypes
import os
import platform
from contextlib import suppress
from pathlib import Path


def default_workers(*, cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """SLURM_CPUS_PER_TASK; else the smaller of the CPU affinity and the cgroup quota."""
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if allocated.isdecimal() and int(allocated) > 0:
        return int(allocated)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min([cores, *_quotas(cgroups, membership)]))


def memory_bytes(*, cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The least of the machine's memory, this process's cgroups' limits and SLURM's; infinite if none is known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    for group in _own_groups(membership):
        for file in (cgroups / group / "memory.max", cgroups / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def keep_freed_memory() -> None:
    """Ask glibc not to hand each block's arrays back to the system, which would then have to fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)


def _own_groups(membership: Path) -> set[Path]:
    """This process's cgroups and their ancestors."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    return groups


def _quotas(cgroups: Path, membership: Path) -> list[int]:
    """The CPU quotas in whole cores, under cgroup v2 or v1."""
    found = []
    for group in _own_groups(membership):
        v1 = cgroups / "cpu" / group
        for files in ([cgroups / group / "cpu.max"], [v1 / "cpu.cfs_quota_us", v1 / "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for file in files for word in file.read_text().split())
                if quota > 0:
                    found.append(quota // period)
    return found
