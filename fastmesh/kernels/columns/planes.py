"""Kernels that vectorize along a column, for few samples and for per-shifter readings.

They follow the light through each element of the cell and need no table: the sines are
computed as they go, once for all samples. A state has shape
(samples, 2, plane), real parts before imaginary parts, and is always float64.

`readings` is either empty or (samples, phases), and receives the amplitude just after each
phase shifter.
"""

import math

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, load_split, store, store_split, store_woven
from ...simd.jit import inline, kernel
from ...simd.views import window
from ..cell import PLAIN, carry
from ..circuit import (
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
from .bands import Band, has_lone, mzis_in, ports_in, prefetch_phasors, way_ahead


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
def lone(circuit: Circuit, position: int) -> tuple[int, int, complex]:
    """A lone shifter's place, the number of its phase, and its factor."""
    index = listed(circuit, position + 1)
    phase = circuit.phases[index]
    return (
        place(circuit, listed(circuit, position)),
        index,
        complex(math.cos(phase), math.sin(phase)),
    )


@inline
def turn_lone(state: Array, sample: int, at: int, factor: complex, addend: complex) -> complex:
    """Replace one amplitude by `factor·amplitude + addend`, and give what it was."""
    before = complex(state[sample, 0, at], state[sample, 1, at])
    after = factor * before + addend
    state[sample, 0, at], state[sample, 1, at] = after.real, after.imag
    return before


@inline
def _attenuate(circuit: Circuit, step: int, low: int, high: int, state: Array, undo: bool) -> None:
    for at in range(low, high, LANES):
        position = (step - 1) * circuit.transmission.shape[1] + at
        factor = load(circuit.transmission, position, high - at)
        if undo:
            factor = 1.0 / factor
        for row in range(2 * state.shape[0]):
            position = row * circuit.plane + at
            store(state, position, high - at, load(state, position, high - at) * factor)


@inline
def attenuate(circuit: Circuit, step: int, band: Band, state: Array, undo: bool) -> None:
    """Apply, or undo, the loss with which a step begins."""
    used = circuit.transmission.shape[1]
    if step == 0 or used == 0:
        return
    if band is None:
        _attenuate(circuit, step, 0, used, state, undo)
        return
    low, high = ports_in(circuit, step, band)
    for odd in range(2):
        first, last = place(circuit, low + (low + odd) % 2), place(circuit, high + (high + odd) % 2)
        _attenuate(circuit, step, first, last, state, undo)


@inline
def _cross_as(
    cell: int,
    circuit: Circuit,
    step: int,
    band: Band,
    backward: bool,
    state: Array,
    readings: Array,
) -> None:
    plane, samples = circuit.plane, state.shape[0]
    (first, _, top, bottom), (low, high) = column_of(circuit, step), mzis_in(circuit, step, band)
    (theta, phi), ahead = shifters_of(circuit, first), way_ahead(circuit, step, band, backward)
    k = low
    while k < high:
        count = high - k
        turns = phasors(circuit, theta + k, phi + k, count)
        prefetch_phasors(circuit, theta + ahead + k, phi + ahead + k)
        for sample in range(samples):
            base = 2 * plane * sample + k
            u, v = load_split(state, base + top, plane), load_split(state, base + bottom, plane)
            u, v, inner, outer = carry(cell, circuit.splitters, first + k, turns, backward, u, v)
            store_split(state, base + top, plane, count, u)
            store_split(state, base + bottom, plane, count, v)
            if readings.size:
                store_woven(readings, sample * readings.shape[1] + theta + k, count, (inner,))
                store_woven(readings, sample * readings.shape[1] + phi + k, count, (outer,))
        k += LANES


@inline
def _cross(
    circuit: Circuit, step: int, band: Band, backward: bool, state: Array, readings: Array
) -> None:
    """Carry fields through the MZIs of a column."""
    line_up(circuit, step, state, 0, 2 * len(state), False)
    unread = window(readings, (0, 0, 0))  # constants let LLVM drop loops and branches
    if circuit.cell != PLAIN or readings.size:
        _cross_as(circuit.cell, circuit, step, band, backward, state, readings)
    elif len(state) == 1:
        _cross_as(PLAIN, circuit, step, band, backward, window(state, (0, 1)), unread)
    else:
        _cross_as(PLAIN, circuit, step, band, backward, state, unread)
    line_up(circuit, step, state, 0, 2 * len(state), True)


@inline
def advance_in(
    circuit: Circuit, start: int, stop: int, band: Band, state: Array, readings: Array
) -> None:
    for step in range(start, stop):
        attenuate(circuit, step, band, state, False)
        low, high = lones_of(circuit, step)
        for position in range(low, high, 2):
            if not has_lone(circuit, step, band, position):
                continue
            at, index, factor = lone(circuit, position)
            for sample in range(state.shape[0]):
                before = turn_lone(state, sample, at, factor, 0j)
                if readings.size:
                    readings[sample, index] = factor * before
        _cross(circuit, step, band, False, state, readings)


@kernel
def advance(circuit: Circuit, start: int, stop: int, state: Array, readings: Array) -> None:
    """Carry fields forward through steps `start` to `stop − 1`."""
    advance_in(circuit, start, stop, None, state, readings)


@inline
def transpose_in(
    circuit: Circuit, start: int, stop: int, band: Band, adjoint: Array, readings: Array
) -> None:
    for step in range(stop - 1, start - 1, -1):
        _cross(circuit, step, band, True, adjoint, readings)
        low, high = lones_of(circuit, step)
        for position in range(high - 2, low - 1, -2):
            if not has_lone(circuit, step, band, position):
                continue
            at, index, factor = lone(circuit, position)
            for sample in range(adjoint.shape[0]):
                before = turn_lone(adjoint, sample, at, factor, 0j)
                if readings.size:
                    readings[sample, index] = before
        attenuate(circuit, step, band, adjoint, False)


@kernel
def transpose(circuit: Circuit, start: int, stop: int, adjoint: Array, readings: Array) -> None:
    """Carry adjoint fields back through steps `stop − 1` to `start`. All of them give `Wᵀδ`."""
    transpose_in(circuit, start, stop, None, adjoint, readings)


@kernel
def forward(circuit: Circuit, x: Array, state: Array, y: Array) -> None:
    """`y = W x` in one call, since each call from Python counts. `state` is left holding `y`."""
    pack(circuit, x, state)
    advance(circuit, 0, step_count(circuit), state, np.empty((0, 0), np.complex128))
    unpack(circuit, state, y)
