"""Cutting a panel for a pipeline of threads (see `parallel/pipelines.py`).

Each panel is a stage, and each of its chunks is some strips. A stage's progress is the number of
ports that it is done with, counted from the edge of the mesh at which it starts. Strips are
slanted, so the ports that a cut has `left` behind are fewer than those that it has `reached`.
"""

from typing import NamedTuple

from ...parallel.pipelines import Pipeline
from ...simd.jit import inline
from ..circuit import PAIRS, Circuit, port_entry, step_entry
from .fold import ShearTable
from .microbatches import mzis_of
from .strips import STRIP_MZIS, mzis_before, strips_of


class Cut(NamedTuple):
    """A place between two strips of a panel."""

    strip: int
    """The first strip after it."""
    mzi: int
    """The position in the table of that strip's first MZI."""
    left: int
    """No MZI after the cut touches a port with a lower number than this."""
    reached: int
    """No MZI before the cut touches this port, or one with a higher number."""


@inline
def edge(circuit: Circuit, table: ShearTable, panel: int, bottom: bool) -> Cut:
    """The cut before all strips of a panel, or at the `bottom` after all of them."""
    first, last = mzis_of(circuit, table, panel)
    if bottom:
        strip = strips_of(circuit, table.panels[panel + 1] - 1).stop
        return Cut(strip, last, circuit.n, circuit.n)
    return Cut(strips_of(circuit, table.panels[panel]).first, first, 0, 0)


@inline
def next_cut(
    circuit: Circuit, table: ShearTable, panel: int, pipeline: Pipeline, cut: Cut, upward: bool
) -> Cut:
    """The cut one chunk after this one, or before it if the sweep goes `upward`. Without a
    pipeline, the whole panel is one chunk.
    """
    end = edge(circuit, table, panel, not upward)
    if not pipeline.chunk:
        return end
    strip = cut.strip + max(pipeline.chunk // (2 * STRIP_MZIS), 1) * (-1 if upward else 1)
    mzi = mzis_of(circuit, table, panel)[0]
    left = circuit.n
    reached = 0
    for step in range(table.panels[panel], table.panels[panel + 1]):
        column = strips_of(circuit, step)
        pairs = step_entry(circuit, step, PAIRS)
        before = mzis_before(column, strip)
        mzi += before
        if before:
            reached = max(reached, port_entry(circuit, pairs + 2 * before - 1) + 1)
        if before < column.mzis:
            left = min(left, port_entry(circuit, pairs + 2 * before))
    return end if mzi == end.mzi else Cut(strip, mzi, min(left, reached), reached)
