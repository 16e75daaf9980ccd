"""Timing several workloads fairly on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

_SETTLE = 0.15  # BLAS and OpenMP threads spin for a while after their work


def in_rounds(
    workloads: Mapping[str, Callable[[], object]], rounds: int, seconds: float
) -> dict[str, list[float]]:
    """The median seconds per call in each round. The workloads take turns."""
    medians: dict[str, list[float]] = {name: [] for name in workloads}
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
            medians[name].append(statistics.median(times))
    return medians


def compare(
    workloads: Mapping[str, Callable[[], object]], rounds: int = 5, seconds: float = 0.15
) -> dict[str, float]:
    """Seconds per call, in each workload's best round."""
    return {name: min(times) for name, times in in_rounds(workloads, rounds, seconds).items()}


class Change(NamedTuple):
    """A new time over an old one, and the range in which the true ratio lies."""

    ratio: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        """`"ok"` rules out a slowdown of 10%, and `"slower"` rules out equal speed."""
        if self.low > 1.02 and self.ratio > 1.05:
            return "slower"
        return "ok" if self.high < 1.08 else "cannot tell"

    def __str__(self) -> str:
        return f"{self.ratio - 1:+.0%} ({self.low - 1:+.0%} to {self.high - 1:+.0%})"
