"""The order in which a sweep visits the MZIs of a panel.

Column by column, a sweep would read all ports before it came back to the first, and a large mesh's
fields would leave the L1 cache. So the MZIs are listed in *strips*, each of which crosses all
columns of the panel within a narrow range of ports.

MZI `k` of a column lies in the strip `(k + lag) // STRIP_MZIS`, and each column's lag is the least
with which no MZI comes before one that feeds it. A Clements mesh's strips are thus slanted, and a
butterfly's follow its blocks. One column's part of one strip is a *run*.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.jit import allocating, inline
from ..circuit import (
    FIRST_MZI,
    LAG,
    PAIRS,
    Circuit,
    column_of,
    is_scattered,
    port_entry,
    step_entry,
)

STRIP_MZIS = 8
"""The most MZIs in a run. It is a whole number of vectors at either width, and a strip's fields
stay in the L1 cache from one column to the next."""


class ColumnStrips(NamedTuple):
    """How one column lies across the strips."""

    lag: int
    mzis: int
    first: int
    """The first strip that it reaches into."""
    stop: int
    """The one after the last."""


@inline
def strips_of(circuit: Circuit, step: int) -> ColumnStrips:
    lag = step_entry(circuit, step, LAG)
    mzis = column_of(circuit, step)[1]
    return ColumnStrips(lag, mzis, lag // STRIP_MZIS, (lag + mzis + STRIP_MZIS - 1) // STRIP_MZIS)


@inline
def mzis_before(column: ColumnStrips, strip: int) -> int:
    """How many of the column's MZIs lie in earlier strips than this one."""
    return min(max(strip * STRIP_MZIS - column.lag, 0), column.mzis)


@inline
def run_in(column: ColumnStrips, strip: int) -> tuple[int, int]:
    """The column's run in this strip: its first MZI within the column, and its number of MZIs."""
    first = mzis_before(column, strip)
    return first, mzis_before(column, strip + 1) - first


@allocating
def new_cursors(circuit: Circuit, start: int, stop: int) -> tuple[Array, int]:
    """Where in the table each strip begins, for the panel of steps `start` to `stop − 1`.

    The second result is the number of the panel's first strip, to which the first cursor belongs.
    """
    origin = strips_of(circuit, start).first
    end = strips_of(circuit, start).stop
    for step in range(start + 1, stop):
        origin = min(origin, strips_of(circuit, step).first)
        end = max(end, strips_of(circuit, step).stop)
    # Count each strip's MZIs in the entry after its own, so that running sums give the starts.
    cursors = np.empty(end - origin + 1, np.int64)
    for strip in range(cursors.size):
        cursors[strip] = 0 if strip else step_entry(circuit, start, FIRST_MZI)
    for step in range(start, stop):
        column = strips_of(circuit, step)
        for strip in range(column.first, column.stop):
            take(cursors, strip - origin + 1, run_in(column, strip)[1])
    for strip in range(1, cursors.size):
        cursors[strip] += cursors[strip - 1]
    return cursors, origin


@inline
def take(cursors: Array, strip: int, count: int) -> int:
    """The position in the table of a strip's next run. Its cursor moves on by `count` MZIs."""
    position: int = cursors[np.uint64(strip)]
    cursors[np.uint64(strip)] = position + count
    return position


@inline
def fused_strips(circuit: Circuit, step: int, stop: int) -> tuple[int, int]:
    """The range of strips in which this column and the next can be swept together, in registers.

    This column must be even, and the next in the same panel, which ends at `stop`. Both must have
    whole runs on neighbouring ports, and the next column's must start one port higher up.
    """
    if step & 1 or step + 1 >= stop:
        return 0, 0
    first = 0
    last = strips_of(circuit, step).stop
    shift = 0  # in the end, the port at which a strip starts in the next column, less that in this
    for column in range(step, step + 2):
        lag = step_entry(circuit, column, LAG)
        pairs = step_entry(circuit, column, PAIRS)
        first = max(first, -(-lag // STRIP_MZIS))
        last = min(last, (lag + column_of(circuit, column)[1]) // STRIP_MZIS)
        if first >= last or is_scattered(circuit, column):
            return 0, 0
        if port_entry(circuit, pairs + 1) != port_entry(circuit, pairs) + 1:
            return 0, 0
        shift = port_entry(circuit, pairs) - 2 * lag - shift
    return (first, last) if shift == -1 else (0, 0)
