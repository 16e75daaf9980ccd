"""Rewriting a mesh as shears, the cheapest form that the kernels can run.

Any MZI, ideal or not, is a diagonal times two shears:

    u' = u + a·v,    v' = v + b·u'.

That costs 8 real multiply-adds in place of 16, and is undone by changing two signs. The diagonal is
not applied: it is *folded* into the `a` and `b` of the next column, together with the loss and any
standalone shifters, so the stored fields are the true ones divided by a known scale per port.

An MZI that is nearer the cross state than the bar state is *crossed*: its two inputs change places
before the shears, or in odd columns its two outputs after them. So what passes from an even column
to the next never changes places, and can stay in registers. This pivoting keeps the rounding error
that of a plain rotation, and lets a scale change by at most √2 per column. Scales are applied and
reset after each *panel* of columns, so they stay in range, and panels can be folded independently.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...parallel.primitives import load_acquire, store_release
from ...parallel.tokens import is_cancelled
from ...simd.access import (
    LANES,
    broadcast,
    lane_numbers,
    load,
    load_split,
    prefetch,
    prefetch_to_write,
    store,
    store_interleaved,
    store_split,
)
from ...simd.buffers import LINE, aligned, clear
from ...simd.jit import allocating, inline, kernel
from ...simd.trig import two_phasors
from ...simd.vector import Vec, absolute, conj, power, select
from ..cell import matrix_of
from ..circuit import (
    PAIRS,
    Circuit,
    column_of,
    gather_ports,
    place,
    port_entry,
    shifters_of,
    standalone_range,
    step_entry,
)
from .strips import STRIP_MZIS, fused_strips, new_cursors, run_in, strips_of, take

PANEL_COLUMNS = 32
"""The most columns in a panel. Scales then stay within 2^±16, which float32 can hold."""

_AHEAD = 256
"""How many phases ahead of the present one are prefetched."""


class ShearTable(NamedTuple):
    """A mesh as the sweeps read it. Its real numbers have the precision of the fields."""

    panels: Array
    """First step of each panel, then the number of steps. The last step is a panel alone."""
    diagonals: Array
    """(panels, n, 2): the complex factor per port with which each panel begins."""
    shears: Array
    """(n_mzi, 4): `a` and `b`, in the order of the sweep."""
    routes: Array
    """(n_mzi,): where each MZI finds its fields. It is four times the position of its two ports in
    `circuit.ports`, which is even, plus the three flags below.
    """
    done: Array
    """(panels,): 1 once the panel is folded."""


Program = ShearTable  # its name in released pickles

SWAP_INPUTS = 1
"""The MZI is crossed, and its fields change places before the shears."""

SWAP_OUTPUTS = 2
"""The MZI is crossed, and its fields change places after the shears."""

FUSED = 4
"""The MZI is the first of a strip in two columns that are swept together (see
`strips.fused_strips`).
"""


# The rows of the work array, each a plane. A complex value takes two rows. The first two values
# are held for each port, and the others for each MZI of the present column.
SCALE = 0  # the true field over the stored one
CARRIED = 2  # what `unfold.py` carries along each waveguide
INNER = 4  # exp(iθ)
OUTER = 6  # exp(iφ)
SHEAR_A = 8
SHEAR_B = 10
RATIO = 12  # of the scales at the shears' two inputs
SUM_A = 14  # the sums of a backward pass
SUM_B = 16
SWAPS = 18  # real: 0, `SWAP_INPUTS` or `SWAP_OUTPUTS`
COUPLERS = 19  # four rows, which are enough for a vector for each coupler of a cell
WORK_ROWS = 23


@allocating
def new_work(circuit: Circuit) -> Array:
    work = aligned(WORK_ROWS * circuit.plane, np.float64, LINE, 0)
    clear(work)
    return work.reshape(WORK_ROWS, circuit.plane)


@allocating
def begin_panel(circuit: Circuit, start: int, stop: int, work: Array) -> tuple[Array, int]:
    """Set all scales to 1 for the panel of steps `start` to `stop − 1`, and give its
    `new_cursors`.
    """
    for at in range(circuit.plane):
        work[SCALE, at], work[SCALE + 1, at] = 1.0, 0.0
    return new_cursors(circuit, start, stop)


@inline
def phasors_in(circuit: Circuit, work: Array, k: int) -> tuple[Vec, Vec]:
    """`exp(iθ)` and `exp(iφ)` of the column's MZIs from the `k`-th on, as `fold_column`
    left them.
    """
    plane = circuit.plane
    return load_split(work, INNER * plane + k, plane), load_split(work, OUTER * plane + k, plane)


@inline
def swapped(mask: Vec, first: Vec, second: Vec) -> tuple[Vec, Vec]:
    """The two vectors, exchanged in the lanes where `mask` is set."""
    return select(mask, second, first), select(mask, first, second)


@inline
def swaps_in(circuit: Circuit, work: Array, k: int) -> tuple[Vec, Vec]:
    """For the column's MZIs from the `k`-th on: masks of those that swap their inputs, and their
    outputs.
    """
    swaps = load(work, SWAPS * circuit.plane + k, LANES)
    return broadcast(0.5) > absolute(swaps - SWAP_INPUTS), swaps > SWAP_INPUTS


@inline
def _fold_standalone(circuit: Circuit, step: int, work: Array) -> None:
    """Multiply the scales by the phasors of a step's standalone shifters."""
    low, high = standalone_range(circuit, step)
    for position in range(low, high, 2):
        at = place(circuit, port_entry(circuit, position))
        phase = circuit.phases[port_entry(circuit, position + 1)]
        cos = math.cos(phase)
        sin = math.sin(phase)
        x = work[SCALE, at]
        y = work[SCALE + 1, at]
        work[SCALE, at], work[SCALE + 1, at] = cos * x - sin * y, sin * x + cos * y


