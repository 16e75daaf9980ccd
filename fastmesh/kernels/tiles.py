"""Kernels that vectorize across samples, and run a program of shears (see `fold`).

A state has shape (tiles, n, width, 2, lanes). A tile holds `width · lanes` samples, and each
of its ports is one contiguous row of vectors, real parts before imaginary parts. Samples that
pad the last tile are zero.
"""

from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ..simd.access import add_sums, lanes_of, load_split, spread_pair, store_split, zeros_of
from ..simd.jit import VECTOR_BYTES, inline, kernel
from ..simd.vector import Vec, compose, conj, imag, mul_add, power, real
from . import unfold
from .circuit import FIRST_MZI, Circuit, entry, listed
from .fold import CHAIN, PANEL_COLUMNS, STRIP_MZIS, SWAP_INPUTS, WORK_ROWS, Program, fold

TILE_WIDTH = 8
"""The most vectors in a row. They share the cost of loading an MZI and of summing lanes."""

_CHAIN_WIDTH = VECTOR_BYTES // 16  # vectors that a chain carries: all that the registers allow

Pair: TypeAlias = tuple[Vec, Vec]


@kernel
def pack(fields: Array, state: Array) -> None:
    lanes = lanes_of(state)
    for tile in range(state.shape[0]):
        for vector in range(state.shape[2]):
            first = (tile * state.shape[2] + vector) * lanes
            for port in range(state.shape[1]):
                for lane in range(lanes):
                    used = first + lane < fields.shape[0]
                    value = fields[np.uint64(first + lane), port] if used else 0j
                    state[tile, port, vector, 0, lane] = value.real
                    state[tile, port, vector, 1, lane] = value.imag


@kernel
def unpack(state: Array, fields: Array) -> None:
    lanes = lanes_of(state)
    for tile in range(state.shape[0]):
        for vector in range(state.shape[2]):
            first = (tile * state.shape[2] + vector) * lanes
            for port in range(state.shape[1]):
                for lane in range(min(lanes, fields.shape[0] - first)):
                    x, y = state[tile, port, vector, 0, lane], state[tile, port, vector, 1, lane]
                    fields[np.uint64(first + lane), port] = complex(x, y)


@inline
def _get(state: Array, position: int) -> Vec:
    return load_split(state, position, lanes_of(state))


@inline
def _put(state: Array, position: int, value: Vec) -> None:
    store_split(state, position, lanes_of(state), lanes_of(state), value)


@inline
def _mzis(circuit: Circuit, program: Program, panel: int) -> tuple[int, int]:
    start, stop = program.panels[panel], program.panels[panel + 1]
    return entry(circuit, start, FIRST_MZI), entry(circuit, stop, FIRST_MZI)


@inline
def _rows(
    circuit: Circuit, program: Program, mzi: int, base: int, row: int
) -> tuple[int, int, int, int]:
    """Positions of the rows to which an MZI's `u` and `v` go, and of those they come from."""
    route = program.routes[np.uint64(mzi)]
    pair = (route >> 3) << 1
    top, bottom = base + listed(circuit, pair) * row, base + listed(circuit, pair + 1) * row
    before, after = (route & SWAP_INPUTS) * (bottom - top), (route >> 1 & 1) * (bottom - top)
    return top + after, bottom - after, top + before, bottom - before


@inline
def _scale(program: Program, panel: int, state: Array, base: int, row: int) -> None:
    """Apply a panel's diagonal to one tile."""
    n = state.shape[1]
    for port in range(n):
        factor = spread_pair(program.diagonals, 2 * (panel * n + port))
        for at in range(base + port * row, base + (port + 1) * row, 2 * lanes_of(state)):
            _put(state, at, factor * _get(state, at))


@inline
def _shears(program: Program, mzi: int) -> tuple[Vec, Vec]:
    return spread_pair(program.shears, 4 * mzi), spread_pair(program.shears, 4 * mzi + 2)


