"""Passes through one small mesh of blocks.

A caller gives the phases to `begin`, sends any number of batches through `forward` and `backward`,
and gets their total gradient from `end`. Nothing is allocated, so compiled training and ensembles
can do that for mesh after mesh.

Fields are real arrays of shape (samples, 2n), with real and imaginary parts in turn. They are swept
a microbatch at a time, as in `shears/microbatches.py`. For a *dense* mesh only the unit vectors are
swept, and the samples are multiplied by the matrix. The backward pass undoes each block, so the
mesh must be one segment (see `engine/schedule.py`).

Fields, `storage` and `scratch` have one precision. Sines and gradients are computed in double.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    LANES,
    add_sums,
    broadcast_at,
    get,
    lanes_of,
    load,
    load_doubles,
    load_interleaved,
    put,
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

_WIDTH = 8
"""The most complex vectors in a microbatch's row for one port."""

_ROW = 2 * _WIDTH + 1
"""The real vectors from one row to the next. The spare one spreads the rows over the
cache's sets.
"""


_GAP = 5
"""Vectors between the fields and the adjoints, so that the two use different sets of the cache."""

UPPER, LOWER, NUMBER, PHASE = range(4)
"""The columns of `BlockMesh.blocks`: the two ports, the block's number, and the number of its
phase.

The MZIs have the first numbers, and the phase −1. A block on one port has the lower port −1. It is
a standalone shifter, or, if its phase is −1, it only applies the loss before an output.
"""


class BlockMesh(NamedTuple):
    """A mesh as a list of blocks, with its work arrays. `cell` and `splitters` are as in
    `cell.py`.
    """

    n: int
    n_mzi: int
    cell: int
    dense: bool
    blocks: Array
    """(count, 4), in the order of the sweep."""
    splitters: Array
    attenuation: Array
    """(count, 2), in the same order: for each input of a block, the share of the amplitude that
    arrives from the block before it. It is empty without loss.
    """
    offsets: Array
    """Added to the phases, unless it is empty."""
    storage: Array
    """`storage_size` floats that keep this mesh's state from `begin` to `end`."""
    scratch: Array
    """Of `scratch_size`. Meshes can share it."""


@also_compiled
def _stride(count: int) -> int:
    """The length of a row of `storage` for `count` blocks. It holds all phases, of which a block
    has at most two, and some spare vectors.
    """
    return (2 * count + 2 * LANES) // LANES * LANES + LANES


@also_compiled
def storage_size(n: int, count: int, dense: bool) -> int:
    """The reals in `BlockMesh.storage`, for `n` ports and `count` blocks."""
    return 12 * _stride(count) + dense * 6 * n * n


@also_compiled
def scratch_size(n: int) -> int:
    """The size of `BlockMesh.scratch` for `n` ports, in units of 8 bytes."""
    return (_FIELDS + 2 * n * _ROW + _GAP) * LANES


# The rows of `storage` at which its parts start. A complex value takes two rows.
_PHASORS = 0  # of all phases
_TABLE = 2  # the four entries of each MZI's block
_SUMS = 10  # four reals for each block, which make up its `H`
_MATRICES = 12  # three complex matrices, if the mesh is dense

_FIELDS = PANEL_BYTES // VECTOR_BYTES
"""The vector of `scratch` at which the microbatches start. The products use what comes before."""


@inline
def _broadcast_split(array: Array, position: int, gap: int) -> Vec:
    """One complex number in every lane. Its imaginary part lies `gap` after its real part."""
    return compose(broadcast_at(array, position), broadcast_at(array, position + gap))


@inline
def _phasors(mesh: BlockMesh, stride: int, mzi: int) -> tuple[Vec, Vec]:
    """`exp(iθ)` and `exp(iφ)` of a vector of MZIs, in double precision."""
    storage = mesh.storage
    theta = _PHASORS * stride + mesh.n + mzi
    inner = compose(load_doubles(storage, theta), load_doubles(storage, theta + stride))
    phi = theta + mesh.n_mzi
    return inner, compose(load_doubles(storage, phi), load_doubles(storage, phi + stride))


