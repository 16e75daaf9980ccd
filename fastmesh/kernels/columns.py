"""Kernels that vectorize along a column, for few samples and for per-shifter readings.

They follow the light through each element of the cell and need no table: the sines are
computed as they go, once for all samples. A state has shape
(samples, 2, plane), real parts before imaginary parts, and is always float64.

`readings` is either empty or (samples, phases), and receives the amplitude just after each
phase shifter.
"""

import math

from _fastmesh import Array
from ..simd.access import LANES, load, load_split, spread, store, store_split, store_woven
from ..simd.jit import inline, kernel
from ..simd.vector import conj, imag, mul_add, times_i
from .cell import BELOW, COUPLER, PHI, carry, couple, element, length, splitter
from .circuit import (
    Circuit,
    column_of,
    line_up,
    listed,
    lones_of,
    phasors,
    place,
    shifters_of,
    step_count,
)


@kernel
def pack(circuit: Circuit, fields: Array, state: Array) -> None:
    for sample in range(fields.shape[0]):
        for port in range(circuit.n):
            state[sample, 0, place(circuit, port)] = fields[sample, port].real
            state[sample, 1, place(circuit, port)] = fields[sample, port].imag


@kernel
def unpack(circuit: Circuit, state: Array, fields: Array) -> None:
    for sample in range(fields.shape[0]):
        for port in range(circuit.n):
            at = place(circuit, port)
            fields[sample, port] = complex(state[sample, 0, at], state[sample, 1, at])


@inline
def _lone(circuit: Circuit, position: int) -> tuple[int, int, complex]:
    """A lone shifter's place, the number of its phase, and its factor."""
    index = listed(circuit, position + 1)
    phase = circuit.phases[index]
    return (
        place(circuit, listed(circuit, position)),
        index,
        complex(math.cos(phase), math.sin(phase)),
    )


@inline
def _turn(state: Array, sample: int, at: int, factor: complex, addend: complex) -> complex:
    """Replace one amplitude by `factor·amplitude + addend`, and give what it was."""
    before = complex(state[sample, 0, at], state[sample, 1, at])
    after = factor * before + addend
    state[sample, 0, at], state[sample, 1, at] = after.real, after.imag
    return before


@inline
def _attenuate(circuit: Circuit, step: int, state: Array, undo: bool) -> None:
    """Apply, or undo, the loss with which a step begins."""
    used = circuit.transmission.shape[1]
    if step > 0:
        for at in range(0, used, LANES):
            factor = load(circuit.transmission, (step - 1) * used + at, used - at)
            if undo:
                factor = 1.0 / factor
            for row in range(2 * state.shape[0]):
                position = row * circuit.plane + at
                store(state, position, used - at, load(state, position, used - at) * factor)


@inline
def _cross(circuit: Circuit, step: int, backward: bool, state: Array, readings: Array) -> None:
    """Carry fields through the MZIs of a column."""
    plane, samples = circuit.plane, state.shape[0]
    first, size, top, bottom = column_of(circuit, step)
    line_up(circuit, step, state, 0, 2 * samples, False)
    for k in range(0, size, LANES):
        count, mzi = size - k, first + k
        turns = phasors(circuit, mzi, count)
        for sample in range(samples):
            base = 2 * plane * sample + k
            u, v = load_split(state, base + top, plane), load_split(state, base + bottom, plane)
            u, v, inner, outer = carry(circuit.cell, circuit.splitters, mzi, turns, backward, u, v)
            store_split(state, base + top, plane, count, u)
            store_split(state, base + bottom, plane, count, v)
            if readings.size:
                theta, phi = shifters_of(circuit, mzi)
                store_woven(readings, sample * readings.shape[1] + theta, count, (inner,))
                store_woven(readings, sample * readings.shape[1] + phi, count, (outer,))
    line_up(circuit, step, state, 0, 2 * samples, True)


