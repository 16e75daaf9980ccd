"""A parallel loop inside a kernel, whose parts are taken by spinning workers.

To wake a thread, pass it the GIL and wait for its answer takes about 0.1 ms, which is as long as a
whole pass through a small mesh. Here the workers instead *spin*: they poll a small array, the *task
slot*, from inside the kernel `spin`, and so need neither Python nor the operating system to start
on a task. Each calling thread has a slot of its own.

One call goes through these steps.

1. In Python, `threads.wake` sets `TASK_COMING` in the slot, and sends enough sleeping workers into
   `spin`.
2. The caller's kernel enters `parallel_for`. That writes the task's code and data into the slot,
   and then *publishes* the task by setting the counter `_NEXT` to `1 − parts`.
3. The caller runs part 0. Every thread then claims further parts by adding 1 to `_NEXT`
   atomically. If it read `−k` there, part `k` is its own, and if it read 0 or more, none is left.
4. A thread adds 1 to `_DONE` after each part that it claimed, and the caller returns once all
   `parts − 1` are done.
5. A worker that finds no work for `_POLLS` polls adds 1 to `DEPARTURES` and goes back to sleep.

No lock is needed. A worker reads the task only after it has claimed a part, and the caller cannot
return and post another task until that part is done, so a task is never read half written. The
caller waits only for parts that a running thread has claimed, so a worker that comes late, or never
comes, costs time but cannot hang the call. With no workers, the caller does every part.

Another library's OpenMP threads spin too, on the cores that our workers would need. So a caller can
name that library's *team* in the slot, whose threads then take the parts in place of the workers.
"""

from typing import Any

import numpy as np

from _fastmesh import Array
from ..simd.jit import allocating, also_compiled, inline, kernel
from .primitives import (
    adopt_mode,
    call_address,
    closure,
    fetch_and_increment,
    load_acquire,
    run_closure,
    save_mode,
    sleep_briefly,
    store_release,
    yield_core,
)
from .tokens import is_cancelled

# The words of a task slot, which is an array of int64.
_NEXT = 0
"""Minus the number of the next part to claim. At 0 or above, there is none."""

_CODE = 1
"""The address of the task's machine code."""

_DATA = 2
"""The address of its arguments."""

_DONE = 3
"""How many of the claimed parts have ended."""

_FAILED = 4
"""1 if any of those raised an exception."""

_IN_USE = 5
"""1 while a task is posted. A signal's handler that calls us in the middle of a call finds it so.
"""

_MODE = 6
"""The first of 16 words for the caller's floating-point mode, in which all parts must round."""

TEAM = 24
"""The first of three words: the size of a team or else 0, and the addresses of OpenMP's
`GOMP_parallel_start` and `GOMP_parallel_end`."""

TASK_COMING = 32
"""1 from when Python has counted the workers that are spinning until the task is published."""

DEPARTURES = 33
"""How many workers have ever left `spin`. Python subtracts it from the number that it has woken."""

_POLLS = 500
"""These take some tenths of a millisecond, so the next call of a loop finds the worker awake."""

_POLLS_IF_TASK_COMING = 20_000
"""Python has counted on this worker and will wake no other. So it waits for up to some
milliseconds, which a caller with cold caches can take to reach its kernel."""

_SPINS_BEFORE_SLEEP = 200_000
"""About 0.1 ms. A caller that waits longer may be holding the core that a worker needs."""


def new_slot() -> Array:
    return np.zeros(DEPARTURES + 1, np.int64)