@inline
def _link(
    state: Array, at: int, rows: tuple[int, int, int, int], first: Pair, second: Pair, carried: Vec
) -> Vec:
    """One MZI of each column of a chain. The lower output of the first is carried to the next."""
    v = _get(state, rows[1] + at)
    u = mul_add(first[0], v, _get(state, rows[0] + at))
    above = mul_add(second[0], u, carried)
    _put(state, rows[2] + at, above)
    _put(state, rows[3] + at, mul_add(second[1], above, u))
    return mul_add(first[1], u, v)


@inline
def _chain(program: Program, mzi: int, state: Array, top: int, row: int) -> None:
    """Two columns of a strip at once, with half the loads and stores. `top` is its first row."""
    pitch = 2 * lanes_of(state)
    for start in range(top, top + row, _CHAIN_WIDTH * pitch):
        c0 = c2 = c3 = _get(state, start - row)
        c1 = _get(state, start - row + pitch)
        if _CHAIN_WIDTH > 2:
            c2, c3 = _get(state, start - row + 2 * pitch), _get(state, start - row + 3 * pitch)
        for k in range(STRIP_MZIS):
            early, late, at = mzi + k, mzi + STRIP_MZIS + k, start + 2 * k * row
            before = (program.routes[np.uint64(early)] & SWAP_INPUTS) * row
            after = (program.routes[np.uint64(late)] >> 1 & 1) * row
            rows = before, row - before, after - row, -after
            first, second = _shears(program, early), _shears(program, late)
            c0 = _link(state, at, rows, first, second, c0)
            c1 = _link(state, at + pitch, rows, first, second, c1)
            if _CHAIN_WIDTH > 2:
                c2 = _link(state, at + 2 * pitch, rows, first, second, c2)
                c3 = _link(state, at + 3 * pitch, rows, first, second, c3)
        last = start + (2 * STRIP_MZIS - 1) * row
        _put(state, last, c0)
        _put(state, last + pitch, c1)
        if _CHAIN_WIDTH > 2:
            _put(state, last + 2 * pitch, c2)
            _put(state, last + 3 * pitch, c3)


@inline
def _shear(
    circuit: Circuit, program: Program, mzi: int, last: int, state: Array, base: int, width: int
) -> None:
    pitch = 2 * lanes_of(state)
    row = width * pitch
    while mzi < last:
        out_u, out_v, row_u, row_v = _rows(circuit, program, mzi, base, row)
        if program.routes[np.uint64(mzi)] & CHAIN and width % _CHAIN_WIDTH == 0:
            _chain(program, mzi, state, out_u, row)
            mzi += 2 * STRIP_MZIS
            continue
        a, b = _shears(program, mzi)
        for vector in range(width):
            at = vector * pitch
            v = _get(state, row_v + at)
            u = mul_add(a, v, _get(state, row_u + at))
            _put(state, out_u + at, u)
            _put(state, out_v + at, mul_add(b, u, v))
        mzi += 1


@kernel
def advance(circuit: Circuit, program: Program, start: int, stop: int, state: Array) -> None:
    """Carry fields forward through panels `start` to `stop − 1`: `u += a·v`, `v += b·u`."""
    width = state.shape[2]
    row = 2 * width * lanes_of(state)
    for tile in range(state.shape[0]):
        base = tile * circuit.n * row
        for panel in range(start, stop):
            _scale(program, panel, state, base, row)
            first, last = _mzis(circuit, program, panel)
            if width == TILE_WIDTH:  # a constant width lets LLVM unroll the rows
                _shear(circuit, program, first, last, state, base, TILE_WIDTH)
            else:
                _shear(circuit, program, first, last, state, base, width)


