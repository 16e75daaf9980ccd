"""Several threads on one batch, as a pipeline through the mesh.

The columns are cut into *legs*, which the threads take in turn. A thread crosses its leg from one
edge of the mesh to the other, in slanted chunks, and says after each how far it has come. Where
MZIs join neighbours, a chunk needs only what the leg before did just ahead of it, so the thread of
the next leg follows close behind. Each MZI is computed once, by the arithmetic of a single thread,
and each thread writes its own part of one gradient.

A thread waits only for a leg that a running thread holds. So any number may join, at any time, and
one alone does all.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ..simd.jit import allocating, inline
from .sharing import count_up, nap, publish, published
from .tokens import is_cancelled

FINISHED = 2**40
_APART = 16  # counters, so that no two share a pair of cache lines
_SPINS = 50_000  # some tens of microseconds, in which most chunks end


class Relay(NamedTuple):
    marks: Array
    """The number of legs that are taken, and how far each has come. Empty for one thread."""
    chunk: int
    """Its width in ports."""


def new_relay(legs: int, chunk: int) -> Relay:
    return Relay(np.zeros((legs + 1) * _APART, np.int64), chunk)


ALONE = Relay(np.empty(0, np.int64), 0)


@allocating
def alone() -> Relay:
    """For kernels, to which the array of `ALONE` would be of another, read-only type."""
    return Relay(np.empty(0, np.int64), 0)


@inline
def next_leg(relay: Relay, last: int) -> int:
    """Take one. `last` is the one that this thread had before, or −1."""
    return count_up(relay.marks, 0) if relay.chunk else last + 1


@inline
def wait(relay: Relay, leg: int, mark: int, token: Array) -> bool:
    """Until the leg before this one has come so far. False means that the call is cancelled."""
    spins = 0
    while relay.chunk and leg and published(relay.marks, leg * _APART) < mark:
        spins += 1
        if spins > _SPINS:  # the other thread may need this core
            if is_cancelled(token):
                return False
            nap()
    return not is_cancelled(token)


@inline
def report(relay: Relay, leg: int, mark: int) -> None:
    if relay.chunk:
        publish(relay.marks, (leg + 1) * _APART, mark)
