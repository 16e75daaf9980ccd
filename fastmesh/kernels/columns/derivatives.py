"""The gradient and the tangent, along columns."""

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, load_split, prefetch, spread, store, store_split
from ...simd.jit import inline, kernel
from ...simd.vector import conj, imag, mul_add, times_i
from ...simd.views import window
from ..cell import BELOW, COUPLER, PHI, PLAIN, couple, element, length, splitter
from ..circuit import (
    Circuit,
    column_of,
    line_up,
    lones_of,
    phasors,
    shifters_of,
    step_count,
)
from .bands import Band, has_lone, mzis_in, prefetch_phasors, way_ahead
from .planes import attenuate, lone, pack, turn_lone, unpack


@inline
def _uncross(
    cell: int,
    circuit: Circuit,
    step: int,
    band: Band,
    state: Array,
    adjoint: Array,
    gradient: Array,
) -> None:
    plane, samples = circuit.plane, len(state)
    (first, _, top, bottom), (low, high) = column_of(circuit, step), mzis_in(circuit, step, band)
    (theta, phi), ahead = shifters_of(circuit, first), way_ahead(circuit, step, band, True)
    k = low
    while k < high:
        count = high - k
        inner, outer = phasors(circuit, theta + k, phi + k, count)
        prefetch_phasors(circuit, theta + ahead + k, phi + ahead + k)
        prefetch(gradient, theta + ahead + k)
        prefetch(gradient, phi + ahead + k)
        d_theta, d_phi = spread(0.0), spread(0.0)
        # Every cell has these two. LLVM cannot tell that the stores below leave them alone.
        early = splitter(circuit.splitters, COUPLER, first + k)
        late = splitter(circuit.splitters, COUPLER + 1, first + k)
        for sample in range(samples):
            up = 2 * plane * sample + k + top
            down = up - top + bottom
            a1, a2 = load_split(state, up, plane), load_split(state, down, plane)
            b1, b2 = load_split(adjoint, up, plane), load_split(adjoint, down, plane)
            for index in range(length(cell) - 1, -1, -1):
                part = element(cell, index)
                if part >= COUPLER:
                    c, s = early if part == COUPLER else late
                    if part > COUPLER + 1:
                        c, s = splitter(circuit.splitters, part, first + k)
                    (a1, a2), (b1, b2) = couple(c, -s, a1, a2), couple(c, s, b1, b2)
                    continue
                turn = outer if part & PHI else inner
                if part & BELOW:
                    slope, a2, b2 = imag(a2 * b2), a2 * conj(turn), b2 * turn
                else:
                    slope, a1, b1 = imag(a1 * b1), a1 * conj(turn), b1 * turn
                if part & PHI:
                    d_phi = d_phi - slope
                else:
                    d_theta = d_theta - slope
            store_split(state, up, plane, count, a1)
            store_split(state, down, plane, count, a2)
            store_split(adjoint, up, plane, count, b1)
            store_split(adjoint, down, plane, count, b2)
        store(gradient, theta + k, count, d_theta)
        store(gradient, phi + k, count, d_phi)
        k += LANES


@inline
def retreat_in(
    circuit: Circuit,
    start: int,
    stop: int,
    band: Band,
    state: Array,
    adjoint: Array,
    gradient: Array,
) -> None:
    samples = len(state)
    for step in range(stop - 1, start - 1, -1):
        line_up(circuit, step, state, 0, 2 * samples, False)
        line_up(circuit, step, adjoint, 0, 2 * samples, False)
        if circuit.cell == PLAIN and samples == 1:
            _uncross(PLAIN, circuit, step, band, window(state, (0, 1)), adjoint, gradient)
        elif circuit.cell == PLAIN:
            _uncross(PLAIN, circuit, step, band, state, adjoint, gradient)
        else:
            _uncross(circuit.cell, circuit, step, band, state, adjoint, gradient)
        line_up(circuit, step, state, 0, 2 * samples, True)
        line_up(circuit, step, adjoint, 0, 2 * samples, True)
        low, high = lones_of(circuit, step)
        for position in range(high - 2, low - 1, -2):
            if not has_lone(circuit, step, band, position):
                continue
            at, index, factor = lone(circuit, position)
            total = 0.0
            for sample in range(samples):
                field = turn_lone(state, sample, at, factor.conjugate(), 0j)
                total -= (field * turn_lone(adjoint, sample, at, factor, 0j)).imag
            gradient[index] = total
        attenuate(circuit, step, band, adjoint, False)
        attenuate(circuit, step, band, state, True)


