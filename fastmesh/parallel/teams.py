"""Running a relay on a team of threads, unless the machine has no cores to spare.

A team is only as quick as its slowest thread, so on a busy machine it can lose to one thread alone.
The result does not depend on its size, so that may follow what the last calls have shown.
"""

import os
import time
from collections.abc import Callable
from typing import Any

from . import cancellation, threads
from .relay import ALONE, FINISHED, new_relay

_WORTH = 1.3  # cores that a team must get
_REST, _LONGEST_REST = 16, 0.2  # after it twice got fewer: times the call's length, and seconds
_HAS_CLOCK = os.name != "nt"  # there, a thread's time moves in ticks that outlast a call


class _Record:
    failed, resting_until = False, 0.0


def run(team: int, legs: int, chunk: int, kernel: Callable[..., None], *given: Any) -> None:
    """Run a kernel whose last two arguments are a relay and a cancellation token."""
    if team == 1:
        return cancellation.call(kernel, *given, ALONE)
    start = time.perf_counter()
    if start < _Record.resting_until or legs == 1:
        return cancellation.call(kernel, *given, new_relay(legs, FINISHED))
    relay = new_relay(legs, chunk)

    def task(_: int) -> float:
        before = time.thread_time()
        cancellation.call(
            kernel, *given, relay
        )  # a thread that fails cancels those that wait for it
        return time.thread_time() - before

    worked, end = sum(threads.run(task, min(team, legs))), time.perf_counter()
    failed = _HAS_CLOCK and worked < _WORTH * (end - start)
    if failed and _Record.failed:
        _Record.resting_until = end + min(_REST * (end - start), _LONGEST_REST)
    _Record.failed = failed