@kernel
def transpose(circuit: Circuit, program: Program, adjoint: Array) -> None:
    """Carry adjoint fields backward through the whole mesh: `u += b·v`, `v += a·u`."""
    pitch = 2 * lanes_of(adjoint)
    row = adjoint.shape[2] * pitch
    for tile in range(adjoint.shape[0]):
        base = tile * circuit.n * row
        for panel in range(program.panels.size - 2, -1, -1):
            first, last = _mzis(circuit, program, panel)
            for mzi in range(last - 1, first - 1, -1):
                a, b = _shears(program, mzi)
                out_u, out_v, row_u, row_v = _rows(circuit, program, mzi, base, row)
                for at in range(0, row, pitch):
                    v = _get(adjoint, out_v + at)
                    u = mul_add(b, v, _get(adjoint, out_u + at))
                    _put(adjoint, row_u + at, u)
                    _put(adjoint, row_v + at, mul_add(a, u, v))
            _scale(program, panel, adjoint, base, row)


@inline
def _unshear(
    circuit: Circuit,
    program: Program,
    first: int,
    last: int,
    state: Array,
    adjoint: Array,
    base: int,
    sums: Array,
) -> None:
    """Undo the shears on the field, transpose them on the adjoint, and add up the products."""
    pitch = 2 * lanes_of(state)
    row = state.shape[2] * pitch
    zero = zeros_of(state)
    for mzi in range(last - 1, first - 1, -1):
        a, b = _shears(program, mzi)
        out_u, out_v, row_u, row_v = _rows(circuit, program, mzi, base, row)
        sum_a, sum_b = zero, zero
        for vector in range(state.shape[2]):
            at = vector * pitch
            u, adjoint_v = _get(state, out_u + at), _get(adjoint, out_v + at)
            sum_b = mul_add(adjoint_v, u, sum_b)
            v = mul_add(-b, u, _get(state, out_v + at))
            adjoint_u = mul_add(b, adjoint_v, _get(adjoint, out_u + at))
            sum_a = mul_add(adjoint_u, v, sum_a)
            _put(state, row_v + at, v)
            _put(state, row_u + at, mul_add(-a, v, u))
            _put(adjoint, row_u + at, adjoint_u)
            _put(adjoint, row_v + at, mul_add(a, adjoint_u, adjoint_v))
        add_sums(sums, 4 * (mzi - first), sum_a, sum_b)


@inline
def _unscale(
    program: Program, panel: int, state: Array, adjoint: Array, base: int, products: Array
) -> None:
    """Go back through a panel's diagonal, and add up `field·adjoint` per port."""
    n, pitch = state.shape[1], 2 * lanes_of(state)
    row = state.shape[2] * pitch
    zero = zeros_of(state)
    for port in range(n):
        factor = spread_pair(program.diagonals, 2 * (panel * n + port))
        inverse = conj(factor) / power(factor)
        total = zero
        for at in range(base + port * row, base + (port + 1) * row, pitch):
            field, back = _get(state, at), _get(adjoint, at)
            total = mul_add(field, back, total)
            _put(state, at, field * inverse)
            _put(adjoint, at, back * factor)
        add_sums(products, 4 * port, total, zero)


@inline
def _clear(sums: Array, rows: int) -> None:
    for row in range(rows):
        for part in range(4):
            sums[row, part] = 0


