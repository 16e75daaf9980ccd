"""One commit's side of a comparison. It answers each line of JSON with another."""

import contextlib
import json
import os
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import cache
from typing import Any

from .. import workloads


@cache
def _ready(name: str) -> Callable[[], Any]:
    workload = (workloads.GATED | workloads.LARGE)[name]()
    workload()
    return workload


def prepare(name: str) -> str:
    """The reason, if this commit cannot run it."""
    try:
        _ready(name)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


def _queued() -> float:
    """Seconds that our threads have waited for a core. Only Linux tells."""
    total = 0
    with contextlib.suppress(OSError, IndexError):
        for thread in os.listdir("/proc/self/task"):
            with open(f"/proc/self/task/{thread}/schedstat") as file:
                total += int(file.read().split()[1])
    return total / 1e9


def seconds(name: str, turn: int) -> tuple[float, float]:
    """The better of two calls: less any wait for a core, and on the clock.

    A virtual machine's cores differ from moment to moment, so both sides start a turn on one.
    """
    workload, found = _ready(name), []
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[turn % len(cores)]])
        os.sched_setaffinity(0, cores)
    for _ in range(2):
        queued, own, start = _queued(), time.thread_time(), time.perf_counter()
        workload()
        clock, own = time.perf_counter() - start, time.thread_time() - own
        # Two threads can wait at once, but a call takes at least the caller's own work.
        found.append((max(clock - (_queued() - queued), min(own, clock)), clock))
    unhindered, clocks = zip(*found, strict=True)
    return min(unhindered), min(clocks)


def shared(name: str) -> float:
    """The part of a call's work that other threads do."""
    workload, whole, own = _ready(name), time.process_time(), time.thread_time()
    workload()
    return 1 - (time.thread_time() - own) / (time.process_time() - whole)


def allocated(name: str) -> int:
    """The most bytes that one call holds, through Python, NumPy and Numba."""
    workload = workloads.on_one_thread(_ready(name))  # threads overlap differently each time
    workload()
    tracemalloc.start()
    workload()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident() -> int:
    """The peak of this process. `getrusage` would start from that of its parent."""
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return 1024 * int(next(line for line in status if line.startswith("VmHWM")).split()[1])
    from asv_runner.benchmarks._maxrss import get_maxrss

    return int(get_maxrss())


def origin() -> str:
    import fastmesh

    return fastmesh.__file__


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print(json.dumps(globals()[function](*arguments)), file=answers, flush=True)
