"""From the sums that a sweep of shears took over a panel, to values at the phase shifters.

The panel is folded once more, which costs less than keeping its scales.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    LANES,
    load,
    load_split,
    load_woven,
    store,
    store_split,
)
from ...simd.buffers import clear
from ...simd.jit import allocating, inline
from ...simd.vector import conj, imag, mul_add, power, select, times_i
from ...simd.views import window
from ..cell import diagonals
from ..circuit import (
    FIRST_MZI,
    Circuit,
    column_of,
    entry,
    line_up,
    listed,
    lones_of,
    place,
    shifters_of,
    step_count,
)
from .fold import (
    CARRIED,
    COUPLERS,
    PANEL_COLUMNS,
    RATIO,
    SCALE,
    SHEAR_A,
    SHEAR_B,
    SUM_A,
    SUM_B,
    begin_panel,
    fold_column,
    new_work,
    swapped,
    swaps_in,
    turns_in,
)
from .strips import STRIP_MZIS, first_run, take


class Tally(NamedTuple):
    """What a sweep sums over one panel, in fours, and the rows on which to unfold it."""

    per_port: Array
    per_mzi: Array
    work: Array


@allocating
def new_tally(circuit: Circuit, like: Array) -> Tally:
    per_mzi = np.empty((PANEL_COLUMNS * (circuit.n // 2) + LANES, 4), like.dtype)
    return Tally(np.empty((circuit.n, 4), like.dtype), per_mzi, new_work(circuit))


@inline
def reset(tally: Tally, mzis: int) -> None:
    clear(tally.per_port)
    clear(window(tally.per_mzi, (0, mzis + LANES, 4)))


@inline
def _gather(
    circuit: Circuit, start: int, step: int, cursors: Array, origin: int, tally: Tally
) -> None:
    """Copy one column's sums from the order of the sweep to the work array."""
    plane, size, (_, sums, work) = circuit.plane, column_of(circuit, step)[1], tally
    (strip, high), low, first = first_run(circuit, step), 0, entry(circuit, start, FIRST_MZI)
    while low < size:
        count = min(high, size) - low
        slot = take(cursors, strip - origin, count) - first
        for k in range(0, STRIP_MZIS, LANES):
            if k < count:  # what is read beyond them, the next strip overwrites
                sum_a, sum_b = load_woven(sums, 4 * (slot + k), LANES)
                store_split(work, SUM_A * plane + low + k, plane, LANES, sum_a)
                store_split(work, SUM_B * plane + low + k, plane, LANES, sum_b)
        strip, low, high = strip + 1, high, high + STRIP_MZIS


@inline
def _start_carrying(circuit: Circuit, per_port: Array, work: Array) -> None:
    for port in range(circuit.n):
        work[CARRIED, place(circuit, port)] = per_port[port, 0]
        work[CARRIED + 1, place(circuit, port)] = per_port[port, 1]


@inline
def _read_lones(circuit: Circuit, step: int, work: Array, sign: float, out: Array) -> None:
    """Give each lone shifter the imaginary part of what is carried along its waveguide."""
    low, high = lones_of(circuit, step)
    for position in range(low, high, 2):
        at = place(circuit, listed(circuit, position))
        out[listed(circuit, position + 1)] = sign * work[CARRIED + 1, at]


