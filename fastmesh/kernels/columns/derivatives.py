"""The backward pass, and the forward-mode derivative, along columns.

The arguments are as in `planes.py`. An `adjoint` or a `tangent` is a second state of the same
shape, and `gradient` and `rates` have one float64 for each phase.
"""

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    LANES,
    broadcast,
    load,
    load_split,
    prefetch_to_write,
    store,
    store_split,
)
from ...simd.jit import inline, kernel
from ...simd.vector import conj, imag
from ...simd.views import window
from ..cell import (
    BELOW,
    COUPLER,
    PHI,
    PLAIN,
    carry_tangents,
    couple,
    element_at,
    element_count,
    splitter,
)
from ..circuit import (
    Circuit,
    column_of,
    gather_ports,
    mzi_phasors,
    shifters_of,
    standalone_range,
    step_count,
)
from .bands import Band, has_standalone, mzis_in, prefetch_distance, prefetch_phasors
from .planes import attenuate, pack, shift_amplitude, standalone_shifter, unpack


@inline
def _undo_mzis(
    cell: int,
    circuit: Circuit,
    step: int,
    band: Band,
    state: Array,
    adjoint: Array,
    gradient: Array,
) -> None:
    """Take the fields `a` and the adjoints `b` back through a column's MZIs, and set their
    gradients.

    `a·b` is the same on both sides of a shifter, since one is divided by its phasor and the other
    multiplied.
    """
    plane = circuit.plane
    samples = len(state)
    first, _, top, bottom = column_of(circuit, step)
    low, high = mzis_in(circuit, step, band)
    theta, phi = shifters_of(circuit, first)
    ahead = prefetch_distance(circuit, step, band, True)
    k = low
    while k < high:
        count = high - k
        inner, outer = mzi_phasors(circuit, theta + k, phi + k, count)
        prefetch_phasors(circuit, theta + ahead + k, phi + ahead + k)
        prefetch_to_write(gradient, theta + ahead + k)
        prefetch_to_write(gradient, phi + ahead + k)
        d_theta, d_phi = broadcast(0.0), broadcast(0.0)
        # Every cell has these two. LLVM cannot tell that the stores below leave them alone.
        early = splitter(circuit.splitters, COUPLER, first + k)
        late = splitter(circuit.splitters, COUPLER + 1, first + k)
        for sample in range(samples):
            up = 2 * plane * sample + k + top
            down = up - top + bottom
            a1, a2 = load_split(state, up, plane), load_split(state, down, plane)
            b1, b2 = load_split(adjoint, up, plane), load_split(adjoint, down, plane)
            for index in range(element_count(cell) - 1, -1, -1):
                code = element_at(cell, index)
                if code >= COUPLER:
                    c, s = early if code == COUPLER else late
                    if code > COUPLER + 1:
                        c, s = splitter(circuit.splitters, code, first + k)
                    a1, a2 = couple(c, -s, a1, a2)
                    b1, b2 = couple(c, s, b1, b2)
                    continue
                phase_factor = outer if code & PHI else inner
                if code & BELOW:
                    slope = imag(a2 * b2)
                    a2 = a2 * conj(phase_factor)
                    b2 = b2 * phase_factor
                else:
                    slope = imag(a1 * b1)
                    a1 = a1 * conj(phase_factor)
                    b1 = b1 * phase_factor
                if code & PHI:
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
def backward_in_band(
    circuit: Circuit,
    start: int,
    stop: int,
    band: Band,
    state: Array,
    adjoint: Array,
    gradient: Array,
) -> None:
    """`backward_pass`, for one band of each column."""
    samples = len(state)
    for step in range(stop - 1, start - 1, -1):
        gather_ports(circuit, step, state, 0, 2 * samples, False)
        gather_ports(circuit, step, adjoint, 0, 2 * samples, False)
        if circuit.cell == PLAIN and samples == 1:
            _undo_mzis(PLAIN, circuit, step, band, window(state, (0, 1)), adjoint, gradient)
        elif circuit.cell == PLAIN:
            _undo_mzis(PLAIN, circuit, step, band, state, adjoint, gradient)
        else:
            _undo_mzis(circuit.cell, circuit, step, band, state, adjoint, gradient)
        gather_ports(circuit, step, state, 0, 2 * samples, True)
        gather_ports(circuit, step, adjoint, 0, 2 * samples, True)
        low, high = standalone_range(circuit, step)
        for position in range(high - 2, low - 1, -2):
            if not has_standalone(circuit, step, band, position):
                continue
            at, index, factor = standalone_shifter(circuit, position)
            total = 0.0
            for sample in range(samples):
                field = shift_amplitude(state, sample, at, factor.conjugate(), 0j)
                total -= (field * shift_amplitude(adjoint, sample, at, factor, 0j)).imag
            gradient[index] = total
        attenuate(circuit, step, band, adjoint, False)
        attenuate(circuit, step, band, state, True)


