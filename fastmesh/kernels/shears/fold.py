"""Rewriting a mesh as shears, the cheapest form that the tile kernels can run.

Any MZI, ideal or not, is a diagonal times two shears:

    u' = u + a·v,    v' = v + b·u'.

That costs 8 real multiply-adds in place of 16, and is undone by changing two signs. The
diagonal is not applied: it is *folded* into the `a` and `b` of the next column, together with
the loss and any lone shifters, so the stored fields are the true ones divided by a known scale
per port.

An MZI that is nearer the cross state than the bar state is *crossed*: its two inputs change
places before the shears, or in odd columns its two outputs after them. So what passes from an
even column to the next never changes places, and can stay in registers. This pivoting keeps the
rounding error that of a plain rotation, and lets a scale change by at most √2 per column.
Scales are applied and reset after each *panel* of columns,
so they stay in range, and panels can be folded independently.

Within a panel the MZIs are listed in *strips* that cross all its columns, so a sweep works on a
window of ports that stays in the L1 cache. MZI `k` of a column lies in the strip
`(k + lag) // STRIP_MZIS`, and each column's lag is the least with which no MZI comes before one
that feeds it. A Clements mesh's strips are slanted, and a butterfly's follow its blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    LANES,
    lane_numbers,
    load,
    load_split,
    prefetch,
    spread,
    store,
    store_split,
    store_woven,
)
from ...simd.jit import allocating, inline, kernel
from ...simd.sharing import publish, published
from ...simd.vector import Vec, absolute, conj, power, select
from ..cell import top_row
from ..circuit import (
    FIRST_MZI,
    LAG,
    PAIRS,
    Circuit,
    column_of,
    entry,
    is_scattered,
    line_up,
    listed,
    lones_of,
    phasors,
    place,
)

PANEL_COLUMNS = 32
"""The most columns in a panel. Scales then stay within 2^±16, which float32 can hold."""

STRIP_MZIS = 8


class Program(NamedTuple):
    panels: Array
    """First step of each panel, then the number of steps. The last step is a panel alone."""
    diagonals: Array
    """(panels, n, 2): the complex factor per port with which each panel begins."""
    shears: Array
    """(n_mzi, 4): `a` and `b`, in the order of the sweep."""
    routes: Array
    """(n_mzi,): four times the place of the pair in the circuit's `ports`, plus the flags below."""
    done: Array
    """(panels,): 1 once the panel is folded."""


SWAP_INPUTS, SWAP_OUTPUTS, CHAIN = 1, 2, 4
"""`CHAIN` marks the start of a strip's MZIs on neighbouring ports in an even column, where just as
many follow in the next column, one port higher up."""

# Rows of the work array. Each has the length of a plane, and a complex value takes two.
SCALE, CARRIED, INNER, OUTER, SHEAR_A, SHEAR_B, RATIO, SUM_A, SUM_B = range(0, 18, 2)
SWAPS, COUPLERS, WORK_ROWS = 18, 19, 23  # a vector for each coupler of a cell fits in four


@inline
def strips_of(circuit: Circuit, step: int) -> tuple[int, int]:
    """The range of strips that a column reaches into."""
    lag, size = entry(circuit, step, LAG), column_of(circuit, step)[1]
    return lag // STRIP_MZIS, (lag + size + STRIP_MZIS - 1) // STRIP_MZIS


@inline
def strip_of(circuit: Circuit, step: int, strip: int) -> tuple[int, int]:
    """The MZIs of one column, counted from its first, that lie in a strip."""
    low = strip * STRIP_MZIS - entry(circuit, step, LAG)
    return max(low, 0), min(low + STRIP_MZIS, column_of(circuit, step)[1])


@allocating
def begin_panel(circuit: Circuit, start: int, stop: int, work: Array) -> tuple[Array, int]:
    """Set the scales to 1. Give each strip's first position in the sweep, and the first strip."""
    for at in range(circuit.plane):
        work[SCALE, at], work[SCALE + 1, at] = 1.0, 0.0
    origin, end = strips_of(circuit, start)
    for step in range(start + 1, stop):
        low, high = strips_of(circuit, step)
        origin, end = min(origin, low), max(end, high)
    cursors = np.empty(end - origin + 1, np.int64)
    for strip in range(cursors.size):
        cursors[strip] = 0 if strip else entry(circuit, start, FIRST_MZI)
    for step in range(start, stop):
        first, last = strips_of(circuit, step)
        for strip in range(first, last):
            low, high = strip_of(circuit, step, strip)
            cursors[strip - origin + 1] += high - low
    for strip in range(1, cursors.size):
        cursors[strip] += cursors[strip - 1]
    return cursors, origin


