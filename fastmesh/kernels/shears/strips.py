"""The order in which a sweep visits the MZIs of a panel.

They are listed in *strips* that cross all its columns, so a sweep works on a window of ports that
stays in the L1 cache. MZI `k` of a column lies in the strip `(k + lag) // STRIP_MZIS`, and each
column's lag is the least with which no MZI comes before one that feeds it. A Clements mesh's strips
are slanted, and a butterfly's follow its blocks.
"""

import numpy as np

from _fastmesh import Array
from ...simd.jit import allocating, inline
from ..circuit import FIRST_MZI, LAG, PAIRS, Circuit, column_of, entry, is_scattered, listed

STRIP_MZIS = 8


@inline
def strips_of(circuit: Circuit, step: int) -> tuple[int, int]:
    """The range of strips that a column reaches into."""
    lag, size = entry(circuit, step, LAG), column_of(circuit, step)[1]
    return lag // STRIP_MZIS, (lag + size + STRIP_MZIS - 1) // STRIP_MZIS


@inline
def first_run(circuit: Circuit, step: int) -> tuple[int, int]:
    """A column's first strip, and where among the column's MZIs that strip would end."""
    lag = entry(circuit, step, LAG)
    return lag // STRIP_MZIS, STRIP_MZIS - lag % STRIP_MZIS


@allocating
def new_cursors(circuit: Circuit, start: int, stop: int) -> tuple[Array, int]:
    """Each strip's first position in the sweep of a panel, and the first strip."""
    origin, end = strips_of(circuit, start)
    for step in range(start + 1, stop):
        low, high = strips_of(circuit, step)
        origin, end = min(origin, low), max(end, high)
    cursors = np.empty(end - origin + 1, np.int64)
    for strip in range(cursors.size):
        cursors[strip] = 0 if strip else entry(circuit, start, FIRST_MZI)
    for step in range(start, stop):
        (strip, high), low, size = first_run(circuit, step), 0, column_of(circuit, step)[1]
        while low < size:
            take(cursors, strip - origin + 1, min(high, size) - low)
            strip, low, high = strip + 1, high, high + STRIP_MZIS
    for strip in range(1, cursors.size):
        cursors[strip] += cursors[strip - 1]
    return cursors, origin


@inline
def take(cursors: Array, strip: int, count: int) -> int:
    """The position of a strip's next MZIs."""
    position: int = cursors[np.uint64(strip)]
    cursors[np.uint64(strip)] = position + count
    return position


@inline
def chains_of(circuit: Circuit, step: int, stop: int) -> tuple[int, int]:
    """The range of strips whose MZIs in this column and in the next make a chain.

    That takes an even column, and whole strips on neighbouring ports, one port higher in the next.
    """
    if step & 1 or step + 1 >= stop:
        return 0, 0
    first, last, port = 0, strips_of(circuit, step)[1], 0
    for column in range(step, step + 2):
        lag, pairs = entry(circuit, column, LAG), entry(circuit, column, PAIRS)
        first = max(first, -(-lag // STRIP_MZIS))
        last = min(last, (lag + column_of(circuit, column)[1]) // STRIP_MZIS)
        if first >= last or is_scattered(circuit, column):
            return 0, 0
        if listed(circuit, pairs + 1) != listed(circuit, pairs) + 1:
            return 0, 0
        port = listed(circuit, pairs) - 2 * lag - port
    return (first, last) if port == -1 else (0, 0)
