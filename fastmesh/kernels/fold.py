"""Rewriting a mesh as shears, the cheapest form that the tile kernels can run.

Any MZI, ideal or not, is a diagonal times two shears:

    u' = u + a·v,    v' = v + b·u'.

That costs 8 real multiply-adds in place of 16, and is undone by changing two signs. The
diagonal is not applied: it is *folded* into the `a` and `b` of the next column, together with
the loss, so the stored fields are the true ones divided by a known scale per port.

`u` is the upper input, or the lower one when the MZI is nearer the cross state than the bar
state. This pivoting keeps the rounding error that of a plain rotation, and lets a scale
change by at most √2 per column. Scales are applied and reset after each *panel* of columns,
so they stay in range, and panels can be folded independently.

Within a panel the MZIs are listed in slanted *strips* that cross all its columns, so a sweep
works on a window of ports that stays in the L1 cache.
"""

import math
from typing import NamedTuple

import numpy as np

from ..simd.access import (
    LANES,
    is_published,
    load,
    load_split,
    publish,
    store,
    store_split,
    store_woven,
)
from ..simd.jit import inline, kernel
from ..simd.vector import conj, mul_add, power, select, times_i
from .circuit import Array, Circuit, column_of, phasors, place, splitter

PANEL_COLUMNS = 32
"""The most columns in a panel. Scales then stay within 2^±16, which float32 can hold."""

_STRIP_MZIS = 8


class Program(NamedTuple):
    panels: Array
    """First step of each panel, then the number of steps. The last step is a panel alone."""
    diagonals: Array
    """(panels, n, 2): the complex factor per port with which each panel begins."""
    shears: Array
    """(n_mzi, 4): `a` and `b`, in the order of the sweep."""
    routes: Array
    """(n_mzi,): twice the upper port, plus 1 where `u` is the lower input."""
    done: Array
    """(panels,): a byte that is set once the panel is folded."""


# Rows of the work array. Each has the length of a plane, and a complex value takes two.
SCALE, SHEAR_A, SHEAR_B, RATIO, CARRIED, SUM_A, SUM_B = range(0, 14, 2)
CROSSED, _COUNTER, _ROWS = range(14, 17)


@inline
def strip_of(circuit: Circuit, start: int, step: int, strip: int) -> tuple[int, int]:
    """The MZIs of one column, counted from its top, that lie in a strip of a panel."""
    low = strip * _STRIP_MZIS - (((step + 1) >> 1) - ((start + 1) >> 1))
    size = circuit.offsets[step + 1] - circuit.offsets[step]
    return max(low, 0), max(min(low + _STRIP_MZIS, size), low, 0)