@inline
def turns_in(circuit: Circuit, work: Array, k: int) -> tuple[Vec, Vec]:
    """`exp(iθ)` and `exp(iφ)`, as `fold_column` left them."""
    plane = circuit.plane
    return load_split(work, INNER * plane + k, plane), load_split(work, OUTER * plane + k, plane)


@inline
def swapped(mask: Vec, first: Vec, second: Vec) -> tuple[Vec, Vec]:
    return select(mask, second, first), select(mask, first, second)


@inline
def swaps_in(circuit: Circuit, work: Array, k: int) -> tuple[Vec, Vec]:
    """Where the inputs change places, and where the outputs do."""
    swaps = load(work, SWAPS * circuit.plane + k, LANES)
    return spread(0.5) > absolute(swaps - SWAP_INPUTS), swaps > SWAP_INPUTS


@inline
def _chains(circuit: Circuit, step: int, strip: int) -> bool:
    """Whether a strip's MZIs in this column and in the next make a chain."""
    port = 0
    for later in range(2):
        low, high = strip_of(circuit, step + later, strip)
        pair = entry(circuit, step + later, PAIRS) + 2 * low
        if high - low < STRIP_MZIS or is_scattered(circuit, step + later):
            return False
        if listed(circuit, pair + 1) != listed(circuit, pair) + 1:
            return False
        port = listed(circuit, pair) - port
    return port == -1


@inline
def _fold_lones(circuit: Circuit, step: int, work: Array) -> None:
    low, high = lones_of(circuit, step)
    for position in range(low, high, 2):
        at = place(circuit, listed(circuit, position))
        phase = circuit.phases[listed(circuit, position + 1)]
        cos, sin, x, y = math.cos(phase), math.sin(phase), work[SCALE, at], work[SCALE + 1, at]
        work[SCALE, at], work[SCALE + 1, at] = cos * x - sin * y, sin * x + cos * y


@inline
def fold_column(circuit: Circuit, step: int, work: Array) -> None:
    """Put a column's shears in `work`, and carry the scales to the MZIs of the next column.

    With the cell's matrix `T`, its columns or rows swapped if crossed, and `r = scale_v/scale_u`:
    `a = r·T₁₂/T₁₁` and `b = T₂₁·T₁₁/(r·det T)`. The scales become `T₁₁·scale_u` and
    `scale_v·det T/T₁₁`.
    """
    plane = circuit.plane
    first, size, top, bottom = column_of(circuit, step)
    line_up(circuit, step, work, SCALE, SCALE + 2, False)
    # Short loops overlap their iterations better than one long one.
    for k in range(0, size, LANES):
        inner, outer = phasors(circuit, first + k, size - k)
        store_split(work, INNER * plane + k, plane, LANES, inner)
        store_split(work, OUTER * plane + k, plane, LANES, outer)
    for k in range(0, size, LANES):
        bar, cross = top_row(circuit.cell, circuit.splitters, first + k, turns_in(circuit, work, k))
        store_split(work, SHEAR_A * plane + k, plane, LANES, bar)
        store_split(work, SHEAR_B * plane + k, plane, LANES, cross)
    for k in range(0, size, LANES):
        count = size - k
        inner, outer = turns_in(circuit, work, k)
        bar = load_split(work, SHEAR_A * plane + k, plane)
        cross = load_split(work, SHEAR_B * plane + k, plane)
        crossed = power(cross) > power(bar)
        determinant = inner * select(crossed, -outer, outer)
        scale_u = load_split(work, SCALE * plane + top + k, plane)
        scale_v = load_split(work, SCALE * plane + bottom + k, plane)
        if step & 1:
            t11 = select(crossed, determinant * conj(cross), bar)
            t12 = select(crossed, -determinant * conj(bar), cross)
        else:
            t11, t12 = swapped(crossed, bar, cross)
            scale_u, scale_v = swapped(crossed, scale_u, scale_v)
        inverse = conj(t11) * (1.0 / power(t11))
        mixed = scale_v * conj(scale_u)
        ratio = mixed * (1.0 / power(scale_u))
        a = ratio * (t12 * inverse)
        # T is unitary, so T₂₁ = −det T·conj(T₁₂).
        b = -(conj(t12) * t11) * conj(mixed) * (1.0 / power(scale_v))
        store_split(work, SHEAR_A * plane + k, plane, LANES, a)
        store_split(work, SHEAR_B * plane + k, plane, LANES, b)
        store_split(work, RATIO * plane + k, plane, LANES, ratio)
        swap = float(SWAP_OUTPUTS if step & 1 else SWAP_INPUTS)
        store(work, SWAPS * plane + k, LANES, select(crossed, swap, 0.0))
        upper, lower = t11 * scale_u, determinant * inverse * scale_v
        if step & 1:
            upper, lower = swapped(crossed, upper, lower)
        store_split(work, SCALE * plane + top + k, plane, count, upper)
        store_split(work, SCALE * plane + bottom + k, plane, count, lower)
    line_up(circuit, step, work, SCALE, SCALE + 2, True)
    used = circuit.transmission.shape[1]
    for at in range(0, used, LANES):
        factor = load(circuit.transmission, step * used + at, used - at)
        scale = load_split(work, SCALE * plane + at, plane)
        store_split(work, SCALE * plane + at, plane, used - at, scale * factor)
    _fold_lones(circuit, step + 1, work)


