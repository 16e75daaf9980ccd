"""Kernels that vectorize along a column, for few samples and for per-shifter readings.

They follow the light through each element of `T = P(φ) B(α₂) P(θ) B(α₁)` and need no table:
the sines are computed as they go, once for all samples. A state has shape
(samples, 2, plane), real parts before imaginary parts, and is always float64.

`readings` is either empty or (samples, phases), and receives the amplitude just after each
phase shifter.
"""

import math

from ..simd.access import LANES, load, load_split, spread, store, store_split, store_woven
from ..simd.jit import inline, kernel
from ..simd.vector import Vec, conj, imag, mul_add, times_i
from .circuit import Array, Circuit, column_of, phasors, place, shifters_of, splitter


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
def _couple(c: Vec, s: Vec, upper: Vec, lower: Vec) -> tuple[Vec, Vec]:
    """Apply `B = [[c, is], [is, c]]`, which is its own transpose. `−s` gives its inverse."""
    return mul_add(s, times_i(lower), c * upper), mul_add(s, times_i(upper), c * lower)


@inline
def _screen(circuit: Circuit, state: Array) -> None:
    for port in range(circuit.n):
        cos, sin = math.cos(circuit.phases[port]), math.sin(circuit.phases[port])
        at = place(circuit, port)
        for sample in range(state.shape[0]):
            x, y = state[sample, 0, at], state[sample, 1, at]
            state[sample, 0, at] = cos * x - sin * y
            state[sample, 1, at] = sin * x + cos * y


@inline
def _read_screen(circuit: Circuit, state: Array, readings: Array) -> None:
    for sample in range(readings.shape[0]):
        for port in range(circuit.n):
            at = place(circuit, port)
            readings[sample, port] = complex(state[sample, 0, at], state[sample, 1, at])


@inline
def _attenuate(circuit: Circuit, step: int, state: Array, undo: bool) -> None:
    """Apply, or undo, the loss with which a step begins."""
    plane = circuit.plane
    if step > 0 and circuit.transmission.size:
        for at in range(0, plane, LANES):
            factor = load(circuit.transmission, (step - 1) * plane + at, plane - at)
            if undo:
                factor = 1.0 / factor
            for row in range(2 * state.shape[0]):
                position = row * plane + at
                store(state, position, plane - at, load(state, position, plane - at) * factor)


@kernel
def advance(circuit: Circuit, start: int, stop: int, state: Array, readings: Array) -> None:
    """Carry fields forward through steps `start` to `stop − 1`."""
    plane = circuit.plane
    if start == 0:
        _screen(circuit, state)
        _read_screen(circuit, state, readings)
    for step in range(start, stop):
        _attenuate(circuit, step, state, False)
        first, size, top, bottom = column_of(circuit, step)
        for k in range(0, size, LANES):
            count = size - k
            inner, outer = phasors(circuit, first + k, count)
            c1, s1 = splitter(circuit, 0, first + k, count)
            c2, s2 = splitter(circuit, 1, first + k, count)
            for sample in range(state.shape[0]):
                base = 2 * plane * sample + k
                upper = load_split(state, base + top, plane)
                lower = load_split(state, base + bottom, plane)
                upper, lower = _couple(c1, s1, upper, lower)
                arm = upper * inner
                upper, lower = _couple(c2, s2, arm, lower)
                upper = upper * outer
                store_split(state, base + top, plane, count, upper)
                store_split(state, base + bottom, plane, count, lower)
                if readings.size:
                    theta, phi = shifters_of(circuit, first + k)
                    store_woven(readings, sample * readings.shape[1] + theta, count, (arm,))
                    store_woven(readings, sample * readings.shape[1] + phi, count, (upper,))


@kernel
def transpose(circuit: Circuit, adjoint: Array, readings: Array) -> None:
    """Carry adjoint fields backward through the whole mesh: `δ → Wᵀδ`."""
    plane = circuit.plane
    for step in range(circuit.offsets.size - 2, -1, -1):
        first, size, top, bottom = column_of(circuit, step)
        for k in range(0, size, LANES):
            count = size - k
            inner, outer = phasors(circuit, first + k, count)
            c2, s2 = splitter(circuit, 1, first + k, count)
            c1, s1 = splitter(circuit, 0, first + k, count)
            for sample in range(adjoint.shape[0]):
                base = 2 * plane * sample + k
                entering = load_split(adjoint, base + top, plane)
                lower = load_split(adjoint, base + bottom, plane)
                arm, lower = _couple(c2, s2, entering * outer, lower)
                upper, lower = _couple(c1, s1, arm * inner, lower)
                store_split(adjoint, base + top, plane, count, upper)
                store_split(adjoint, base + bottom, plane, count, lower)
                if readings.size:
                    theta, phi = shifters_of(circuit, first + k)
                    store_woven(readings, sample * readings.shape[1] + theta, count, (arm,))
                    store_woven(readings, sample * readings.shape[1] + phi, count, (entering,))
        _attenuate(circuit, step, adjoint, False)
    _read_screen(circuit, adjoint, readings)
    _screen(circuit, adjoint)


@kernel
def retreat(
    circuit: Circuit, start: int, stop: int, state: Array, adjoint: Array, gradient: Array
) -> None:
    """Go back through steps `stop − 1` to `start`, and set their gradients, `−Im Σ A·A_adj`.

    The adjoint passes each element's transpose, and the forward field is recovered through
    its inverse. `state` is used up.
    """
    plane = circuit.plane
    for step in range(stop - 1, start - 1, -1):
        first, size, top, bottom = column_of(circuit, step)
        for k in range(0, size, LANES):
            count = size - k
            inner, outer = phasors(circuit, first + k, count)
            c1, s1 = splitter(circuit, 0, first + k, count)
            c2, s2 = splitter(circuit, 1, first + k, count)
            d_theta, d_phi = spread(0.0), spread(0.0)
            for sample in range(state.shape[0]):
                up = 2 * plane * sample + k + top
                down = up - top + bottom
                a1, a2 = load_split(state, up, plane), load_split(state, down, plane)
                b1, b2 = load_split(adjoint, up, plane), load_split(adjoint, down, plane)
                d_phi = d_phi - imag(a1 * b1)
                a1, a2 = _couple(c2, -s2, a1 * conj(outer), a2)
                b1, b2 = _couple(c2, s2, b1 * outer, b2)
                d_theta = d_theta - imag(a1 * b1)
                a1, a2 = _couple(c1, -s1, a1 * conj(inner), a2)
                b1, b2 = _couple(c1, s1, b1 * inner, b2)
                store_split(state, up, plane, count, a1)
                store_split(state, down, plane, count, a2)
                store_split(adjoint, up, plane, count, b1)
                store_split(adjoint, down, plane, count, b2)
            theta, phi = shifters_of(circuit, first + k)
            store(gradient, theta, count, d_theta)
            store(gradient, phi, count, d_phi)
        _attenuate(circuit, step, adjoint, False)
        _attenuate(circuit, step, state, True)
    if start == 0:
        for port in range(circuit.n):
            at = place(circuit, port)
            total = 0.0
            for sample in range(state.shape[0]):
                total -= state[sample, 0, at] * adjoint[sample, 1, at]
                total -= state[sample, 1, at] * adjoint[sample, 0, at]
            gradient[port] = total
        _screen(circuit, adjoint)
