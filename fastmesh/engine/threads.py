"""A small pool that runs GIL-free kernels side by side.

Numba's own threading layers are not used: one aborts in a forked child, and another when
two threads call it. This pool starts on first use and sleeps between calls.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_MOST_THREADS = 1024

TASK_THREADS = ContextVar("TASK_THREADS", default=0)
"""Set inside a task of a study, whose result must not depend on the machine that runs it."""


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(thread_limit() - 1, 1), thread_name_prefix="fastmesh")


def thread_limit() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """The number of parts into which work is split."""
    if fixed := TASK_THREADS.get():
        return fixed
    if ours := os.environ.get("FASTMESH_NUM_THREADS", "").strip():
        if not ours.isdecimal() or not 1 <= int(ours) <= _MOST_THREADS:
            raise ValueError(
                f"FASTMESH_NUM_THREADS must be an integer from 1 to {_MOST_THREADS}, got {ours!r}"
            )
        return int(ours)
    count = thread_limit()
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        theirs = os.environ.get(name, "").split(",")[0].strip()
        if theirs.isdecimal() and int(theirs) > 0:
            count = min(count, int(theirs))
    return count


def run(task: Callable[[int], T], parts: int) -> list[T]:
    """`[task(0), …, task(parts − 1)]`. The caller does whatever no worker has started."""
    if parts == 1:
        return [task(0)]
    futures: dict[int, Future[T]] = {}
    try:
        try:
            for part in range(1, parts):
                futures[part] = _pool.submit(task, part)
        except RuntimeError:  # the interpreter is shutting down, or cannot start a thread
            pass
        done = {p: task(p) for p in range(parts) if p not in futures or futures[p].cancel()}
        return [done[p] if p in done else futures[p].result() for p in range(parts)]
    finally:
        for future in futures.values():
            future.cancel()


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)  # a child inherits the pool without its threads
