"""The forward pass and the transpose, along columns. The sines are computed on the way, once for
all samples.

The functions here share these arguments:

- `start` and `stop`: the range of steps to go through.
- `band`: the part of each column to do, or None for all of it (see `bands.py`).
- `readings`: (samples, phases), which receives the complex amplitude on the output side of each
  phase shifter. It may be empty.
"""

import math

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, load_split, store, store_interleaved, store_split
from ...simd.jit import inline, kernel
from ...simd.views import window
from ..cell import PLAIN, carry
from ..circuit import (
    Circuit,
    column_of,
    gather_ports,
    mzi_phasors,
    place,
    port_entry,
    shifters_of,
    standalone_range,
    step_count,
)
from .bands import Band, has_standalone, mzis_in, ports_in, prefetch_distance, prefetch_phasors


@kernel
def pack(circuit: Circuit, fields: Array, state: Array) -> None:
    """Write complex fields of shape (samples, n) to a state. Its padding stays as it is."""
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
def standalone_shifter(circuit: Circuit, position: int) -> tuple[int, int, complex]:
    """For the standalone shifter at this position in `circuit.ports`: its place in a plane, the
    number of its phase, and `exp(i·phase)`.
    """
    index = port_entry(circuit, position + 1)
    phase = circuit.phases[index]
    return (
        place(circuit, port_entry(circuit, position)),
        index,
        complex(math.cos(phase), math.sin(phase)),
    )


@inline
def shift_amplitude(
    state: Array, sample: int, at: int, factor: complex, addend: complex
) -> complex:
    """Replace the amplitude at the place `at` by `factor·amplitude + addend`, and give
    what it was.
    """
    before = complex(state[sample, 0, at], state[sample, 1, at])
    after = factor * before + addend
    state[sample, 0, at], state[sample, 1, at] = after.real, after.imag
    return before


@inline
def _attenuate(circuit: Circuit, step: int, low: int, high: int, state: Array, undo: bool) -> None:
    """Apply or `undo` a step's loss, at the places `low` to `high − 1` of every plane."""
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
def _cross_mzis(
    cell: int,
    circuit: Circuit,
    step: int,
    band: Band,
    backward: bool,
    state: Array,
    readings: Array,
) -> None:
    """Carry all samples through a column's MZIs, a vector of MZIs at a time.

    `cell` is `circuit.cell`. As an argument it can be a constant, for which LLVM unrolls the
    elements.
    """
    plane = circuit.plane
    samples = state.shape[0]
    first, _, top, bottom = column_of(circuit, step)
    low, high = mzis_in(circuit, step, band)
    theta, phi = shifters_of(circuit, first)
    ahead = prefetch_distance(circuit, step, band, backward)
    k = low
    while k < high:
        count = high - k
        phasors = mzi_phasors(circuit, theta + k, phi + k, count)
        prefetch_phasors(circuit, theta + ahead + k, phi + ahead + k)
        for sample in range(samples):
            base = 2 * plane * sample + k
            u, v = load_split(state, base + top, plane), load_split(state, base + bottom, plane)
            u, v, inner, outer = carry(cell, circuit.splitters, first + k, phasors, backward, u, v)
            store_split(state, base + top, plane, count, u)
            store_split(state, base + bottom, plane, count, v)
            if readings.size:
                store_interleaved(readings, sample * readings.shape[1] + theta + k, count, (inner,))
                store_interleaved(readings, sample * readings.shape[1] + phi + k, count, (outer,))
        k += LANES


@inline
def _cross(
    circuit: Circuit, step: int, band: Band, backward: bool, state: Array, readings: Array
) -> None:
    """Carry fields through the MZIs of a column, by the version of the loop that suits the call."""
    gather_ports(circuit, step, state, 0, 2 * len(state), False)
    unread = window(readings, (0, 0, 0))  # constants let LLVM drop loops and branches
    if circuit.cell != PLAIN or readings.size:
        _cross_mzis(circuit.cell, circuit, step, band, backward, state, readings)
    elif len(state) == 1:
        _cross_mzis(PLAIN, circuit, step, band, backward, window(state, (0, 1)), unread)
    else:
        _cross_mzis(PLAIN, circuit, step, band, backward, state, unread)
    gather_ports(circuit, step, state, 0, 2 * len(state), True)


@inline
def forward_in_band(
    circuit: Circuit, start: int, stop: int, band: Band, state: Array, readings: Array
) -> None:
    """`forward_pass`, for one band of each column."""
    for step in range(start, stop):
        attenuate(circuit, step, band, state, False)
        low, high = standalone_range(circuit, step)
        for position in range(low, high, 2):
            if not has_standalone(circuit, step, band, position):
                continue
            at, index, factor = standalone_shifter(circuit, position)
            for sample in range(state.shape[0]):
                before = shift_amplitude(state, sample, at, factor, 0j)
                if readings.size:
                    readings[sample, index] = factor * before
        _cross(circuit, step, band, False, state, readings)


@kernel
def forward_pass(circuit: Circuit, start: int, stop: int, state: Array, readings: Array) -> None:
    """Carry fields forward through steps `start` to `stop − 1`."""
    forward_in_band(circuit, start, stop, None, state, readings)


@inline
def transpose_in_band(
    circuit: Circuit, start: int, stop: int, band: Band, adjoint: Array, readings: Array
) -> None:
    """`transpose`, for one band of each column."""
    for step in range(stop - 1, start - 1, -1):
        _cross(circuit, step, band, True, adjoint, readings)
        low, high = standalone_range(circuit, step)
        for position in range(high - 2, low - 1, -2):
            if not has_standalone(circuit, step, band, position):
                continue
            at, index, factor = standalone_shifter(circuit, position)
            for sample in range(adjoint.shape[0]):
                before = shift_amplitude(adjoint, sample, at, factor, 0j)
                if readings.size:
                    readings[sample, index] = before
        attenuate(circuit, step, band, adjoint, False)


@kernel
def transpose(circuit: Circuit, start: int, stop: int, adjoint: Array, readings: Array) -> None:
    """Carry adjoint fields back through steps `stop − 1` to `start`. All of them give `Wᵀδ`."""
    transpose_in_band(circuit, start, stop, None, adjoint, readings)


@kernel
def forward(circuit: Circuit, x: Array, state: Array, y: Array) -> None:
    """`y = W x` in one call, since each call from Python counts. `state` is left holding `y`."""
    pack(circuit, x, state)
    forward_pass(circuit, 0, step_count(circuit), state, np.empty((0, 0), np.complex128))
    unpack(circuit, state, y)