@inline
def _attenuation(mesh: BlockMesh, k: int, side: int) -> Vec:
    return like(zeros_of(mesh.storage), mesh.attenuation[k, side])


@routine
def _pack(fields: Array, first: int, count: int, microbatch: Array, base: int) -> None:
    """Copy `count` samples, from the `first` on, to the microbatch that starts at `base`. Spare
    lanes become 0.
    """
    lanes = lanes_of(microbatch)
    for sample in range(count):
        at = np.uint64(base + sample // lanes * lanes + sample)
        row = np.uint64(first + sample)
        for port in range(fields.shape[1] >> 1):
            microbatch[at] = fields[row, 2 * port]
            microbatch[at + np.uint64(lanes)] = fields[row, 2 * port + 1]
            at += np.uint64(_ROW * lanes)
    for sample in range(count, (count + lanes - 1) // lanes * lanes):
        for port in range(fields.shape[1] >> 1):
            spare = base + (port * _ROW + sample // lanes) * lanes + sample
            microbatch[spare] = microbatch[spare + lanes] = 0.0


@routine
def _unpack(microbatch: Array, base: int, first: int, count: int, fields: Array) -> None:
    """The inverse of `_pack`."""
    lanes = lanes_of(microbatch)
    for sample in range(count):
        at = np.uint64(base + sample // lanes * lanes + sample)
        row = np.uint64(first + sample)
        for port in range(fields.shape[1] >> 1):
            x, y = microbatch[at], microbatch[at + np.uint64(lanes)]
            fields[row, 2 * port] = x
            fields[row, 2 * port + 1] = y
            at += np.uint64(_ROW * lanes)


@inline
def _block(mesh: BlockMesh, stride: int, k: int) -> tuple[int, int, int, Vec, Vec, Vec, Vec]:
    """The `k`-th block of the sweep: the positions of its two rows, its number, and its matrix.

    A block on one port has the lower row −1, and only its first entry counts.
    """
    upper, lower = mesh.blocks[k, UPPER], mesh.blocks[k, LOWER]
    number = mesh.blocks[k, NUMBER]
    row = _ROW * lanes_of(mesh.storage)
    if lower < 0:
        factor = zeros_of(mesh.storage) + 1.0
        phase = mesh.blocks[k, PHASE]
        if phase >= 0:
            factor = _broadcast_split(mesh.storage, _PHASORS * stride + phase, stride)
        return upper * row, -1, number, factor, factor, factor, factor
    at = _TABLE * stride + number
    storage = mesh.storage
    t11, t12 = (
        _broadcast_split(storage, at, stride),
        _broadcast_split(storage, at + 2 * stride, stride),
    )
    t21, t22 = (
        _broadcast_split(storage, at + 4 * stride, stride),
        _broadcast_split(storage, at + 6 * stride, stride),
    )
    return upper * row, lower * row, number, t11, t12, t21, t22


@inline
def _scale(microbatch: Array, start: int, row_length: int, factor: Vec) -> None:
    for at in range(start, start + row_length, 2 * lanes_of(microbatch)):
        put(microbatch, at, get(microbatch, at) * factor)


@routine
def _sweep(mesh: BlockMesh, x: Array, y: Array) -> None:
    """`y = W x`."""
    microbatch = mesh.scratch
    stride = _stride(len(mesh.blocks))
    lanes = lanes_of(mesh.scratch)
    base = _FIELDS * lanes
    for first in range(0, len(x), _WIDTH * lanes):
        count = min(len(x) - first, _WIDTH * lanes)
        row_length = (count + lanes - 1) // lanes * 2 * lanes
        _pack(x, first, count, microbatch, base)
        for k in range(len(mesh.blocks)):
            top, bottom, _, t11, t12, t21, t22 = _block(mesh, stride, k)
            if mesh.attenuation.size:
                _scale(microbatch, base + top, row_length, _attenuation(mesh, k, 0))
                if bottom >= 0:
                    _scale(microbatch, base + bottom, row_length, _attenuation(mesh, k, 1))
            if bottom < 0:
                _scale(microbatch, base + top, row_length, t11)
                continue
            for at in range(base, base + row_length, 2 * lanes):
                u, v = get(microbatch, at + top), get(microbatch, at + bottom)
                put(microbatch, at + top, mul_add(t12, v, t11 * u))
                put(microbatch, at + bottom, mul_add(t22, v, t21 * u))
        _unpack(microbatch, base, first, count, y)


@routine
def _sweep_back(mesh: BlockMesh, y: Array, delta: Array, gamma: Array) -> None:
    """The backward pass from the outputs `y`. It sets `gamma = Wᵀδ` unless that is empty.

    For each block it adds up `H₁₁` and `H₂₂` at the inputs, and `2i·H₁₂` as `mixed`.
    """
    microbatch = mesh.scratch
    stride = _stride(len(mesh.blocks))
    lanes = lanes_of(mesh.scratch)
    base = _FIELDS * lanes
    to_adjoint = (mesh.n * _ROW + _GAP) * lanes
    zero = real(zeros_of(microbatch))
    for first in range(0, len(y), _WIDTH * lanes):
        count = min(len(y) - first, _WIDTH * lanes)
        row_length = (count + lanes - 1) // lanes * 2 * lanes
        _pack(y, first, count, microbatch, base)
        _pack(delta, first, count, microbatch, base + to_adjoint)
        for k in range(len(mesh.blocks) - 1, -1, -1):
            top, bottom, number, t11, t12, t21, t22 = _block(mesh, stride, k)
            h1 = zero
            h2 = zero
            mixed = compose(zero, zero)
            for up in range(base + top, base + top + row_length, 2 * lanes):
                f1 = get(microbatch, up)
                d1 = get(microbatch, up + to_adjoint)
                if bottom < 0:
                    f1 = conj(t11) * f1
                    d1 = t11 * d1
                else:
                    down = up - top + bottom
                    f2 = get(microbatch, down)
                    d2 = get(microbatch, down + to_adjoint)
                    f1, f2 = (
                        mul_add(conj(t21), f2, conj(t11) * f1),
                        mul_add(conj(t22), f2, conj(t12) * f1),
                    )
                    d1, d2 = mul_add(t21, d2, t11 * d1), mul_add(t22, d2, t12 * d1)
                    put(microbatch, down, f2)
                    put(microbatch, down + to_adjoint, d2)
                    h2 = mul_add(real(f2), imag(d2), mul_add(imag(f2), real(d2), h2))
                    mixed = mixed + mul_add(-conj(f2), conj(d1), f1 * d2)
                put(microbatch, up, f1)
                put(microbatch, up + to_adjoint, d1)
                h1 = mul_add(real(f1), imag(d1), mul_add(imag(f1), real(d1), h1))
            add_sums(mesh.storage, _SUMS * stride + 4 * number, compose(h1, h2), mixed)
            if mesh.attenuation.size:
                for side in range(1 + (bottom >= 0)):
                    start = base + (bottom if side else top)
                    passed = _attenuation(mesh, k, side)
                    _scale(microbatch, start, row_length, 1.0 / passed)
                    _scale(microbatch, start + to_adjoint, row_length, passed)
        if gamma.size:
            _unpack(microbatch, base + to_adjoint, first, count, gamma)


@inline
def _matrix(mesh: BlockMesh, which: int) -> tuple[int, int, int]:
    """The position and the shape of one of a dense mesh's matrices, for `window`."""
    n = mesh.n
    return _MATRICES * _stride(len(mesh.blocks)) + 2 * which * n * n, n, 2 * n


_TRANSPOSED, _MATRIX, _OUTER_PRODUCTS = range(3)  # what a dense mesh keeps: Wᵀ, W and Σ x δᵀ


@routine
def begin(mesh: BlockMesh, phases: Array, with_gradient: bool) -> None:
    """Take new phases, which must be finite, and make the blocks. `with_gradient` starts a new
    gradient.
    """
    storage = mesh.storage
    stride = _stride(len(mesh.blocks))
    for k in range(0, phases.size + LANES, LANES):
        angles = load(phases, k, phases.size - k) + load(mesh.offsets, k, mesh.offsets.size - k)
        store_split(storage, _PHASORS * stride + k, stride, LANES, phasor(angles))
        if any_lane(absolute(angles) > PHASE_LIMIT):
            for index in range(k, min(k + LANES, phases.size)):
                offset = mesh.offsets[index] if mesh.offsets.size else 0.0
                phase_factor = complex(math.cos(phases[index]), math.sin(phases[index]))
                phase_factor *= complex(math.cos(offset), math.sin(offset))
                storage[index], storage[stride + index] = phase_factor.real, phase_factor.imag
    for mzi in range(0, mesh.n_mzi, LANES):
        phasors = _phasors(mesh, stride, mzi)
        at = _TABLE * stride + mzi
        for index, value in enumerate(matrix_of(mesh.cell, mesh.splitters, mzi, phasors)):
            store_split(storage, at + 2 * index * stride, stride, LANES, value)
    if with_gradient:
        clear(window(storage, (_SUMS * stride, 2, stride)))
    if mesh.dense:
        units = window(storage, _matrix(mesh, _OUTER_PRODUCTS))
        transposed = window(storage, _matrix(mesh, _TRANSPOSED))
        set_identity(units)
        _sweep(mesh, units, transposed)
        if with_gradient:
            swap_axes(transposed, window(storage, _matrix(mesh, _MATRIX)))
            clear(window(storage, _matrix(mesh, _OUTER_PRODUCTS)))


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
def forward(mesh: BlockMesh, x: Array, y: Array) -> None:
    """`y = W x`."""
    if mesh.dense:
        multiply(x, window(mesh.storage, _matrix(mesh, _TRANSPOSED)), False, False, y, mesh.scratch)
    else:
        _sweep(mesh, x, y)


@routine
def backward(mesh: BlockMesh, x: Array, y: Array, delta: Array, gamma: Array) -> None:
    """Add these samples to the gradient, and set `gamma = Wᵀδ` unless it is empty."""
    storage = mesh.storage
    scratch = mesh.scratch
    if not mesh.dense:
        _sweep_back(mesh, y, delta, gamma)
        return
    multiply(x, delta, True, True, window(storage, _matrix(mesh, _OUTER_PRODUCTS)), scratch)
    if gamma.size:
        transpose(mesh, delta, gamma, gamma)


@routine
def transpose(mesh: BlockMesh, delta: Array, gamma: Array, spare: Array) -> None:
    """`gamma = Wᵀδ` alone. `spare` has the shape of `delta`, and may be overwritten.

    It serves as a dark forward field, with which the sweep adds nothing to the gradient.
    """
    if mesh.dense:
        matrix = window(mesh.storage, _matrix(mesh, _MATRIX))
        multiply(delta, matrix, False, False, gamma, mesh.scratch)
    else:
        clear(spare)
        _sweep_back(mesh, spare, delta, gamma)


@routine
def end(mesh: BlockMesh, gradient: Array) -> None:
    """Set the gradient of all samples since `begin`."""
    storage = mesh.storage
    stride = _stride(len(mesh.blocks))
    if mesh.dense:  # the rows of Σ x δᵀ act as the adjoints of the unit vectors
        adjoints = window(storage, _matrix(mesh, _OUTER_PRODUCTS))
        _sweep_back(
            mesh, window(storage, _matrix(mesh, _TRANSPOSED)), adjoints, window(storage, (0, 0, 0))
        )
    for mzi in range(0, mesh.n_mzi, LANES):
        count = mesh.n_mzi - mzi
        own, mixed = load_interleaved(storage, _SUMS * stride + 4 * mzi, LANES)
        phasors = _phasors(mesh, stride, mzi)
        h12 = compose(imag(mixed), -real(mixed)) * 0.5
        h = real(own), imag(own), h12
        none = window(storage, (0, 0, 0))
        _, _, theta, phi = diagonals(mesh.cell, mesh.splitters, mzi, phasors, h, none)
        store(gradient, mesh.n + mzi, count, -theta)
        store(gradient, mesh.n + mesh.n_mzi + mzi, count, -phi)
    for k in range(len(mesh.blocks)):
        if mesh.blocks[k, PHASE] >= 0:
            gradient[mesh.blocks[k, PHASE]] = -storage[_SUMS * stride + 4 * mesh.blocks[k, NUMBER]]
