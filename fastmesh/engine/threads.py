"""A small pool that runs GIL-free kernels side by side.

Numba's own threading layers are not used: one aborts in a forked child, and another when
two threads call it. This pool starts on first use and sleeps between calls.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

from _fastmesh import Array, floats
from _fastmesh.cgroup import cores
from _fastmesh.threads import chosen

T = TypeVar("T")

THREAD_WORK = 250_000  # what repays waking a thread


def requested(variable: str) -> int:
    """The thread count in another library's environment variable, or 0."""
    text = os.environ.get(variable, "").split(",")[0].strip()
    return int(text) if text.isdecimal() else 0


def thread_count() -> int:
    """The number of parts into which work is split."""
    others = map(requested, ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return chosen() or min(filter(None, (cores(), *others)))


def shares(samples: int, granule: int, work: int, most: int) -> list[slice]:
    """Near-equal shares of a batch, in whole granules, one per thread that the work repays.

    A unit of work is about a third of a nanosecond: one sample's shears in one MZI.
    """
    if work < 2 * THREAD_WORK or samples <= granule or most <= 1:
        return [slice(0, samples)]
    granules = -(-samples // granule)
    parts = min(most, granules, work // THREAD_WORK, thread_count())
    cuts = [min(granule * (granules * part // parts), samples) for part in range(parts + 1)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def total(parts: list[Array]) -> Array:
    """The sum in a fixed order, so that it repeats exactly. The first part is used up."""
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


class _Job:
    """One part of a call. Whoever takes `claim` runs it. A Future costs several times more."""

    __slots__ = ("claim", "error", "mode", "part", "result", "running", "task")

    def __init__(self, task: Callable[[int], Any], part: int, mode: floats.Mode) -> None:
        self.task, self.part, self.mode = task, part, mode
        self.claim, self.running = threading.Lock(), threading.Lock()
        self.error: BaseException | None = None

    def run_for_another(self) -> None:
        """In the caller's floating-point mode, so that it does not matter who runs a part."""
        with self.running:
            if self.claim.acquire(blocking=False):
                try:
                    floats.adopt(self.mode)
                    self.result = self.task(self.part)
                except BaseException as error:
                    self.error = error

    def wait(self) -> Any:
        with self.running:
            if self.error is not None:
                raise self.error
            return self.result


class _Pool:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.workers, self.growing = 0, threading.Lock()

    def grow(self, workers: int) -> None:
        if self.workers < workers:
            with self.growing, contextlib.suppress(RuntimeError):  # no thread can be started
                while self.workers < min(workers, cores() - 1):
                    threading.Thread(target=self._work, name="fastmesh", daemon=True).start()
                    self.workers += 1

    def offer(self, jobs: list[_Job]) -> None:
        self.grow(len(jobs))
        for job in jobs if self.workers else ():
            self.jobs.put(job)

    def _work(self) -> None:
        while True:
            self.jobs.get().run_for_another()


def expect(count: int) -> None:
    """Have so many threads ready, for tasks that each `run` parts of their own."""
    _pool.grow(count - 1)


def run(task: Callable[[int], T], parts: int) -> list[T]:
    """`[task(0), …, task(parts − 1)]`. The caller does whatever no worker has started."""
    if parts == 1:
        return [task(0)]
    mode = floats.current()
    jobs = [_Job(task, part, mode) for part in range(parts)]
    try:
        _pool.offer(jobs[1:])
        own = {job.part: task(job.part) for job in jobs if job.claim.acquire(blocking=False)}
        return [own[job.part] if job.part in own else job.wait() for job in jobs]
    except BaseException:
        # Nothing more starts, and nothing is left running: the arrays may be another library's.
        for job in [job for job in jobs if not job.claim.acquire(blocking=False)]:
            with job.running:
                pass
        raise


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # a child inherits the pool without its threads
    os.register_at_fork(after_in_child=functools.partial(_Pool.__init__, _pool))