@also_compiled
def share_of(samples: int, granule: int, part: int, parts: int) -> tuple[int, int]:
    """Cut the samples into near-equal `parts`, and give the start and the stop of this `part`.

    All cuts are at multiples of `granule`, such as the number of samples in a vector.
    """
    granules = -(-samples // granule)
    start = granule * (granules * part // parts)
    stop = granule * (granules * (part + 1) // parts)
    return min(start, samples), min(stop, samples)


@inline
def _take_part(slot: Array) -> bool:
    """Claim one part and run it. False means that there was none to claim."""
    if load_acquire(slot, _NEXT) >= 0:  # a plain read keeps idle workers from writing to the line
        return False
    part = -fetch_and_increment(slot, _NEXT)
    if part <= 0:
        return False
    adopt_mode(slot, _MODE)
    if not run_closure(slot[_CODE], slot[_DATA], part):
        slot[_FAILED] = 1
    fetch_and_increment(slot, _DONE)
    return True


@allocating
def _help_out(slot: Array, _: int) -> None:
    """What each thread of a team runs. It belongs to another library, and so keeps its own mode."""
    mode = np.empty(16, np.int64)
    save_mode(mode, 0)
    while _take_part(slot):
        pass
    adopt_mode(mode, 0)


@inline
def _with_workers(slot: Array, task: tuple[int, int], parts: int, token: Array) -> bool:
    """Publish a task, take part in it, and wait for its end. Tell whether any part failed."""
    code, data = task
    slot[_CODE] = code
    slot[_DATA] = data
    slot[_DONE] = 0
    slot[_FAILED] = 0
    slot[_IN_USE] = 1
    save_mode(slot, _MODE)
    store_release(slot, _NEXT, 1 - parts)
    store_release(slot, TASK_COMING, 0)
    has_team = slot[TEAM] >= parts
    if has_team:
        helper, argument = closure(_help_out, slot)
        call_address(slot[TEAM + 1], (helper, argument, slot[TEAM]))

    failed = not run_closure(code, data, 0)
    while _take_part(slot):
        pass
    spins = 0
    while load_acquire(slot, _DONE) < parts - 1:
        spins += 1
        if spins > _SPINS_BEFORE_SLEEP:
            is_cancelled(token)  # only this thread can run Ctrl-C's handler, which ends the others
            sleep_briefly()
    if has_team:
        call_address(slot[TEAM + 2], ())
    slot[_IN_USE] = 0
    return failed or slot[_FAILED] != 0


@inline
def parallel_for(slot: Array, body: Any, given: Any, parts: int, token: Array) -> None:
    """Run `body(given, part)` for each `part` in `range(parts)`, on all threads that watch the
    slot.

    Args:
        slot: The calling thread's task slot, from `threads.wake`.
        body: A compiled helper. It may allocate, and must raise nothing but `MemoryError`.
        given: A tuple of all that `body` needs.
        token: The call's cancellation token.
    """
    task = closure(body, given)
    failed = False
    if parts > 1 and not slot[_IN_USE]:
        failed = _with_workers(slot, task, parts, token)
    else:
        for part in range(parts):
            failed |= not run_closure(task[0], task[1], part)
    if failed:
        raise MemoryError("a thread has no memory for its work arrays; use a smaller batch")


@kernel
def spin(slot: Array, jobs_offered: Array, seen: int) -> None:
    """A worker's loop: take parts from the slot until they stop coming.

    `jobs_offered[0]` counts the times that the pool was given tasks in Python. Once it differs from
    `seen`, the worker is needed there, and leaves as soon as it is idle.
    """
    polls = 0
    while True:
        # The flag is read before the poll. If it is 0 again, the task has been published, so the
        # poll finds it. In the other order a worker could miss the task and then leave at once.
        most = _POLLS_IF_TASK_COMING if load_acquire(slot, TASK_COMING) else _POLLS
        if _take_part(slot):
            polls = 0
        elif polls >= most or load_acquire(jobs_offered, 0) != seen:
            break
        else:
            polls += 1
            yield_core()
    fetch_and_increment(slot, DEPARTURES)


@inline
def add_partial_sums(rows: Array, total: Array, token: Array) -> None:
    """Add the `rows`, one for each part after the first, to the first part's `total`, in order."""
    for part in range(len(rows)):
        if is_cancelled(token):
            return
        for at in range(total.size):
            total[np.uint64(at)] += rows[np.uint64(part), np.uint64(at)]