@inline
def _list_column(
    circuit: Circuit,
    step: int,
    stop: int,
    work: Array,
    cursors: Array,
    origin: int,
    program: Program,
) -> None:
    """Copy a column's shears from `work` to their places in the sweep."""
    plane, pairs = circuit.plane, entry(circuit, step, PAIRS)
    first, last = strips_of(circuit, step)
    for strip in range(first, last):
        low, high = strip_of(circuit, step, strip)
        slot = cursors[strip - origin] - low
        cursors[strip - origin] = slot + high
        # The next column's part of this strip: too many streams for the CPU to foresee.
        prefetch(program.routes, slot + high + STRIP_MZIS)
        for ahead in range(0, STRIP_MZIS, 2):
            prefetch(program.shears, 4 * (slot + high + ahead + 1))
        for k in range(low, high, LANES):
            a = load_split(work, SHEAR_A * plane + k, plane)
            b = load_split(work, SHEAR_B * plane + k, plane)
            store_woven(program.shears, 4 * (slot + k), high - k, (a, b))
            route = 8 * lane_numbers() + (4 * pairs + 8 * k) + load(work, SWAPS * plane + k, LANES)
            if k == low and not step & 1 and step + 1 < stop and _chains(circuit, step, strip):
                route = route + select(lane_numbers() > 0.0, 0.0, float(CHAIN))
            store_woven(program.routes, slot + k, high - k, (route,))


@kernel
def fold(circuit: Circuit, program: Program, part: int, parts: int) -> None:
    """Complete a program. Any number of threads may do so at once, and none waits for another.

    Each starts on its own share of the panels, and then does whatever is still missing, last
    first. Two threads on one panel write the same bits, and the slower one gives up.
    """
    count, work = program.done.size, np.zeros((WORK_ROWS, circuit.plane))
    low, high = count * part // parts, count * (part + 1) // parts
    for turn in range(count):
        panel = low + turn if low + turn < high else (high - 1 - turn) % count
        if published(program.done, panel):
            continue
        start, stop = program.panels[panel], program.panels[panel + 1]
        cursors, origin = begin_panel(circuit, start, stop, work)
        if panel == count - 1:  # it has no MZIs, so its turn goes to the first panel's diagonal
            _fold_lones(circuit, 0, work)
            stop = start
        for step in range(start, stop):
            if published(program.done, panel):
                break
            fold_column(circuit, step, work)
            _list_column(circuit, step, stop, work, cursors, origin, program)
        else:
            following = (panel + 1) % count
            for port in range(circuit.n):
                program.diagonals[following, port, 0] = work[SCALE, place(circuit, port)]
                program.diagonals[following, port, 1] = work[SCALE + 1, place(circuit, port)]
            publish(program.done, panel, 1)