@kernel
def backward_pass(
    circuit: Circuit, start: int, stop: int, state: Array, adjoint: Array, gradient: Array
) -> None:
    """Go back through steps `stop − 1` to `start`, and set their gradients, `−Im Σ A·A_adj`.

    The adjoint passes each element's transpose, and the forward field is recovered through
    its inverse. `state` is used up.
    """
    backward_in_band(circuit, start, stop, None, state, adjoint, gradient)


@kernel
def push(
    circuit: Circuit, start: int, stop: int, rates: Array, state: Array, tangent: Array
) -> None:
    """Carry fields and their tangents through these steps, while the phases change at these
    `rates`.
    """
    plane = circuit.plane
    cell = circuit.cell
    samples = state.shape[0]
    for step in range(start, stop):
        for fields in (state, tangent):
            attenuate(circuit, step, None, fields, False)
        low, high = standalone_range(circuit, step)
        for position in range(low, high, 2):
            at, index, factor = standalone_shifter(circuit, position)
            for sample in range(samples):
                field = factor * shift_amplitude(state, sample, at, factor, 0j)
                shift_amplitude(tangent, sample, at, factor, 1j * rates[index] * field)
        first, size, top, bottom = column_of(circuit, step)
        for fields in (state, tangent):
            gather_ports(circuit, step, fields, 0, 2 * samples, False)
        for k in range(0, size, LANES):
            count = size - k
            theta, phi = shifters_of(circuit, first + k)
            phasors = mzi_phasors(circuit, theta, phi, count)
            own_rates = load(rates, theta, count), load(rates, phi, count), window(rates, (0, 0))
            for sample in range(samples):
                up = 2 * plane * sample + k + top
                down = up - top + bottom
                a1, a2 = load_split(state, up, plane), load_split(state, down, plane)
                t1, t2 = load_split(tangent, up, plane), load_split(tangent, down, plane)
                a1, a2, t1, t2 = carry_tangents(
                    cell, circuit.splitters, first + k, phasors, own_rates, (a1, a2), (t1, t2)
                )
                store_split(state, up, plane, count, a1)
                store_split(state, down, plane, count, a2)
                store_split(tangent, up, plane, count, t1)
                store_split(tangent, down, plane, count, t2)
        for fields in (state, tangent):
            gather_ports(circuit, step, fields, 0, 2 * samples, True)


@kernel
def pull_back(circuit: Circuit, state: Array, delta: Array, gradient: Array, gamma: Array) -> None:
    """The gradient and `gamma = Wᵀδ` in one call, from the `state` that `planes.forward` left,
    which stays as it is. The mesh must be one segment.
    """
    adjoint = np.zeros(state.shape)
    pack(circuit, delta, adjoint)
    backward_pass(circuit, 0, step_count(circuit), state.copy(), adjoint, gradient)
    unpack(circuit, adjoint, gamma)
