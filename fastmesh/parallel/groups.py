"""Running a pipeline on a group of threads, unless the machine has no cores to spare.

A pipeline is only as quick as its slowest thread, so on a busy machine it can lose to one thread
alone. Each call therefore measures how many cores it really got, as its threads' processor time
over the time on the clock. After two poor calls in a row, all pipelines run on one thread for a
while. That may depend on timing, because the result has the same bits on any number of threads.
"""

import os
import time
from collections.abc import Callable
from typing import Any

from . import cancellation, threads
from .pipelines import FINISHED, NO_PIPELINE, new_pipeline

_LEAST_CORES = 1.3
"""A call that got fewer is poor. A pipeline takes up to about this many times the processor time of
one thread, so it has then gained nothing."""

_REST = 16
"""Groups rest for this many times the length of the poor call, so that trying again costs little.
"""

_LONGEST_REST = 0.2
"""In seconds. Cores that come free are thus soon used again."""

_HAS_CLOCK = os.name != "nt"
"""On Windows a thread's processor time moves in ticks that outlast a call, so groups never rest."""


class _History:
    """What the last pipelines of this process have shown."""

    was_poor = False
    resting_until = 0.0


def run(group_size: int, stages: int, chunk: int, kernel: Callable[..., None], *given: Any) -> None:
    """Call `kernel(*given, pipeline, token)` on each of `group_size` threads.

    Args:
        stages: How many the kernel will take in all.
        chunk: The number of ports after which a thread reports its progress.
    """
    if group_size == 1:
        return cancellation.call(kernel, *given, NO_PIPELINE)
    start = time.perf_counter()
    if start < _History.resting_until or stages == 1:
        return cancellation.call(kernel, *given, new_pipeline(stages, FINISHED))
    pipeline = new_pipeline(stages, chunk)

    def task(_: int) -> float:
        before = time.thread_time()
        # If this thread fails, the shared token ends the wait of those behind it.
        cancellation.call(kernel, *given, pipeline)
        return time.thread_time() - before

    processor_time = sum(threads.run(task, min(group_size, stages)))
    end = time.perf_counter()
    is_poor = _HAS_CLOCK and processor_time < _LEAST_CORES * (end - start)
    if is_poor and _History.was_poor:
        _History.resting_until = end + min(_REST * (end - start), _LONGEST_REST)
    _History.was_poor = is_poor
