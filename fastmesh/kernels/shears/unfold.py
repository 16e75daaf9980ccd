"""From the sums that a sweep of shears took over a panel, to values at the phase shifters.

The sweep sees only scaled fields at the MZIs' inputs. To remove the scales, the panel is folded
once more, which costs less than keeping them. `cell.diagonals` then carries the sums into each
cell.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    LANES,
    load,
    load_interleaved,
    load_split,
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
    gather_ports,
    place,
    port_entry,
    shifters_of,
    standalone_range,
    step_count,
    step_entry,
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
    phasors_in,
    swapped,
    swaps_in,
)
from .strips import STRIP_MZIS, run_in, strips_of, take


class PanelSums(NamedTuple):
    """What a sweep sums over the samples in one panel. Each row holds two complex numbers as four
    reals.
    """

    per_port: Array
    """(n, 4): sums at the panel's first column."""
    per_mzi: Array
    """(MZIs, 4): sums at each MZI, in the order of the table."""
    work: Array
    """The work array of `fold.py`."""


@allocating
def new_panel_sums(circuit: Circuit, like: Array) -> PanelSums:
    """Arrays that are large enough for any panel, in the precision of the array `like`."""
    per_mzi = np.empty((PANEL_COLUMNS * (circuit.n // 2) + LANES, 4), like.dtype)
    return PanelSums(np.empty((circuit.n, 4), like.dtype), per_mzi, new_work(circuit))


@inline
def reset(panel_sums: PanelSums, mzis: int) -> None:
    """Clear the sums, for a panel of so many MZIs."""
    clear(panel_sums.per_port)
    clear(window(panel_sums.per_mzi, (0, mzis + LANES, 4)))


@inline
def _gather(
    circuit: Circuit, start: int, step: int, cursors: Array, origin: int, panel_sums: PanelSums
) -> None:
    """Copy one column's sums from the order of the table to the work array.

    `start` is the panel's first step, and `cursors` and `origin` come from `begin_panel`.
    """
    plane = circuit.plane
    _, sums, work = panel_sums
    first = step_entry(circuit, start, FIRST_MZI)
    column = strips_of(circuit, step)
    for strip in range(column.first, column.stop):
        low, count = run_in(column, strip)
        position = take(cursors, strip - origin, count) - first
        for k in range(0, STRIP_MZIS, LANES):
            if k < count:  # what is read beyond the run, the next strip overwrites
                sum_a, sum_b = load_interleaved(sums, 4 * (position + k), LANES)
                store_split(work, SUM_A * plane + low + k, plane, LANES, sum_a)
                store_split(work, SUM_B * plane + low + k, plane, LANES, sum_b)


@inline
def _start_carrying(circuit: Circuit, per_port: Array, work: Array) -> None:
    for port in range(circuit.n):
        work[CARRIED, place(circuit, port)] = per_port[port, 0]
        work[CARRIED + 1, place(circuit, port)] = per_port[port, 1]


@inline
def _read_standalone(circuit: Circuit, step: int, work: Array, sign: float, out: Array) -> None:
    """Set each standalone shifter's entry of `out` to `sign` times the imaginary part of what is
    carried along its waveguide.
    """
    low, high = standalone_range(circuit, step)
    for position in range(low, high, 2):
        at = place(circuit, port_entry(circuit, position))
        out[port_entry(circuit, position + 1)] = sign * work[CARRIED + 1, at]


@allocating
def gradients(circuit: Circuit, start: int, stop: int, panel_sums: PanelSums, out: Array) -> None:
    """Turn the sums of a backward pass through steps `start` to `stop − 1` into their gradients.

    A cell's gradients follow from the 2×2 matrix `Q = Σ field·adjointᵀ` at its inputs (see
    `cell.diagonals`). The backward pass took only two sums for each MZI, and the other two entries
    are carried along from the panel's first column.

    1. `per_port` gives `q = Σ field·adjoint` for each waveguide there. The scales cancel in it, and
       a standalone shifter's gradient is `−Im q`.
    2. At an MZI, the `q` of its inputs are the diagonal of `Q`. One other entry is
       `Σ v·δu = sum_a`. Putting the shears into the last gives
       `Σ u·δv = sum_b + a·(q_u − q_v + a·sum_a)`. These two still need the ratio of the scales.
    3. The shears move `a·sum_a − b·sum_b` from `q_v` to `q_u`, which gives `q` at the MZI's
       outputs. Shifters and loss leave `q` as it is.

    `out` has an entry for each phase. If it is longer, the derivatives by all splitter errors
    follow, in the shape (MZIs, couplers). After those comes `Re q` behind each column, in the shape
    (depth, n), which is the derivative by a gain in nepers.
    """
    plane = circuit.plane
    work = panel_sums.work
    n = circuit.n
    depth = step_count(circuit) - 1
    first_error = circuit.phases.size
    first_loss = out.size - depth * n
    couplers_per_cell = max(first_loss - first_error, 0) // max(
        step_entry(circuit, depth, FIRST_MZI), 1
    )
    couplers = window(work, (COUPLERS * plane, couplers_per_cell, LANES))
    cursors, origin = begin_panel(circuit, start, stop, work)
    _start_carrying(circuit, panel_sums.per_port, work)
    for step in range(start, stop):
        _read_standalone(circuit, step, work, -1.0, out)
        if step == step_count(circuit) - 1:
            break
        fold_column(circuit, step, work, True)
        first, size, top, bottom = column_of(circuit, step)
        _gather(circuit, start, step, cursors, origin, panel_sums)
        gather_ports(circuit, step, work, CARRIED, CARRIED + 2, False)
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
            transfer = a * sum_a
            q_uv = mul_add(a, q_u - q_v + transfer, sum_b) * conj(ratio) * (1.0 / power(ratio))
            h_uv = times_i(conj(sum_a * ratio) - q_uv) * 0.5
            transfer = mul_add(-b, sum_b, transfer)
            upper, lower = swapped(crossed_after, q_u + transfer, q_v - transfer)
            store_split(work, CARRIED * plane + top + k, plane, count, upper)
            store_split(work, CARRIED * plane + bottom + k, plane, count, lower)
            phasors = phasors_in(circuit, work, k)
            h12 = select(crossed, conj(h_uv), h_uv)
            _, _, d_theta, d_phi = diagonals(
                circuit.cell,
                circuit.splitters,
                first + k,
                phasors,
                (-imag(q1), -imag(q2), -h12),
                couplers,
            )
            theta, phi = shifters_of(circuit, first + k)
            store(out, theta, count, d_theta)
            store(out, phi, count, d_phi)
            for coupler in range(couplers_per_cell):
                for lane in range(min(count, LANES)):
                    out[first_error + (first + k + lane) * couplers_per_cell + coupler] = couplers[
                        coupler, lane
                    ]
        gather_ports(circuit, step, work, CARRIED, CARRIED + 2, True)
        for port in range(n * (out.size > first_error)):
            out[first_loss + step * n + port] = work[CARRIED, place(circuit, port)]


@allocating
def powers(
    circuit: Circuit, start: int, stop: int, backward: bool, panel_sums: PanelSums, out: Array
) -> None:
    """Turn the sums of `monitor.powers` over steps `start` to `stop − 1` into the power at each
    shifter.

    `per_mzi` holds `Σ u·conj(v)`, `Σ|u|²` and `Σ|v|²` on each MZI's input side, which make up the
    Hermitian matrix `Σ f f†`. The conjugate of a `backward` field crosses an MZI as a forward field
    does, so one formula serves both once the scales are removed.

    Standalone shifters need each waveguide's power. `per_port` gives that at the panel's first
    column, and it is carried on in the second row of `CARRIED`. The first row holds `|scale|²`.
    """
    plane = circuit.plane
    used = circuit.transmission.shape[1]
    work = panel_sums.work
    cursors, origin = begin_panel(circuit, start, stop, work)
    _start_carrying(circuit, panel_sums.per_port, work)
    for step in range(start, stop):
        _read_standalone(circuit, step, work, 1.0, out)
        if step == step_count(circuit) - 1:
            break
        for at in range(0, plane, LANES):
            scale = load_split(work, SCALE * plane + at, plane)
            store(work, CARRIED * plane + at, plane - at, power(scale))
        fold_column(circuit, step, work, True)
        _gather(circuit, start, step, cursors, origin, panel_sums)
        first, size, top, bottom = column_of(circuit, step)
        gather_ports(circuit, step, work, CARRIED, CARRIED + 2, False)
        for k in range(0, size, LANES):
            count = size - k
            crossed = swaps_in(circuit, work, k)[0]
            upper = load(work, CARRIED * plane + top + k, LANES)
            lower = load(work, CARRIED * plane + bottom + k, LANES)
            weight_u, weight_v = swapped(crossed, upper, lower)
            ratio = load_split(work, RATIO * plane + k, plane)
            mixed = load_split(work, SUM_A * plane + k, plane)
            if backward:
                weight_u, weight_v = 1.0 / weight_u, 1.0 / weight_v
                mixed = conj(mixed * ratio) * weight_v
            else:
                mixed = mixed * conj(ratio) * weight_u
            p_u = weight_u * load(work, SUM_B * plane + k, LANES)
            p_v = weight_v * load(work, (SUM_B + 1) * plane + k, LANES)
            p1, p2 = swapped(crossed, p_u, p_v)
            phasors = phasors_in(circuit, work, k)
            mixed = select(crossed, conj(mixed), mixed)
            p1, p2, inner, outer = diagonals(
                circuit.cell,
                circuit.splitters,
                first + k,
                phasors,
                (p1, p2, mixed),
                window(work, (0, 0, 0)),
            )
            store(work, (CARRIED + 1) * plane + top + k, count, p1)
            store(work, (CARRIED + 1) * plane + bottom + k, count, p2)
            theta, phi = shifters_of(circuit, first + k)
            store(out, theta, count, inner)
            store(out, phi, count, outer)
        gather_ports(circuit, step, work, CARRIED, CARRIED + 2, True)
        for at in range(used):
            passed = circuit.transmission[step, at] ** 2
            work[CARRIED + 1, at] *= 1 / passed if backward else passed
