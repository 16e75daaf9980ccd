"""A panel as a leg of a relay, whose chunks are runs of strips.

A leg's mark is the number of ports that it is done with, from the edge at which it starts.
"""

from typing import NamedTuple

from ...parallel.relay import Relay
from ...simd.jit import inline
from ..circuit import LAG, PAIRS, Circuit, column_of, entry, listed
from .fold import Program
from .strips import STRIP_MZIS, strips_of
from .tiles import mzis_of


class Cut(NamedTuple):
    """A place between two strips of a panel."""

    strip: int
    mzi: int
    """The first after it, in the order of the sweep."""
    left: int
    """Nothing after it touches a port above this one."""
    reached: int
    """Nothing before it touches this port, or one below."""


@inline
def edge(circuit: Circuit, program: Program, panel: int, bottom: bool) -> Cut:
    first, last = mzis_of(circuit, program, panel)
    if bottom:
        strip = strips_of(circuit, program.panels[panel + 1] - 1)[1]
        return Cut(strip, last, circuit.n, circuit.n)
    return Cut(strips_of(circuit, program.panels[panel])[0], first, 0, 0)


@inline
def next_cut(
    circuit: Circuit, program: Program, panel: int, relay: Relay, cut: Cut, upward: bool
) -> Cut:
    """One chunk further. A single thread takes the panel as one."""
    end = edge(circuit, program, panel, not upward)
    if not relay.chunk:
        return end
    strip = cut.strip + max(relay.chunk // (2 * STRIP_MZIS), 1) * (-1 if upward else 1)
    mzi, left, reached = mzis_of(circuit, program, panel)[0], circuit.n, 0
    for step in range(program.panels[panel], program.panels[panel + 1]):
        size, pairs = column_of(circuit, step)[1], entry(circuit, step, PAIRS)
        before = min(max(strip * STRIP_MZIS - entry(circuit, step, LAG), 0), size)
        mzi += before
        if before:
            reached = max(reached, listed(circuit, pairs + 2 * before - 1) + 1)
        if before < size:
            left = min(left, listed(circuit, pairs + 2 * before))
    return end if mzi == end.mzi else Cut(strip, mzi, min(left, reached), reached)
