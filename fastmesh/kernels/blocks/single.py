"""Kernels for small meshes, in which each MZI is a plain 2×2 block.

A block takes twice the arithmetic of a shear, but its table needs no walk through the columns:
all sines, all blocks and all gradients are each one flat loop. Up to some tens of ports, that
is worth more. These kernels allocate nothing, so compiled training and ensembles can call them
for mesh after mesh.

Fields are (samples, 2n), with real and imaginary parts in turn. They are swept a *tile* at a
time, with vectors across the samples. For a *dense* mesh only the unit vectors are swept, and
the samples meet the matrix. The way back undoes each block, so the loss must be mild.

Fields, `room` and `scratch` have one precision. Sines and gradients are computed in double.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    LANES,
    add_sums,
    lanes_of,
    load,
    load_doubles,
    load_woven,
    spread_at,
    store,
    store_split,
    zeros_of,
)
from ...simd.buffers import clear
from ...simd.jit import VECTOR_BYTES, also_compiled, inline, routine
from ...simd.trig import PHASE_LIMIT, phasor
from ...simd.vector import Vec, absolute, any_lane, compose, conj, imag, like, mul_add, real
from ...simd.views import window
from ..cell import diagonals, matrix_of
from ..products.narrow import PANEL_BYTES, multiply
from ..shears.tiles import get, put

_WIDTH = 8  # the most vectors in a row of a tile
_ROW = 2 * _WIDTH + 1  # vectors: the spare one spreads the rows over the cache's sets

UPPER, LOWER, NUMBER, PHASE = range(4)
"""The columns of `Blocks.elements`. The MZIs have the first numbers. A lone element has the lower
port −1, and the number of its phase or −1."""


class Blocks(NamedTuple):
    """A mesh as a list of elements, and where its work arrays lie in `room`."""

    n: int
    n_mzi: int
    cell: int
    dense: bool
    elements: Array
    """(count, 4), in the order of the sweep."""
    splitters: Array
    gains: Array
    """(count, 2), in the same order: what reaches the element of each input. Empty without loss."""
    offsets: Array
    """Added to the phases, unless it is empty."""
    room: Array
    """`room_size` floats that keep this mesh's state from `begin` to `end`."""
    scratch: Array
    """Of `scratch_size`. Meshes can share it."""


@also_compiled
def _stride(count: int) -> int:
    """Of the rows of the table. There are at least as many elements as half the phases."""
    return (2 * count + 2 * LANES) // LANES * LANES + LANES


@also_compiled
def room_size(n: int, count: int, dense: bool) -> int:
    return 12 * _stride(count) + dense * 6 * n * n


@also_compiled
def scratch_size(n: int) -> int:
    """In units of 8 bytes."""
    return (_STATE + 2 * n * _ROW + 5) * LANES


_TURNS, _TABLE, _SUMS, _MATRICES = 0, 2, 10, 12  # the rows of `room` at which its parts start
_STATE = PANEL_BYTES // VECTOR_BYTES  # the vector of `scratch` at which the tiles start


@inline
def _pair(array: Array, position: int, gap: int) -> Vec:
    return compose(spread_at(array, position), spread_at(array, position + gap))


@inline
def _turns(mesh: Blocks, stride: int, mzi: int) -> tuple[Vec, Vec]:
    room, theta = mesh.room, _TURNS * stride + mesh.n + mzi
    inner = compose(load_doubles(room, theta), load_doubles(room, theta + stride))
    phi = theta + mesh.n_mzi
    return inner, compose(load_doubles(room, phi), load_doubles(room, phi + stride))


@inline
def _gain(mesh: Blocks, k: int, side: int) -> Vec:
    return like(zeros_of(mesh.room), mesh.gains[k, side])


