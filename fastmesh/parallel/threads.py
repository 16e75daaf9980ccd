"""A small pool that runs GIL-free kernels side by side.

Numba's own threading layers are not used: one aborts in a forked child, and another when
two threads call it. This pool starts on first use and sleeps between calls. A worker either runs
a task in Python, or joins the *crew* of a kernel that shares out its own work (`crew.py`).
Where no real thread can be started, as under gevent, the caller does all parts itself.
"""

import contextlib
import contextvars
import functools
import math
import os
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from threading import Lock  # bound now, in case gevent replaces it while workers run
from typing import Any, TypeVar

import numpy as np

from _fastmesh import Array, floats
from _fastmesh.cgroup import cores
from _fastmesh.threads import are_real, chosen, variable
from . import cancellation, crew

T = TypeVar("T")

THREAD_WORK = 250_000  # what repays waking a thread for a task in Python
CREW_WORK = 30_000  # what a helper costs the caller of a kernel, if it is awake
_LOOP_CALLS, _LOOP_GAP = 4, 4e-4
"""So many calls make a loop, if each comes within these seconds of the last."""


def requested(name: str) -> int:
    """The thread count in another library's environment variable, or 0."""
    if not (text := variable(name.encode())):
        return 0
    first = text.split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def thread_count() -> int:
    """The number of parts into which work is split."""
    if count := chosen():
        return count
    most = cores()
    return min(most, requested("NUMBA_NUM_THREADS") or most, requested("OMP_NUM_THREADS") or most)


def shares(samples: int, granule: int, work: int, most: int) -> list[slice]:
    """Near-equal shares of a batch, in whole granules, one per thread that the work repays.

    A unit of work is about a third of a nanosecond: one sample's shears in one MZI.
    """
    if work < 2 * THREAD_WORK or samples <= granule or most <= 1:
        return [slice(0, samples)]
    parts = min(most, -(-samples // granule), work // THREAD_WORK, thread_count())
    return cut(samples, granule, parts)


def cut(samples: int, granule: int, parts: int) -> list[slice]:
    return [slice(*crew.share_of(samples, granule, part, parts)) for part in range(parts)]


def crew_size(work: int, most: int) -> int:
    """`p` threads take about `work/p + p·CREW_WORK`."""
    count = min(max(math.isqrt(work // CREW_WORK), work // THREAD_WORK), most)
    return min(count, thread_count()) if count > 1 else 1


def total(parts: list[Array]) -> Array:
    """The sum in a fixed order, so that it repeats exactly. The first part is used up."""
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


class _Job:
    """One part of a call. Whoever takes `claim` runs it. A Future costs several times more."""

    __slots__ = ("claim", "error", "mode", "part", "result", "running", "task", "token")

    def __init__(
        self, task: Callable[[int], Any], part: int, mode: floats.Mode, token: Array
    ) -> None:
        self.task, self.part, self.mode, self.token = task, part, mode, token
        self.claim, self.running = Lock(), Lock()
        self.error: BaseException | None = None

    def run_for_another(self) -> None:
        """In the caller's floating-point mode, so that it does not matter who runs a part."""
        with self.running:
            if self.claim.acquire(blocking=False):
                try:
                    floats.adopt(self.mode)
                    cancellation.shared_token.set(self.token)
                    self.result = self.task(self.part)
                except BaseException as error:
                    self.error = error
                    cancellation.cancel(self.token)

    def wait(self) -> Any:
        with self.running:
            if self.error is not None:
                raise self.error
            return self.result


class _Crew(threading.local):
    """Each calling thread has its own."""

    def __init__(self) -> None:
        self.board, self.summoned = crew.new_board(), 0
        self.last, self.streak = 0.0, 0

    def is_in_loop(self) -> bool:
        now = time.perf_counter()
        self.last, self.streak = now, (self.streak + 1) * (now - self.last < _LOOP_GAP)
        return self.streak >= _LOOP_CALLS


class _Pool:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.workers, self.growing = 0, Lock()
        self.crew, self.offers = _Crew(), np.zeros(1, np.int64)

    def grow(self, workers: int) -> None:
        if self.workers < workers and are_real():
            with self.growing, contextlib.suppress(RuntimeError):  # no thread can be started
                while self.workers < min(workers, cores() - 1):
                    threading.Thread(target=self._work, name="fastmesh", daemon=True).start()
                    self.workers += 1

    def offer(self, jobs: list[_Job]) -> None:
        self.grow(len(jobs))
        self.offers[0] += 1  # which calls the helpers back
        for job in jobs if self.workers else ():
            self.jobs.put(job.run_for_another)

    def summon(self, helpers: int) -> None:
        own, board = self.crew, self.crew.board
        board[crew.DUE] = 1
        if (present := own.summoned - board.item(crew.LEFT)) >= helpers:
            return
        self.grow(helpers)
        _compile_serve()
        job = functools.partial(crew.serve, board, self.offers, self.offers.item(0))
        for _ in range(min(helpers, self.workers) - present):
            self.jobs.put(job)
            own.summoned += 1

    def _work(self) -> None:
        while True:
            self.jobs.get()()


@functools.cache
def _compile_serve() -> None:
    """On a worker, the compiler's lock could be held while the caller forks."""
    crew.serve(crew.new_board(), np.zeros(1, np.int64), -1)


def summon(count: int, work: int) -> Array:
    """The board for a kernel that is about to run in so many parts.

    Little work repays waking a helper only if more will soon follow. The parts stay the same.
    """
    if count > 1 and (_pool.crew.is_in_loop() or work >= 2 * THREAD_WORK):
        _pool.summon(count - 1)
    return _pool.crew.board


def expect(count: int) -> None:
    """Have so many threads ready, for tasks that each `run` parts of their own."""
    _pool.grow(count - 1)


def run(task: Callable[[int], T], parts: int) -> list[T]:
    """`[task(0), …, task(parts − 1)]`. The caller does whatever no worker has started."""
    if parts == 1:
        return [task(0)]
    # However this ends, the token does not outlast the copy of the context.
    return contextvars.copy_context().run(_run_parts, task, parts)


def _run_parts(task: Callable[[int], T], parts: int) -> list[T]:
    mode, token = floats.current(), cancellation.current_token()
    cancellation.shared_token.set(token)
    jobs = [_Job(task, part, mode, token) for part in range(parts)]
    try:
        _pool.offer(jobs[1:])
        own = {job.part: task(job.part) for job in jobs if job.claim.acquire(blocking=False)}
        return [own[job.part] if job.part in own else job.wait() for job in jobs]
    except BaseException as error:
        # Nothing more starts, and nothing is left running: the arrays may be another library's.
        cancellation.cancel(token)
        for job in [job for job in jobs if not job.claim.acquire(blocking=False)]:
            with job.running:
                pass
        errors = [error, *(job.error for job in jobs if job.error is not None)]
        cause = next((e for e in errors if not isinstance(e, cancellation.Cancelled)), error)
        if cause is not error:
            raise cause from None
        raise


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # a child inherits the pool without its threads
    os.register_at_fork(after_in_child=functools.partial(_Pool.__init__, _pool))