@inline
def fold_column(circuit: Circuit, step: int, work: Array, with_ratio: bool) -> None:
    """Put a column's shears in `work`, and carry the scales on to the MZIs of the next column.

    Take the cell's matrix `T`, with its columns or rows swapped if it is crossed. The true inputs
    are `scale_u·u` and `scale_v·v`, so the true upper output is

        T₁₁·scale_u·u + T₁₂·scale_v·v = U·(u + a·v),    with U = T₁₁·scale_u.

    `U` is thus the new upper scale. Putting `u = u' − a·v` into the lower output gives the new
    lower scale `scale_v·det(T)/T₁₁`, which for a unitary `T` is `T₂₂·scale_v/|T₁₁|²`. With
    `m = T₁₂·scale_v·conj(U)`, the shears are `a = m/|U|²` and `b = −conj(m)/|scale_v|²`.

    `with_ratio` also stores `scale_v/scale_u`, which `unfold.py` needs.
    """
    plane = circuit.plane
    first, size, top, bottom = column_of(circuit, step)
    gather_ports(circuit, step, work, SCALE, SCALE + 2, False)
    # Short loops overlap their iterations better than one long one.
    theta, phi = shifters_of(circuit, first)
    k = 0
    while k < size:
        prefetch(circuit.phases, theta + k + _AHEAD)
        prefetch(circuit.phases, phi + k + _AHEAD)
        inner = load(circuit.phases, theta + k, size - k)
        inner, outer = two_phasors(inner, load(circuit.phases, phi + k, size - k))
        store_split(work, INNER * plane + k, plane, LANES, inner)
        store_split(work, OUTER * plane + k, plane, LANES, outer)
        k += LANES
    k = 0
    while k < size:
        phasors = phasors_in(circuit, work, k)
        t11, t12, t21, t22 = matrix_of(circuit.cell, circuit.splitters, first + k, phasors)
        stay, move = power(t11), power(t12)
        crossed = move > stay
        scale_u = load_split(work, SCALE * plane + top + k, plane)
        scale_v = load_split(work, SCALE * plane + bottom + k, plane)
        if step & 1:
            t11, t12, t22 = (
                select(crossed, t21, t11),
                select(crossed, t22, t12),
                select(crossed, t12, t22),
            )
        else:
            t11, t12 = swapped(crossed, t11, t12)
            t22 = select(crossed, t21, t22)
            scale_u, scale_v = swapped(crossed, scale_u, scale_v)
        swap = float(SWAP_OUTPUTS if step & 1 else SWAP_INPUTS)
        store(work, SWAPS * plane + k, LANES, select(crossed, swap, 0.0))
        if with_ratio:
            ratio = scale_v * conj(scale_u) * (1.0 / power(scale_u))
            store_split(work, RATIO * plane + k, plane, LANES, ratio)
        upper, lower = t11 * scale_u, t22 * scale_v * (1.0 / select(crossed, move, stay))
        mixed = t12 * scale_v * conj(upper)
        store_split(work, SHEAR_A * plane + k, plane, LANES, mixed * (1.0 / power(upper)))
        store_split(work, SHEAR_B * plane + k, plane, LANES, conj(mixed) * (-1.0 / power(scale_v)))
        if step & 1:
            upper, lower = swapped(crossed, upper, lower)
        store_split(work, SCALE * plane + top + k, plane, size - k, upper)
        store_split(work, SCALE * plane + bottom + k, plane, size - k, lower)
        k += LANES
    gather_ports(circuit, step, work, SCALE, SCALE + 2, True)
    used = circuit.transmission.shape[1]
    for at in range(0, used, LANES):
        factor = load(circuit.transmission, step * used + at, used - at)
        scale = load_split(work, SCALE * plane + at, plane)
        store_split(work, SCALE * plane + at, plane, used - at, scale * factor)
    _fold_standalone(circuit, step + 1, work)