@routine
def _pack(fields: Array, first: int, count: int, tile: Array, base: int) -> None:
    lanes = lanes_of(tile)
    for sample in range(count):
        at, row = np.uint64(base + sample // lanes * lanes + sample), np.uint64(first + sample)
        for port in range(fields.shape[1] >> 1):
            tile[at], tile[at + np.uint64(lanes)] = fields[row, 2 * port], fields[row, 2 * port + 1]
            at += np.uint64(_ROW * lanes)
    for sample in range(count, (count + lanes - 1) // lanes * lanes):
        for port in range(fields.shape[1] >> 1):
            spare = base + (port * _ROW + sample // lanes) * lanes + sample
            tile[spare] = tile[spare + lanes] = 0.0


@routine
def _unpack(tile: Array, base: int, first: int, count: int, fields: Array) -> None:
    lanes = lanes_of(tile)
    for sample in range(count):
        at, row = np.uint64(base + sample // lanes * lanes + sample), np.uint64(first + sample)
        for port in range(fields.shape[1] >> 1):
            fields[row, 2 * port], fields[row, 2 * port + 1] = tile[at], tile[at + np.uint64(lanes)]
            at += np.uint64(_ROW * lanes)


@inline
def _element(mesh: Blocks, stride: int, k: int) -> tuple[int, int, int, Vec, Vec, Vec, Vec]:
    """Its rows in a tile, its number, and its matrix. A lone element has only a first entry."""
    upper, lower = mesh.elements[k, UPPER], mesh.elements[k, LOWER]
    number, row = mesh.elements[k, NUMBER], _ROW * lanes_of(mesh.room)
    if lower < 0:
        factor, phase = zeros_of(mesh.room) + 1.0, mesh.elements[k, PHASE]
        if phase >= 0:
            factor = _pair(mesh.room, _TURNS * stride + phase, stride)
        return upper * row, -1, number, factor, factor, factor, factor
    at, room = _TABLE * stride + number, mesh.room
    t11, t12 = _pair(room, at, stride), _pair(room, at + 2 * stride, stride)
    t21, t22 = _pair(room, at + 4 * stride, stride), _pair(room, at + 6 * stride, stride)
    return upper * row, lower * row, number, t11, t12, t21, t22


@inline
def _scale(tile: Array, start: int, span: int, factor: Vec) -> None:
    for at in range(start, start + span, 2 * lanes_of(tile)):
        put(tile, at, get(tile, at) * factor)


@routine
def _sweep(mesh: Blocks, x: Array, y: Array) -> None:
    """`y = W x`."""
    tile, stride, lanes = mesh.scratch, _stride(len(mesh.elements)), lanes_of(mesh.scratch)
    base = _STATE * lanes
    for first in range(0, len(x), _WIDTH * lanes):
        count = min(len(x) - first, _WIDTH * lanes)
        span = (count + lanes - 1) // lanes * 2 * lanes
        _pack(x, first, count, tile, base)
        for k in range(len(mesh.elements)):
            top, bottom, _, t11, t12, t21, t22 = _element(mesh, stride, k)
            if mesh.gains.size:
                _scale(tile, base + top, span, _gain(mesh, k, 0))
                if bottom >= 0:
                    _scale(tile, base + bottom, span, _gain(mesh, k, 1))
            if bottom < 0:
                _scale(tile, base + top, span, t11)
                continue
            for at in range(base, base + span, 2 * lanes):
                u, v = get(tile, at + top), get(tile, at + bottom)
                put(tile, at + top, mul_add(t12, v, t11 * u))
                put(tile, at + bottom, mul_add(t22, v, t21 * u))
        _unpack(tile, base, first, count, y)


@routine
def _sweep_back(mesh: Blocks, y: Array, delta: Array, gamma: Array) -> None:
    """`gamma = Wᵀδ` unless it is empty, and add `(Q − Q†)/2i` at each input (see `diagonals`)."""
    tile, stride, lanes = mesh.scratch, _stride(len(mesh.elements)), lanes_of(mesh.scratch)
    base, apart, zero = _STATE * lanes, (mesh.n * _ROW + 5) * lanes, real(zeros_of(tile))
    for first in range(0, len(y), _WIDTH * lanes):
        count = min(len(y) - first, _WIDTH * lanes)
        span = (count + lanes - 1) // lanes * 2 * lanes
        _pack(y, first, count, tile, base)
        _pack(delta, first, count, tile, base + apart)
        for k in range(len(mesh.elements) - 1, -1, -1):
            top, bottom, number, t11, t12, t21, t22 = _element(mesh, stride, k)
            h1, h2, mixed = zero, zero, compose(zero, zero)
            for up in range(base + top, base + top + span, 2 * lanes):
                f1, d1 = get(tile, up), get(tile, up + apart)
                if bottom < 0:
                    f1, d1 = conj(t11) * f1, t11 * d1
                else:
                    down = up - top + bottom
                    f2, d2 = get(tile, down), get(tile, down + apart)
                    f1, f2 = (
                        mul_add(conj(t21), f2, conj(t11) * f1),
                        mul_add(conj(t22), f2, conj(t12) * f1),
                    )
                    d1, d2 = mul_add(t21, d2, t11 * d1), mul_add(t22, d2, t12 * d1)
                    put(tile, down, f2)
                    put(tile, down + apart, d2)
                    h2 = mul_add(real(f2), imag(d2), mul_add(imag(f2), real(d2), h2))
                    mixed = mixed + mul_add(-conj(f2), conj(d1), f1 * d2)
                put(tile, up, f1)
                put(tile, up + apart, d1)
                h1 = mul_add(real(f1), imag(d1), mul_add(imag(f1), real(d1), h1))
            add_sums(mesh.room, _SUMS * stride + 4 * number, compose(h1, h2), mixed)
            if mesh.gains.size:
                for side in range(1 + (bottom >= 0)):
                    start, gain = base + (bottom if side else top), _gain(mesh, k, side)
                    _scale(tile, start, span, 1.0 / gain)
                    _scale(tile, start + apart, span, gain)
        if gamma.size:
            _unpack(tile, base + apart, first, count, gamma)


@inline
def _matrix(mesh: Blocks, which: int) -> tuple[int, int, int]:
    n = mesh.n
    return _MATRICES * _stride(len(mesh.elements)) + 2 * which * n * n, n, 2 * n


_TRANSPOSED, _MATRIX, _OUTER = range(3)  # what a dense mesh keeps: Wᵀ, W and Σ x δᵀ


@routine
def begin(mesh: Blocks, phases: Array, with_gradient: bool) -> None:
    """Take new phases, which must be finite."""
    room, stride = mesh.room, _stride(len(mesh.elements))
    for k in range(0, phases.size + LANES, LANES):
        angles = load(phases, k, phases.size - k) + load(mesh.offsets, k, mesh.offsets.size - k)
        store_split(room, _TURNS * stride + k, stride, LANES, phasor(angles))
        if any_lane(absolute(angles) > PHASE_LIMIT):
            for index in range(k, min(k + LANES, phases.size)):
                offset = mesh.offsets[index] if mesh.offsets.size else 0.0
                turn = complex(math.cos(phases[index]), math.sin(phases[index]))
                turn *= complex(math.cos(offset), math.sin(offset))
                room[index], room[stride + index] = turn.real, turn.imag
    for mzi in range(0, mesh.n_mzi, LANES):
        turns, at = _turns(mesh, stride, mzi), _TABLE * stride + mzi
        for index, value in enumerate(matrix_of(mesh.cell, mesh.splitters, mzi, turns)):
            store_split(room, at + 2 * index * stride, stride, LANES, value)
    if with_gradient:
        clear(window(room, (_SUMS * stride, 2, stride)))
    if mesh.dense:
        units = window(room, _matrix(mesh, _OUTER))
        transposed = window(room, _matrix(mesh, _TRANSPOSED))
        set_identity(units)
        _sweep(mesh, units, transposed)
        if with_gradient:
            swap_axes(transposed, window(room, _matrix(mesh, _MATRIX)))
            clear(window(room, _matrix(mesh, _OUTER)))


@inline
def swap_axes(matrix: Array, out: Array) -> None:
    """The transpose of a square complex matrix. `out` may be the matrix itself."""
    one = np.uint64(1)
    for i in range(np.uint64(len(matrix))):
        for j in range(i + one):
            first = matrix[i, j + j], matrix[i, j + j + one]
            out[i, j + j], out[i, j + j + one] = matrix[j, i + i], matrix[j, i + i + one]
            out[j, i + i], out[j, i + i + one] = first


@inline
def set_identity(fields: Array) -> None:
    clear(fields)
    for port in range(len(fields)):
        fields[port, 2 * port] = 1.0


@routine
def forward(mesh: Blocks, x: Array, y: Array) -> None:
    """`y = W x`."""
    if mesh.dense:
        multiply(x, window(mesh.room, _matrix(mesh, _TRANSPOSED)), False, False, y, mesh.scratch)
    else:
        _sweep(mesh, x, y)


@routine
def backward(mesh: Blocks, x: Array, y: Array, delta: Array, gamma: Array) -> None:
    """Add these samples to the gradient, and set `gamma = Wᵀδ` unless it is empty."""
    room, scratch = mesh.room, mesh.scratch
    if not mesh.dense:
        _sweep_back(mesh, y, delta, gamma)
        return
    multiply(x, delta, True, True, window(room, _matrix(mesh, _OUTER)), scratch)
    if gamma.size:
        transpose(mesh, delta, gamma, gamma)


@routine
def transpose(mesh: Blocks, delta: Array, gamma: Array, spare: Array) -> None:
    """`gamma = Wᵀδ` alone: with no forward field, the sweep adds nothing to the gradient."""
    if mesh.dense:
        matrix = window(mesh.room, _matrix(mesh, _MATRIX))
        multiply(delta, matrix, False, False, gamma, mesh.scratch)
    else:
        clear(spare)
        _sweep_back(mesh, spare, delta, gamma)


@routine
def end(mesh: Blocks, gradient: Array) -> None:
    """Set the gradient of all samples since `begin`."""
    room, stride = mesh.room, _stride(len(mesh.elements))
    if mesh.dense:  # the rows of Σ x δᵀ act as the adjoints of the unit vectors
        adjoints = window(room, _matrix(mesh, _OUTER))
        _sweep_back(
            mesh, window(room, _matrix(mesh, _TRANSPOSED)), adjoints, window(room, (0, 0, 0))
        )
    for mzi in range(0, mesh.n_mzi, LANES):
        count = mesh.n_mzi - mzi
        own, mixed = load_woven(room, _SUMS * stride + 4 * mzi, LANES)
        turns, h12 = _turns(mesh, stride, mzi), compose(imag(mixed), -real(mixed)) * 0.5
        h, none = (real(own), imag(own), h12), window(room, (0, 0, 0))
        _, _, theta, phi = diagonals(mesh.cell, mesh.splitters, mzi, turns, h, none)
        store(gradient, mesh.n + mzi, count, -theta)
        store(gradient, mesh.n + mesh.n_mzi + mzi, count, -phi)
    for k in range(len(mesh.elements)):
        if mesh.elements[k, PHASE] >= 0:
            gradient[mesh.elements[k, PHASE]] = -room[_SUMS * stride + 4 * mesh.elements[k, NUMBER]]