@allocating
def gradients(circuit: Circuit, start: int, stop: int, tally: Tally, out: Array) -> None:
    """Turn the sums that a backward sweep took over one panel into its phase gradients.

    `per_port` holds `q = Σ field·adjoint` per port at the panel's first column; scales cancel
    in it, and a shifter's gradient is `−Im q` on its waveguide. `per_mzi` holds `Σ adjoint_u·v` and
    `Σ adjoint_v'·u'` per MZI, which are the derivatives by `a` and `b`. From these follow `q` at
    each MZI's outputs, and all of `Q = Σ field·adjointᵀ` at its inputs.

    If `out` goes on beyond the phases, it gets the derivative by each splitter error, and then
    `Re q` after each column, which is that by a gain in nepers.
    """
    plane, work, n, depth = circuit.plane, tally.work, circuit.n, step_count(circuit) - 1
    errors, gains = circuit.phases.size, out.size - depth * n
    per_cell = max(gains - errors, 0) // max(entry(circuit, depth, FIRST_MZI), 1)
    couplers = window(work, (COUPLERS * plane, per_cell, LANES))
    cursors, origin = begin_panel(circuit, start, stop, work)
    _start_carrying(circuit, tally.per_port, work)
    for step in range(start, stop):
        _read_lones(circuit, step, work, -1.0, out)
        if step == step_count(circuit) - 1:
            break
        fold_column(circuit, step, work, True)
        first, size, top, bottom = column_of(circuit, step)
        _gather(circuit, start, step, cursors, origin, tally)
        line_up(circuit, step, work, CARRIED, CARRIED + 2, False)
        for k in range(0, size, LANES):
            count = size - k
            a = load_split(work, SHEAR_A * plane + k, plane)
            b = load_split(work, SHEAR_B * plane + k, plane)
            sum_a = load_split(work, SUM_A * plane + k, plane)
            sum_b = load_split(work, SUM_B * plane + k, plane)
            ratio = load_split(work, RATIO * plane + k, plane)
            crossed, crossed_after = swaps_in(circuit, work, k)
            q1 = load_split(work, CARRIED * plane + top + k, plane)
            q2 = load_split(work, CARRIED * plane + bottom + k, plane)
            q_u, q_v = swapped(crossed, q1, q2)
            moved = a * sum_a
            q_uv = mul_add(a, q_u - q_v + moved, sum_b) * conj(ratio) * (1.0 / power(ratio))
            h_uv = times_i(conj(sum_a * ratio) - q_uv) * 0.5
            moved = mul_add(-b, sum_b, moved)
            upper, lower = swapped(crossed_after, q_u + moved, q_v - moved)
            store_split(work, CARRIED * plane + top + k, plane, count, upper)
            store_split(work, CARRIED * plane + bottom + k, plane, count, lower)
            turns, h12 = turns_in(circuit, work, k), select(crossed, conj(h_uv), h_uv)
            _, _, d_theta, d_phi = diagonals(
                circuit.cell,
                circuit.splitters,
                first + k,
                turns,
                (-imag(q1), -imag(q2), -h12),
                couplers,
            )
            theta, phi = shifters_of(circuit, first + k)
            store(out, theta, count, d_theta)
            store(out, phi, count, d_phi)
            for coupler in range(per_cell):
                for lane in range(min(count, LANES)):
                    out[errors + (first + k + lane) * per_cell + coupler] = couplers[coupler, lane]
        line_up(circuit, step, work, CARRIED, CARRIED + 2, True)
        for port in range(n * (out.size > errors)):
            out[gains + step * n + port] = work[CARRIED, place(circuit, port)]


@allocating
def powers(
    circuit: Circuit, start: int, stop: int, backward: bool, tally: Tally, out: Array
) -> None:
    """The power at each shifter, from `Σ u·conj(v)`, `Σ|u|²` and `Σ|v|²` at each MZI's input side.

    The conjugate of a backward field crosses an MZI as a forward field does, so one formula
    serves both once the scales are removed. Lone shifters need each waveguide's power, which
    `per_port` gives at the panel's first column, and which is carried on as an imaginary part.
    """
    plane, used, work = circuit.plane, circuit.transmission.shape[1], tally.work
    cursors, origin = begin_panel(circuit, start, stop, work)
    _start_carrying(circuit, tally.per_port, work)
    for step in range(start, stop):
        _read_lones(circuit, step, work, 1.0, out)
        if step == step_count(circuit) - 1:
            break
        for at in range(0, plane, LANES):
            scale = load_split(work, SCALE * plane + at, plane)
            store(work, CARRIED * plane + at, plane - at, power(scale))
        fold_column(circuit, step, work, True)
        _gather(circuit, start, step, cursors, origin, tally)
        first, size, top, bottom = column_of(circuit, step)
        line_up(circuit, step, work, CARRIED, CARRIED + 2, False)
        for k in range(0, size, LANES):
            count = size - k
            crossed = swaps_in(circuit, work, k)[0]
            upper = load(work, CARRIED * plane + top + k, LANES)
            lower = load(work, CARRIED * plane + bottom + k, LANES)
            gain_u, gain_v = swapped(crossed, upper, lower)
            ratio = load_split(work, RATIO * plane + k, plane)
            mixed = load_split(work, SUM_A * plane + k, plane)
            if backward:
                gain_u, gain_v = 1.0 / gain_u, 1.0 / gain_v
                mixed = conj(mixed * ratio) * gain_v
            else:
                mixed = mixed * conj(ratio) * gain_u
            p_u = gain_u * load(work, SUM_B * plane + k, LANES)
            p_v = gain_v * load(work, (SUM_B + 1) * plane + k, LANES)
            p1, p2 = swapped(crossed, p_u, p_v)
            turns, mixed = turns_in(circuit, work, k), select(crossed, conj(mixed), mixed)
            p1, p2, inner, outer = diagonals(
                circuit.cell,
                circuit.splitters,
                first + k,
                turns,
                (p1, p2, mixed),
                window(work, (0, 0, 0)),
            )
            store(work, (CARRIED + 1) * plane + top + k, count, p1)
            store(work, (CARRIED + 1) * plane + bottom + k, count, p2)
            theta, phi = shifters_of(circuit, first + k)
            store(out, theta, count, inner)
            store(out, phi, count, outer)
        line_up(circuit, step, work, CARRIED, CARRIED + 2, True)
        for at in range(used):
            passed = circuit.transmission[step, at] ** 2
            work[CARRIED + 1, at] *= 1 / passed if backward else passed