@kernel
def retreat(
    circuit: Circuit, start: int, stop: int, state: Array, adjoint: Array, gradient: Array
) -> None:
    """Go back through steps `stop − 1` to `start`, and set their gradients, `−Im Σ A·A_adj`.

    The adjoint passes each element's transpose, and the forward field is recovered through
    its inverse. `state` is used up.
    """
    retreat_in(circuit, start, stop, None, state, adjoint, gradient)


@kernel
def push(
    circuit: Circuit, start: int, stop: int, rates: Array, state: Array, tangent: Array
) -> None:
    """Carry fields and their tangents through these steps, while the phases change at these rates.

    Each shifter adds `i·rate·A` to the tangent, which otherwise travels as a field does.
    """
    plane, cell, samples = circuit.plane, circuit.cell, state.shape[0]
    for step in range(start, stop):
        for fields in (state, tangent):
            attenuate(circuit, step, None, fields, False)
        low, high = lones_of(circuit, step)
        for position in range(low, high, 2):
            at, index, factor = lone(circuit, position)
            for sample in range(samples):
                field = factor * turn_lone(state, sample, at, factor, 0j)
                turn_lone(tangent, sample, at, factor, 1j * rates[index] * field)
        first, size, top, bottom = column_of(circuit, step)
        for fields in (state, tangent):
            line_up(circuit, step, fields, 0, 2 * samples, False)
        for k in range(0, size, LANES):
            count = size - k
            theta, phi = shifters_of(circuit, first + k)
            inner, outer = phasors(circuit, theta, phi, count)
            theta_rate, phi_rate = load(rates, theta, count), load(rates, phi, count)
            for sample in range(samples):
                up = 2 * plane * sample + k + top
                down = up - top + bottom
                a1, a2 = load_split(state, up, plane), load_split(state, down, plane)
                t1, t2 = load_split(tangent, up, plane), load_split(tangent, down, plane)
                for index in range(length(cell)):
                    part = element(cell, index)
                    if part >= COUPLER:
                        c, s = splitter(circuit.splitters, part, first + k)
                        (a1, a2), (t1, t2) = couple(c, s, a1, a2), couple(c, s, t1, t2)
                        continue
                    turn, rate = (outer, phi_rate) if part & PHI else (inner, theta_rate)
                    if part & BELOW:
                        a2, t2 = a2 * turn, mul_add(rate, times_i(a2), t2) * turn
                    else:
                        a1, t1 = a1 * turn, mul_add(rate, times_i(a1), t1) * turn
                store_split(state, up, plane, count, a1)
                store_split(state, down, plane, count, a2)
                store_split(tangent, up, plane, count, t1)
                store_split(tangent, down, plane, count, t2)
        for fields in (state, tangent):
            line_up(circuit, step, fields, 0, 2 * samples, True)


@kernel
def pull_back(circuit: Circuit, state: Array, delta: Array, gradient: Array, gamma: Array) -> None:
    """The gradient and `Wᵀδ` in one call, from what `forward` left. For mild loss only."""
    adjoint = np.zeros(state.shape)
    pack(circuit, delta, adjoint)
    retreat(circuit, 0, step_count(circuit), state.copy(), adjoint, gradient)
    unpack(circuit, adjoint, gamma)