@kernel
def retreat(
    circuit: Circuit,
    program: Program,
    start: int,
    stop: int,
    state: Array,
    adjoint: Array,
    gradient: Array,
) -> None:
    """Go back through panels `stop − 1` to `start`, and set their gradients.

    `state` is used up. All tiles pass one panel before any starts the next, so only one
    panel's sums are held at a time.
    """
    tile_size = state.size // state.shape[0]
    sums = np.empty((PANEL_COLUMNS * (circuit.n // 2), 4), state.dtype)
    products, work = np.empty((circuit.n, 4), state.dtype), np.zeros((WORK_ROWS, circuit.plane))
    for panel in range(stop - 1, start - 1, -1):
        first, last = _mzis(circuit, program, panel)
        _clear(products, circuit.n)
        _clear(sums, last - first)
        for tile in range(state.shape[0]):
            _unshear(circuit, program, first, last, state, adjoint, tile * tile_size, sums)
            _unscale(program, panel, state, adjoint, tile * tile_size, products)
        steps = program.panels[panel], program.panels[panel + 1]
        unfold.gradients(circuit, steps[0], steps[1], products, sums, work, gradient)


@inline
def _cohere(u: Vec, v: Vec, mixed: Vec, own: Vec) -> tuple[Vec, Vec]:
    """Add `u·conj(v)` to `mixed`, and `|u|² + i|v|²` to `own`."""
    of_u = mul_add(real(u), real(u), mul_add(imag(u), imag(u), real(own)))
    of_v = mul_add(real(v), real(v), mul_add(imag(v), imag(v), imag(own)))
    return mul_add(u, conj(v), mixed), compose(of_u, of_v)


@inline
def _watch(
    circuit: Circuit,
    program: Program,
    first: int,
    last: int,
    backward: bool,
    state: Array,
    base: int,
    sums: Array,
) -> None:
    """Run a panel's shears, or their transposes, and add up products at each input side."""
    pitch = 2 * lanes_of(state)
    row = state.shape[2] * pitch
    for done in range(last - first):
        mzi = last - 1 - done if backward else first + done
        a, b = _shears(program, mzi)
        out_u, out_v, row_u, row_v = _rows(circuit, program, mzi, base, row)
        mixed, own = zeros_of(state), zeros_of(state)
        for vector in range(state.shape[2]):
            at = vector * pitch
            if backward:
                v = _get(state, out_v + at)
                u = mul_add(b, v, _get(state, out_u + at))
                v = mul_add(a, u, v)
                mixed, own = _cohere(u, v, mixed, own)
                _put(state, row_u + at, u)
                _put(state, row_v + at, v)
            else:
                u, v = _get(state, row_u + at), _get(state, row_v + at)
                mixed, own = _cohere(u, v, mixed, own)
                u = mul_add(a, v, u)
                _put(state, out_u + at, u)
                _put(state, out_v + at, mul_add(b, u, v))
        add_sums(sums, 4 * (mzi - first), mixed, own)


@inline
def _weigh(state: Array, base: int, row: int, per_port: Array) -> None:
    """Add each port's power to the second of its four sums."""
    zero = zeros_of(state)
    for port in range(state.shape[1]):
        total = imag(zero)
        for at in range(base + port * row, base + (port + 1) * row, 2 * lanes_of(state)):
            total = total + power(_get(state, at))
        add_sums(per_port, 4 * port, compose(real(zero), total), zero)


@kernel
def monitor(
    circuit: Circuit, program: Program, backward: bool, state: Array, powers: Array
) -> None:
    """Carry fields through the whole mesh, and set `Σ|A|²` over the samples for each shifter."""
    tile_size = state.size // state.shape[0]
    row, count = tile_size // circuit.n, program.panels.size - 1
    sums = np.empty((PANEL_COLUMNS * (circuit.n // 2), 4), state.dtype)
    per_port, work = np.empty((circuit.n, 4), state.dtype), np.zeros((WORK_ROWS, circuit.plane))
    for done in range(count):
        panel = count - 1 - done if backward else done
        first, last = _mzis(circuit, program, panel)
        _clear(sums, last - first)
        _clear(per_port, circuit.n)
        for base in range(0, state.size, tile_size):
            if backward:
                _watch(circuit, program, first, last, True, state, base, sums)
                _weigh(state, base, row, per_port)
            _scale(program, panel, state, base, row)
            if not backward:
                _weigh(state, base, row, per_port)
                _watch(circuit, program, first, last, False, state, base, sums)
        steps = program.panels[panel], program.panels[panel + 1]
        unfold.powers(circuit, steps[0], steps[1], backward, per_port, sums, work, powers)


@kernel
def propagate(
    circuit: Circuit, program: Program, part: int, parts: int, x: Array, state: Array, y: Array
) -> None:
    """One thread's whole forward pass. Between separate calls, threads would queue for the GIL."""
    fold(circuit, program, part, parts)
    pack(x, state)
    advance(circuit, program, 0, program.panels.size - 1, state)
    unpack(state, y)
