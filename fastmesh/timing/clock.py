"""Timing several workloads fairly on a noisy machine. It imports nothing else of ours."""

import contextlib
import os
import statistics
import time
from collections.abc import Callable, Mapping

_SETTLE = 0.15  # BLAS and OpenMP threads spin for a while after their work


def compare(
    workloads: Mapping[str, Callable[[], object]], rounds: int = 5, seconds: float = 0.15
) -> dict[str, float]:
    """Seconds per call: the workloads take turns, and each keeps its best round's median."""
    best = dict.fromkeys(workloads, float("inf"))
    for workload in workloads.values():
        workload()  # compile, and fill the caches
    for _ in range(rounds):
        for name, workload in workloads.items():
            time.sleep(min(_SETTLE, 2 * seconds))
            times: list[float] = []
            while sum(times) < seconds:
                start = time.perf_counter()
                workload()
                times.append(time.perf_counter() - start)
            best[name] = min(best[name], statistics.median(times))
    return best


def seconds_queued() -> float:
    """Seconds that our threads have waited for a core. Only Linux tells."""
    total = 0
    with contextlib.suppress(OSError, IndexError):
        for thread in os.listdir("/proc/self/task"):
            with open(f"/proc/self/task/{thread}/schedstat") as file:
                total += int(file.read().split()[1])
    return total / 1e9


def one_call(workload: Callable[[], object]) -> tuple[float, float]:
    """Its seconds less any wait for a core, and its seconds on the clock."""
    queued = seconds_queued()
    own = time.thread_time()
    start = time.perf_counter()
    workload()
    clock = time.perf_counter() - start
    own = time.thread_time() - own
    # Two threads can wait at once, but a call takes at least the caller's own work.
    return max(clock - (seconds_queued() - queued), min(own, clock)) or clock, clock
