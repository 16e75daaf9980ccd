"""One commit's side of a comparison. It answers each line of JSON with another."""

import json
import os
import runpy
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from .. import workloads

# Read as a file, since the commit under test may not have it, and must not bring its own clock.
_one_call = runpy.run_path(str(Path(__file__).parents[2] / "fastmesh/cli/timing.py"))["one_call"]


@cache
def _ready(name: str) -> Callable[[], Any]:
    workload = (workloads.GATED | workloads.MAP | workloads.LARGE)[name]()
    workload()
    return workload


def prepare(name: str) -> str:
    """The reason, if this commit cannot run it."""
    try:
        _ready(name)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


def seconds(name: str, turn: int, calls: int) -> tuple[float, float]:
    """The best of some calls: less any wait for a core, and on the clock.

    A virtual machine's cores differ from moment to moment, so both sides start a turn on one.
    """
    workload = _ready(name)
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[turn % len(cores)]])
        os.sched_setaffinity(0, cores)
    unhindered, clocks = zip(*(_one_call(workload) for _ in range(calls)), strict=True)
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
