"""The pool of threads, and cutting a batch into shares for it.

Numba's own threading layers are not used: one aborts in a forked child, and another when two
threads call it. This pool starts on first use and sleeps between calls. A worker either runs a task
in Python, or spins in a kernel that hands out its own parts (`spinning.py`).

`run` puts one job for each part in a queue, and then goes through the same jobs itself. Each job
has a lock, and whichever thread takes that first runs the part. So the caller waits only for parts
that have begun, and tasks can call `run` themselves without a deadlock. Where no real thread can be
started, as under gevent, the caller simply does all parts.

*Work* is an estimate of processor time. Its unit is one sample passing one MZI in the shear
kernels, which takes about a third of a nanosecond.
"""

import contextlib
import contextvars
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from queue import SimpleQueue
from threading import Lock  # bound now, in case gevent replaces it while workers run
from typing import Any, TypeVar

import numpy as np

from _fastmesh import Array, floats
from _fastmesh.cgroup import cores
from _fastmesh.threads import are_real, chosen, variable
from . import cancellation, spinning

T = TypeVar("T")

THREAD_WORK = 250_000
"""The least work that repays a thread for a task in Python. It is the 0.1 ms that the hand-over
takes.
"""

SPINNING_WORK = 30_000
"""What each spinning worker costs the caller of a kernel, which is about 10 µs."""

_LOOP_CALLS = 4
"""After this many calls in quick succession, the caller is taken to be in a loop."""

_LOOP_GAP_SECONDS = 4e-4
"""The longest time between two such calls. It is about as long as a worker goes on spinning."""


def requested(name: str) -> int:
    """The thread count in another library's environment variable, or 0."""
    if not (text := variable(name.encode())):
        return 0
    first = text.split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def thread_count() -> int:
    """The most threads that a call may use: ours if it is set, or else the least that the cores and
    other libraries' variables allow.
    """
    if count := chosen():
        return count
    most = cores()
    return min(most, requested("NUMBA_NUM_THREADS") or most, requested("OMP_NUM_THREADS") or most)


def shares(samples: int, granule: int, work: int, most: int) -> list[slice]:
    """Cut a batch into near-equal shares, one for each thread that its work repays.

    Args:
        samples: The length of the batch.
        granule: All shares but the last are multiples of this many samples.
        work: That of the whole batch.
        most: A limit on the number of shares, besides `thread_count`.
    """
    if work < 2 * THREAD_WORK or samples <= granule or most <= 1:
        return [slice(0, samples)]
    parts = min(most, -(-samples // granule), work // THREAD_WORK, thread_count())
    return cut(samples, granule, parts)


def cut(samples: int, granule: int, parts: int) -> list[slice]:
    """Exactly so many near-equal shares, which are those that a kernel finds with `share_of`."""
    return [slice(*spinning.share_of(samples, granule, part, parts)) for part in range(parts)]


def spinning_thread_count(work: int, most: int) -> int:
    """How many threads, up to `most`, should share this work from inside a kernel.

    `p` threads take about `work/p + p·SPINNING_WORK`, which is least at
    `p = √(work/SPINNING_WORK)`. Long calls get at least as many as they would for tasks in Python.
    """
    count = min(max(math.isqrt(work // SPINNING_WORK), work // THREAD_WORK), most)
    return min(count, thread_count()) if count > 1 else 1


def total(parts: list[Array]) -> Array:
    """The sum in a fixed order, so that it repeats exactly. The first part is used up."""
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


class _Job:
    """One part of a call. A `Future` would cost several times as much.

    Whoever takes the lock `claim` runs the part, and nobody releases that again. A worker holds
    `running` from before its claim until the result is stored, so the caller waits by taking
    `running`.
    """

    __slots__ = ("claim", "error", "mode", "part", "result", "running", "task", "token")

    def __init__(
        self, task: Callable[[int], Any], part: int, mode: floats.FloatingPointMode, token: Array
    ) -> None:
        self.task = task
        self.part = part
        self.mode = mode
        self.token = token
        self.claim = Lock()
        self.running = Lock()
        self.error: BaseException | None = None

    def run_for_another(self) -> None:
        """Run it on a worker, in the caller's floating-point mode and with the caller's token."""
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


class _Caller(threading.local):
    """What each calling thread keeps between its calls of kernels with spinning workers."""

    def __init__(self) -> None:
        self.slot = spinning.new_slot()
        self.woken = 0
        self.last_call = 0.0
        self.calls_in_loop = 0

    def is_in_loop(self) -> bool:
        """Count this call, and tell whether it is one of a quick succession."""
        now = time.perf_counter()
        is_soon = now - self.last_call < _LOOP_GAP_SECONDS
        self.calls_in_loop = self.calls_in_loop + 1 if is_soon else 0
        self.last_call = now
        return self.calls_in_loop >= _LOOP_CALLS


class _Pool:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.workers = 0
        self.growing = Lock()
        self.caller = _Caller()
        self.jobs_offered = np.zeros(1, np.int64)

    def grow(self, workers: int) -> None:
        """Start threads until there are this many, or one for each core but the caller's."""
        if self.workers < workers and are_real():
            with self.growing, contextlib.suppress(RuntimeError):  # no thread can be started
                while self.workers < min(workers, cores() - 1):
                    threading.Thread(target=self._work, name="fastmesh", daemon=True).start()
                    self.workers += 1

    def offer(self, jobs: list[_Job]) -> None:
        self.grow(len(jobs))
        self.jobs_offered[0] += 1  # spinning workers see this, and come back to the queue
        for job in jobs if self.workers else ():
            self.jobs.put(job.run_for_another)

    def wake(self, workers: int) -> None:
        """Have this many workers spin on the calling thread's slot, counting those that
        still do.
        """
        caller = self.caller
        slot = caller.slot
        slot[spinning.TASK_COMING] = 1
        if (present := caller.woken - slot.item(spinning.DEPARTURES)) >= workers:
            return
        self.grow(workers)
        _compile_spin()
        job = functools.partial(spinning.spin, slot, self.jobs_offered, self.jobs_offered.item(0))
        for _ in range(min(workers, self.workers) - present):
            self.jobs.put(job)
            caller.woken += 1

    def _work(self) -> None:
        while True:
            self.jobs.get()()


@functools.cache
def _compile_spin() -> None:
    """Compile it on the calling thread. A worker might still hold the compiler's lock when the
    caller goes on to fork.
    """
    spinning.spin(spinning.new_slot(), np.zeros(1, np.int64), -1)


def wake(count: int, work: int) -> Array:
    """Get workers for a kernel that is about to run in `count` parts, and give its task slot.

    Little `work` repays waking them only if more calls will soon follow. If none is woken, the
    caller does the same parts alone.
    """
    caller = _pool.caller
    is_needed = count > 1 and count > caller.slot.item(spinning.TEAM)
    if is_needed and (caller.is_in_loop() or work >= 2 * THREAD_WORK):
        _pool.wake(count - 1)
    return caller.slot


@contextlib.contextmanager
def borrowing(team: tuple[int, int, int]) -> Iterator[None]:
    """Let an OpenMP team, as `spinning.TEAM` describes it, stand in for this thread's workers."""
    words = _pool.caller.slot[spinning.TEAM : spinning.TEAM + 3]
    before = words.copy()
    try:
        words[:] = team
        yield
    finally:
        words[:] = before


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
    mode = floats.current()
    token = cancellation.current_token()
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