@kernel
def advance(circuit: Circuit, start: int, stop: int, state: Array, readings: Array) -> None:
    """Carry fields forward through steps `start` to `stop − 1`."""
    for step in range(start, stop):
        _attenuate(circuit, step, state, False)
        low, high = lones_of(circuit, step)
        for position in range(low, high, 2):
            at, index, factor = _lone(circuit, position)
            for sample in range(state.shape[0]):
                before = _turn(state, sample, at, factor, 0j)
                if readings.size:
                    readings[sample, index] = factor * before
        _cross(circuit, step, False, state, readings)


@kernel
def transpose(circuit: Circuit, adjoint: Array, readings: Array) -> None:
    """Carry adjoint fields backward through the whole mesh: `δ → Wᵀδ`."""
    for step in range(step_count(circuit) - 1, -1, -1):
        _cross(circuit, step, True, adjoint, readings)
        low, high = lones_of(circuit, step)
        for position in range(high - 2, low - 1, -2):
            at, index, factor = _lone(circuit, position)
            for sample in range(adjoint.shape[0]):
                before = _turn(adjoint, sample, at, factor, 0j)
                if readings.size:
                    readings[sample, index] = before
        _attenuate(circuit, step, adjoint, False)


@kernel
def retreat(
    circuit: Circuit, start: int, stop: int, state: Array, adjoint: Array, gradient: Array
) -> None:
    """Go back through steps `stop − 1` to `start`, and set their gradients, `−Im Σ A·A_adj`.

    The adjoint passes each element's transpose, and the forward field is recovered through
    its inverse. `state` is used up.
    """
    plane, cell, samples = circuit.plane, circuit.cell, state.shape[0]
    for step in range(stop - 1, start - 1, -1):
        first, size, top, bottom = column_of(circuit, step)
        for fields in (state, adjoint):
            line_up(circuit, step, fields, 0, 2 * samples, False)
        for k in range(0, size, LANES):
            count = size - k
            inner, outer = phasors(circuit, first + k, count)
            d_theta, d_phi = spread(0.0), spread(0.0)
            for sample in range(samples):
                up = 2 * plane * sample + k + top
                down = up - top + bottom
                a1, a2 = load_split(state, up, plane), load_split(state, down, plane)
                b1, b2 = load_split(adjoint, up, plane), load_split(adjoint, down, plane)
                for index in range(length(cell) - 1, -1, -1):
                    part = element(cell, index)
                    if part >= COUPLER:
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
            theta, phi = shifters_of(circuit, first + k)
            store(gradient, theta, count, d_theta)
            store(gradient, phi, count, d_phi)
        for fields in (state, adjoint):
            line_up(circuit, step, fields, 0, 2 * samples, True)
        low, high = lones_of(circuit, step)
        for position in range(high - 2, low - 1, -2):
            at, index, factor = _lone(circuit, position)
            total = 0.0
            for sample in range(samples):
                field = _turn(state, sample, at, factor.conjugate(), 0j)
                total -= (field * _turn(adjoint, sample, at, factor, 0j)).imag
            gradient[index] = total
        _attenuate(circuit, step, adjoint, False)
        _attenuate(circuit, step, state, True)


@kernel
def push(circuit: Circuit, rates: Array, state: Array, tangent: Array) -> None:
    """Carry fields and their tangents forward, while the phases change at these rates.

    Each shifter adds `i·rate·A` to the tangent, which otherwise travels as a field does.
    """
    plane, cell, samples = circuit.plane, circuit.cell, state.shape[0]
    for step in range(step_count(circuit)):
        for fields in (state, tangent):
            _attenuate(circuit, step, fields, False)
        low, high = lones_of(circuit, step)
        for position in range(low, high, 2):
            at, index, factor = _lone(circuit, position)
            for sample in range(samples):
                field = factor * _turn(state, sample, at, factor, 0j)
                _turn(tangent, sample, at, factor, 1j * rates[index] * field)
        first, size, top, bottom = column_of(circuit, step)
        for fields in (state, tangent):
            line_up(circuit, step, fields, 0, 2 * samples, False)
        for k in range(0, size, LANES):
            count = size - k
            inner, outer = phasors(circuit, first + k, count)
            theta, phi = shifters_of(circuit, first + k)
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
