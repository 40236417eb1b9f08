"""How many threads to use."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def default_workers() -> int:
    """The cores that this process may use, by its affinity and by its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, cpu_quota())))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The tightest cgroup limit, in cores, on this process's group or on any above it."""
    quotas = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            mount = root / "sys/fs/cgroup" / controllers
            quotas += [_quota_in(mount / folder) for folder in (group, *group.parents)]
    return min(quotas)


def _quota_in(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with suppress(OSError, ValueError):
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            return int(quota) / int(period) if int(quota) > 0 else math.inf
    return math.inf