@inline
def begin_panel(circuit: Circuit, start: int, stop: int) -> tuple[Array, Array]:
    """A work array with unit scales, and each strip's first position in the sweep."""
    work = np.empty((_ROWS, circuit.plane))
    for row in range(_ROWS):
        for at in range(circuit.plane):
            work[row, at] = at if row == _COUNTER else 1.0 if row == SCALE else 0.0
    cursors = np.empty((circuit.n + stop - start) // (2 * _STRIP_MZIS) + 1, np.int64)
    position = circuit.offsets[start]
    for strip in range(cursors.size):
        cursors[strip] = position
        for step in range(start, stop):
            low, high = strip_of(circuit, start, step, strip)
            position += high - low
    return work, cursors


@inline
def fold_column(circuit: Circuit, step: int, work: Array) -> None:
    """Put a column's shears in `work`, and carry the scales past it and its loss.

    With `M = B(α₂) P(θ) B(α₁)`, its columns swapped if crossed, and `r = scale_v / scale_u`:
    `a = r·M₁₂/M₁₁` and `b = M₂₁·M₁₁/(r·det M)`. The upper scale becomes
    `exp(iφ)·M₁₁·scale_u`, and the lower one `scale_v·det M/M₁₁`.
    """
    plane = circuit.plane
    first, size, top, bottom = column_of(circuit, step)
    # Two short loops overlap their iterations better than one long one. Until the second
    # overwrites them, the rows of a and b hold exp(iθ) and exp(iφ).
    for k in range(0, size, LANES):
        inner, outer = phasors(circuit, first + k, size - k)
        store_split(work, SHEAR_A * plane + k, plane, LANES, inner)
        store_split(work, SHEAR_B * plane + k, plane, LANES, outer)
    for k in range(0, size, LANES):
        count = size - k
        inner = load_split(work, SHEAR_A * plane + k, plane)
        outer = load_split(work, SHEAR_B * plane + k, plane)
        c1, s1 = splitter(circuit, 0, first + k, count)
        c2, s2 = splitter(circuit, 1, first + k, count)
        bar = mul_add(inner, c1 * c2, -(s1 * s2))
        cross = times_i(mul_add(inner, s1 * c2, c1 * s2))
        crossed = power(cross) > power(bar)
        m11, m12 = select(crossed, cross, bar), select(crossed, bar, cross)
        determinant = select(crossed, -inner, inner)
        upper = load_split(work, SCALE * plane + top + k, plane)
        lower = load_split(work, SCALE * plane + bottom + k, plane)
        scale_u, scale_v = select(crossed, lower, upper), select(crossed, upper, lower)
        inverse = conj(m11) * (1.0 / power(m11))
        mixed = scale_v * conj(scale_u)
        ratio = mixed * (1.0 / power(scale_u))
        a = ratio * (m12 * inverse)
        # M is unitary, so M₂₁ = −det M·conj(M₁₂).
        b = -(conj(m12) * m11) * conj(mixed) * (1.0 / power(scale_v))
        store_split(work, SHEAR_A * plane + k, plane, LANES, a)
        store_split(work, SHEAR_B * plane + k, plane, LANES, b)
        store_split(work, RATIO * plane + k, plane, LANES, ratio)
        store(work, CROSSED * plane + k, LANES, select(crossed, 1.0, 0.0))
        upper, lower = outer * m11 * scale_u, determinant * inverse * scale_v
        store_split(work, SCALE * plane + top + k, plane, count, upper)
        store_split(work, SCALE * plane + bottom + k, plane, count, lower)
    if circuit.transmission.size:
        for at in range(0, plane, LANES):
            factor = load(circuit.transmission, step * plane + at, plane - at)
            scale = load_split(work, SCALE * plane + at, plane)
            store_split(work, SCALE * plane + at, plane, plane - at, scale * factor)


@inline
def _fold_panel(circuit: Circuit, program: Program, panel: int) -> None:
    plane, start, stop = circuit.plane, program.panels[panel], program.panels[panel + 1]
    work, cursors = begin_panel(circuit, start, stop)
    for step in range(start, stop):
        if is_published(program.done, panel):
            return
        fold_column(circuit, step, work)
        for strip in range(cursors.size):
            low, high = strip_of(circuit, start, step, strip)
            slot = cursors[strip] - low
            cursors[strip] = slot + high
            for k in range(low, high, LANES):
                a = load_split(work, SHEAR_A * plane + k, plane)
                b = load_split(work, SHEAR_B * plane + k, plane)
                store_woven(program.shears, 4 * (slot + k), high - k, (a, b))
                port = 2 * load(work, _COUNTER * plane + k, LANES) + (step & 1)
                route = 2 * port + load(work, CROSSED * plane + k, LANES)
                store_woven(program.routes, slot + k, high - k, (route,))
    for port in range(circuit.n):
        for part in range(2):
            program.diagonals[panel + 1, port, part] = work[SCALE + part, place(circuit, port)]


@kernel
def fold(circuit: Circuit, program: Program, part: int, parts: int) -> None:
    """Complete a program. Any number of threads may do so at once, and none waits for another.

    Each starts on its own share of the panels, and then does whatever is still missing, last
    first. Two threads on one panel write the same bits, and the slower one gives up.
    """
    count = program.done.size
    low, high = count * part // parts, count * (part + 1) // parts
    for turn in range(count):
        panel = low + turn if low + turn < high else (high - 1 - turn) % count
        if is_published(program.done, panel):
            continue
        if panel < count - 1:
            _fold_panel(circuit, program, panel)
        else:  # the last panel has no MZIs, so its turn goes to the input screen
            for port in range(circuit.n):
                program.diagonals[0, port, 0] = math.cos(circuit.phases[port])
                program.diagonals[0, port, 1] = math.sin(circuit.phases[port])
        publish(program.done, panel)
