"""Timing several workloads fairly on a noisy machine."""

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
