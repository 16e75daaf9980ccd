"""The light cone of the unit vectors, which a mesh's matrix is built from.

If all MZIs join neighbouring ports, light moves by at most one port in a column. So before step
`c`, the light of the unit vector `j` lies between the ports `j − c` and `j + c`, and a sweep can
leave out the strips beyond those. For a large Clements mesh that saves a third of the work.

A gradient multiplies the adjoint by the field, and so needs the adjoint only inside the cone too.
Going backward, that depends only on adjoints that are inside it. The backward pass sets both fields
to 0 outside the cone at each panel's start, so that leaving a strip out is the same as sweeping it.
"""

from _fastmesh import Array
from ...simd.access import lanes_of
from ...simd.buffers import clear
from ...simd.jit import inline
from ..circuit import PAIRS, Circuit, port_entry, step_entry
from .fold import ShearTable
from .microbatches import mzis_of
from .strips import STRIP_MZIS, mzis_before, strips_of

NO_CONE = -1
"""Stands for a `first_unit` if the samples are any fields. Otherwise they are the unit vectors from
that one on."""


@inline
def lit_ports(state: Array, first_unit: int, microbatch: int, step: int) -> tuple[int, int]:
    """The range of ports that one microbatch's light can have reached before this step."""
    n = state.shape[1]
    if first_unit == NO_CONE:
        return 0, n
    samples = state.shape[2] * lanes_of(state)
    first = first_unit + microbatch * samples
    return max(first - step, 0), min(first + samples + step, n)


@inline
def lit_mzis(
    circuit: Circuit, table: ShearTable, panel: int, state: Array, first_unit: int, microbatch: int
) -> tuple[int, int]:
    """The range in the table of a panel's strips that one microbatch's light can reach."""
    start, stop = mzis_of(circuit, table, panel)
    if first_unit == NO_CONE:
        return start, stop
    first_strip = 2**40  # beyond any strip
    last_strip = -1
    for step in range(table.panels[panel], table.panels[panel + 1]):
        column = strips_of(circuit, step)
        if column.mzis:
            low, high = lit_ports(state, first_unit, microbatch, step)
            top = port_entry(circuit, step_entry(circuit, step, PAIRS))
            first, last = max((low - top) >> 1, 0), min((high - 1 - top) >> 1, column.mzis - 1)
            if first <= last:
                first_strip = min(first_strip, (first + column.lag) // STRIP_MZIS)
                last_strip = max(last_strip, (last + column.lag) // STRIP_MZIS)
    stop = start
    for step in range(table.panels[panel], table.panels[panel + 1]):
        column = strips_of(circuit, step)
        start += mzis_before(column, min(first_strip, last_strip + 1))
        stop += mzis_before(column, last_strip + 1)
    return start, stop


@inline
def set_units(state: Array, first_unit: int, count: int) -> None:
    """Make the state's first `count` samples the unit vectors from `first_unit` on."""
    lanes = lanes_of(state)
    clear(state)
    for sample in range(count):
        vector = sample // lanes
        microbatch = vector // state.shape[2]
        state[microbatch, first_unit + sample, vector % state.shape[2], 0, sample % lanes] = 1.0