@inline
def _list_run(
    circuit: Circuit,
    work: Array,
    run: tuple[int, int],
    routes: tuple[Vec, Vec],
    table: ShearTable,
    position: int,
) -> None:
    """Copy one column's part of one strip from `work` to this `position` in the table.

    Args:
        run: Its first MZI within the column, and its number of MZIs.
        routes: The routes of the column's first vector of MZIs, without any flags; and a vector
            that is 0, except for `FUSED` in its first lane if the run is fused.
    """
    plane = circuit.plane
    low, count = run
    first_routes, flag = routes
    for k in range(0, STRIP_MZIS, LANES):
        if k < count:
            a = load_split(work, SHEAR_A * plane + low + k, plane)
            b = load_split(work, SHEAR_B * plane + low + k, plane)
            store_interleaved(table.shears, 4 * (position + k), count - k, (a, b))
            route = first_routes + 8 * (low + k) + load(work, SWAPS * plane + low + k, LANES)
            store_interleaved(
                table.routes, position + k, count - k, (route if k else route + flag,)
            )


@inline
def _list_column(
    circuit: Circuit,
    step: int,
    stop: int,
    work: Array,
    cursors: Array,
    origin: int,
    table: ShearTable,
) -> None:
    """Copy a column's shears from `work` to their places in the table. Its panel ends at `stop`."""
    column = strips_of(circuit, step)
    first_fused, end_of_fused = fused_strips(circuit, step, stop)
    route = 8 * lane_numbers() + 4 * step_entry(circuit, step, PAIRS)
    flag = select(lane_numbers() > 0.0, 0.0, float(FUSED))
    for strip in range(column.first, column.stop):
        low, count = run_in(column, strip)
        position = take(cursors, strip - origin, count)
        # Fetch the next column's part of this strip: the CPU cannot foresee so many streams.
        prefetch_to_write(table.routes, position + count + STRIP_MZIS)
        for ahead in range(0, STRIP_MZIS, 2):
            prefetch_to_write(table.shears, 4 * (position + count + ahead + 1))
        routes = route, flag if first_fused <= strip < end_of_fused else broadcast(0.0)
        if count == STRIP_MZIS:  # a constant count needs no masks
            _list_run(circuit, work, (low, STRIP_MZIS), routes, table, position)
        else:
            _list_run(circuit, work, (low, count), routes, table, position)


@kernel
def fold(circuit: Circuit, table: ShearTable, part: int, parts: int, token: Array) -> None:
    """Complete a table. Any number of threads may do so at once, and none waits for another.

    Thread number `part` of `parts` starts on its own share of the panels, and then does whatever is
    still missing, last first. Two threads on one panel write the same bits, and the slower one
    gives up.
    """
    count = table.done.size
    work = new_work(circuit)
    low, high = count * part // parts, count * (part + 1) // parts
    for turn in range(count):
        panel = low + turn if low + turn < high else (high - 1 - turn) % count
        if load_acquire(table.done, panel):
            continue
        if is_cancelled(token):  # the sweeps see that too, before they read the table
            return
        start, stop = table.panels[panel], table.panels[panel + 1]
        cursors, origin = begin_panel(circuit, start, stop, work)
        if panel == count - 1:  # it has no MZIs, so its turn goes to the first panel's diagonal
            _fold_standalone(circuit, 0, work)
            stop = start
        for step in range(start, stop):
            if load_acquire(table.done, panel):
                break
            fold_column(circuit, step, work, False)
            _list_column(circuit, step, stop, work, cursors, origin, table)
        else:
            following = (panel + 1) % count
            for port in range(circuit.n):
                table.diagonals[following, port, 0] = work[SCALE, place(circuit, port)]
                table.diagonals[following, port, 1] = work[SCALE + 1, place(circuit, port)]
            store_release(table.done, panel, 1)
