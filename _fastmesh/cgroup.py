"""The limits that Linux control groups put on this process: containers, SLURM jobs, systemd.

A process belongs to one group per controller, and every group above that one limits it too.
"""

import contextlib
import functools
import math
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_USUAL_MOUNT = Path("/sys/fs/cgroup")
_QUOTA_SECONDS = 5  # for which a CPU quota is remembered; reading it costs more than a small call


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except (OSError, ValueError):
        return []


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _folders(controller: str) -> Iterator[Path]:
    """The folders of our own group and of those above it, in version 2 and in version 1."""
    groups = [line.split(":", 2) for line in _lines(Path("/proc/self/cgroup"))]
    mounts = [line.split() for line in _lines(Path("/proc/self/mountinfo")) if " - cgroup" in line]
    for name, kind in (("", "cgroup2"), (controller, "cgroup")):
        own = next((g[2] for g in groups if len(g) == 3 and name in g[1].split(",")), "/")
        places = [
            (_unescaped(fields[3]), Path(_unescaped(fields[4])))
            for fields in mounts
            if fields[fields.index("-") + 1] == kind and name in ("", *fields[-1].split(","))
        ]
        # A container may mount only its own branch, which then is the mount's root.
        for root, mount in places or [("/", _USUAL_MOUNT / name)]:
            path = PurePosixPath(own)
            below = path.relative_to(root).parts if path.is_relative_to(root) else ()
            if ".." not in below:
                yield from (mount.joinpath(*below[:depth]) for depth in range(len(below) + 1))


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. "No limit" is written as `max` or −1, and gives none."""
    words = " ".join(_lines(path)).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _room_under_ulimit() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. Only Linux holds a process to both."""
    import psutil

    if psutil.LINUX:
        process = psutil.Process()
        for kind, counted in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), counted)


def free_memory() -> int:
    """Bytes that the machine, our groups and the process's own limits can still give us."""
    import psutil

    free = min([int(psutil.virtual_memory().available), *_room_under_ulimit()])
    for folder in _folders("memory"):
        pairs = (line.split() for line in _lines(folder / "memory.stat"))
        stat = {pair[0]: int(pair[1]) for pair in pairs if len(pair) == 2 and pair[1].isdecimal()}
        # Cached files give way to us. Private and shared memory do not.
        used = sum(stat.get(f"total_{key}", stat.get(key, 0)) for key in ("anon", "rss", "shmem"))
        limits = [stat.get("hierarchical_memory_limit", free + used)]
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
        free = min(free, min(limits) - used)
    return max(free, 0)


@functools.lru_cache(1)
def _quota(process: int, period: float) -> float:
    """Cores' worth of time that our groups allow. The arguments only make the cache expire."""
    quota = math.inf
    for folder in _folders("cpu"):
        first = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for numbers in (_numbers(folder / "cpu.max"), first):
            with contextlib.suppress(ValueError, ZeroDivisionError):
                allowed, out_of = numbers
                quota = min(quota, allowed / out_of)
    return quota


def cores() -> int:
    """The cores that this process may run on, or fewer if it has a quota of CPU time."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _quota(os.getpid(), time.monotonic() // _QUOTA_SECONDS)
    return max(1, math.ceil(min(count or 1, quota)))
