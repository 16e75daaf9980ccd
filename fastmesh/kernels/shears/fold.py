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
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from _fastmesh import Array
from ...parallel.sharing import publish, published
from ...parallel.tokens import is_cancelled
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
from ...simd.buffers import LINE, aligned, clear
from ...simd.jit import allocating, inline, kernel
from ...simd.trig import two_phasors
from ...simd.vector import Vec, absolute, conj, power, select
from ..cell import matrix_of
from ..circuit import (
    PAIRS,
    Circuit,
    column_of,
    entry,
    line_up,
    listed,
    lones_of,
    place,
    shifters_of,
)
from .strips import STRIP_MZIS, chains_of, first_run, new_cursors, take

PANEL_COLUMNS = 32
"""The most columns in a panel. Scales then stay within 2^±16, which float32 can hold."""

_AHEAD = 256  # phases, which are prefetched

Routes: TypeAlias = tuple[Vec, Vec]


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
"""`CHAIN` marks the first MZI of a chain (see `strips.chains_of`)."""

# Rows of the work array. Each has the length of a plane, and a complex value takes two.
SCALE, CARRIED, INNER, OUTER, SHEAR_A, SHEAR_B, RATIO, SUM_A, SUM_B = range(0, 18, 2)
SWAPS, COUPLERS, WORK_ROWS = 18, 19, 23  # a vector for each coupler of a cell fits in four


@allocating
def new_work(circuit: Circuit) -> Array:
    work = aligned(WORK_ROWS * circuit.plane, np.float64, LINE, 0)
    clear(work)
    return work.reshape(WORK_ROWS, circuit.plane)


@allocating
def begin_panel(circuit: Circuit, start: int, stop: int, work: Array) -> tuple[Array, int]:
    """Set the scales to 1. Give each strip's first position in the sweep, and the first strip."""
    for at in range(circuit.plane):
        work[SCALE, at], work[SCALE + 1, at] = 1.0, 0.0
    return new_cursors(circuit, start, stop)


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
def _fold_lones(circuit: Circuit, step: int, work: Array) -> None:
    low, high = lones_of(circuit, step)
    for position in range(low, high, 2):
        at = place(circuit, listed(circuit, position))
        phase = circuit.phases[listed(circuit, position + 1)]
        cos, sin, x, y = math.cos(phase), math.sin(phase), work[SCALE, at], work[SCALE + 1, at]
        work[SCALE, at], work[SCALE + 1, at] = cos * x - sin * y, sin * x + cos * y


@inline
def fold_column(circuit: Circuit, step: int, work: Array, with_ratio: bool) -> None:
    """Put a column's shears in `work`, and carry the scales to the MZIs of the next column.

    Take the cell's matrix `T`, with its columns or rows swapped if crossed. As it is unitary, the
    scales become `U = T₁₁·scale_u` and `T₂₂·scale_v/|T₁₁|²`. With `m = T₁₂·scale_v·conj(U)`, the
    shears are `a = m/|U|²` and `b = −conj(m)/|scale_v|²`. The ratio is `scale_v/scale_u`.
    """
    plane = circuit.plane
    first, size, top, bottom = column_of(circuit, step)
    line_up(circuit, step, work, SCALE, SCALE + 2, False)
    # Short loops overlap their iterations better than one long one.
    (theta, phi), k = shifters_of(circuit, first), 0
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
        turns = turns_in(circuit, work, k)
        t11, t12, t21, t22 = matrix_of(circuit.cell, circuit.splitters, first + k, turns)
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
            (t11, t12), t22 = swapped(crossed, t11, t12), select(crossed, t21, t22)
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
    line_up(circuit, step, work, SCALE, SCALE + 2, True)
    used = circuit.transmission.shape[1]
    for at in range(0, used, LANES):
        factor = load(circuit.transmission, step * used + at, used - at)
        scale = load_split(work, SCALE * plane + at, plane)
        store_split(work, SCALE * plane + at, plane, used - at, scale * factor)
    _fold_lones(circuit, step + 1, work)


@inline
def _list_run(
    circuit: Circuit, work: Array, run: tuple[int, int], routes: Routes, program: Program, slot: int
) -> None:
    """For a run's first MZI and length. `routes` are a column's first, and the run's `CHAIN`."""
    plane, (low, count) = circuit.plane, run
    for k in range(0, STRIP_MZIS, LANES):
        if k < count:
            a = load_split(work, SHEAR_A * plane + low + k, plane)
            b = load_split(work, SHEAR_B * plane + low + k, plane)
            store_woven(program.shears, 4 * (slot + k), count - k, (a, b))
            route = routes[0] + 8 * (low + k) + load(work, SWAPS * plane + low + k, LANES)
            store_woven(program.routes, slot + k, count - k, (route if k else route + routes[1],))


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
    size, chains = column_of(circuit, step)[1], chains_of(circuit, step, stop)
    (strip, high), low = first_run(circuit, step), 0
    route = 8 * lane_numbers() + 4 * entry(circuit, step, PAIRS)
    mark = select(lane_numbers() > 0.0, 0.0, float(CHAIN))
    while low < size:
        count = min(high, size) - low
        slot = take(cursors, strip - origin, count)
        # The next column's part of this strip: too many streams for the CPU to foresee.
        prefetch(program.routes, slot + count + STRIP_MZIS)
        for ahead in range(0, STRIP_MZIS, 2):
            prefetch(program.shears, 4 * (slot + count + ahead + 1))
        routes = route, mark if chains[0] <= strip < chains[1] else spread(0.0)
        if count == STRIP_MZIS:  # a constant count needs no masks
            _list_run(circuit, work, (low, STRIP_MZIS), routes, program, slot)
        else:
            _list_run(circuit, work, (low, count), routes, program, slot)
        strip, low, high = strip + 1, high, high + STRIP_MZIS


@kernel
def fold(circuit: Circuit, program: Program, part: int, parts: int, token: Array) -> None:
    """Complete a program. Any number of threads may do so at once, and none waits for another.

    Each starts on its own share of the panels, and then does whatever is still missing, last
    first. Two threads on one panel write the same bits, and the slower one gives up.
    """
    count, work = program.done.size, new_work(circuit)
    low, high = count * part // parts, count * (part + 1) // parts
    for turn in range(count):
        panel = low + turn if low + turn < high else (high - 1 - turn) % count
        if published(program.done, panel):
            continue
        if is_cancelled(token):  # the sweeps see that too, before they read the table
            return
        start, stop = program.panels[panel], program.panels[panel + 1]
        cursors, origin = begin_panel(circuit, start, stop, work)
        if panel == count - 1:  # it has no MZIs, so its turn goes to the first panel's diagonal
            _fold_lones(circuit, 0, work)
            stop = start
        for step in range(start, stop):
            if published(program.done, panel):
                break
            fold_column(circuit, step, work, False)
            _list_column(circuit, step, stop, work, cursors, origin, program)
        else:
            following = (panel + 1) % count
            for port in range(circuit.n):
                program.diagonals[following, port, 0] = work[SCALE, place(circuit, port)]
                program.diagonals[following, port, 1] = work[SCALE + 1, place(circuit, port)]
            publish(program.done, panel, 1)
