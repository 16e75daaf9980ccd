"""A wavefront pipeline, in which several threads carry the same samples through one mesh.

The columns are cut into *stages*, which the threads take in order. A thread crosses its stage from
one edge of the mesh to the other, a *chunk* of ports at a time, and reports its progress after
each. Where all MZIs join neighbouring ports, an MZI needs only the ports just around its own in
the columns before it. So the thread of the next stage can start as soon as the first chunk is done,
and follow one chunk behind. In this sketch, the digits are the times at which three threads work:

              stage 0   stage 1   stage 2
    chunk 0      1         2         3
    chunk 1      2         3         4
    chunk 2      3         4         5

Each MZI is computed once, by the same arithmetic as on a single thread, and each thread writes the
entries of one shared gradient that belong to its own columns. The result thus has the bits of one
thread, and takes no more memory.

A stage is taken only by a thread that is running, and waits only for the stage before it. So the
pipeline cannot deadlock, however many threads come and whenever they do, and one alone does all.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ..simd.jit import allocating, inline
from .primitives import fetch_and_increment, load_acquire, sleep_briefly, store_release
from .tokens import is_cancelled

FINISHED = 2**40
"""More progress than any stage waits for. As a chunk's width, it makes each stage one chunk."""

_COUNTER_STRIDE = 16
"""Counters lie 128 bytes apart, because CPUs fetch cache lines in pairs."""

_SPINS_BEFORE_SLEEP = 50_000
"""Some tens of microseconds, in which most chunks end. After that, the thread that is waited for
probably has no core, and may need this one."""


class Pipeline(NamedTuple):
    progress: Array
    """First the number of stages that have been taken, and then how far each stage has come. The
    kernel chooses the unit of that, which must only grow."""
    chunk: int
    """The width of a chunk in ports. 0 means that one thread does all, and keeps no counters."""


def new_pipeline(stages: int, chunk: int) -> Pipeline:
    return Pipeline(np.zeros((stages + 1) * _COUNTER_STRIDE, np.int64), chunk)


NO_PIPELINE = Pipeline(np.empty(0, np.int64), 0)
"""What Python passes to a kernel that runs on one thread."""


@allocating
def no_pipeline() -> Pipeline:
    """The same for one kernel that calls another. Numba would take the constant as read-only, and
    compile the callee a second time for that type."""
    return Pipeline(np.empty(0, np.int64), 0)


@inline
def next_stage(pipeline: Pipeline, last: int) -> int:
    """Take the first stage that no thread has. `last` is this thread's previous one, or −1.

    A number beyond the last stage means that the thread can return.
    """
    return fetch_and_increment(pipeline.progress, 0) if pipeline.chunk else last + 1


@inline
def wait(pipeline: Pipeline, stage: int, needed: int, token: Array) -> bool:
    """Wait until the stage before this one has reported the `needed` progress.

    False means that the call was cancelled, and that the kernel must return.
    """
    spins = 0
    before = stage * _COUNTER_STRIDE
    while pipeline.chunk and stage and load_acquire(pipeline.progress, before) < needed:
        spins += 1
        if spins > _SPINS_BEFORE_SLEEP:
            if is_cancelled(token):
                return False
            sleep_briefly()
    return not is_cancelled(token)


@inline
def report(pipeline: Pipeline, stage: int, progress: int) -> None:
    """Let the next stage see this progress, and with it all the fields written so far."""
    if pipeline.chunk:
        store_release(pipeline.progress, (stage + 1) * _COUNTER_STRIDE, progress)
