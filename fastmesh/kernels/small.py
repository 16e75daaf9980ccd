"""Whole passes in one call, for meshes so small that each call from Python counts."""

import numpy as np

from ..simd.access import LANES, load, spread, store
from ..simd.jit import allocating, inline, kernel
from ..simd.vector import mul_add
from .cell import Array
from .circuit import Circuit, place, step_count
from .columns import advance, pack, retreat, unpack


@kernel
def forward(circuit: Circuit, x: Array, state: Array, y: Array) -> None:
    """`y = W x` in one call. `state` is left holding `y`."""
    pack(circuit, x, state)
    advance(circuit, 0, step_count(circuit), state, np.empty((0, 0), np.complex128))
    unpack(circuit, state, y)


@kernel
def pull_back(circuit: Circuit, state: Array, delta: Array, gradient: Array, gamma: Array) -> None:
    """The gradient and `Wᵀδ` in one call, from what `forward` left. For mild loss only."""
    adjoint = np.zeros(state.shape)
    pack(circuit, delta, adjoint)
    retreat(circuit, 0, step_count(circuit), state.copy(), adjoint, gradient)
    unpack(circuit, adjoint, gamma)


@inline
def _product(a: Array, b: Array, out: Array) -> None:
    """`out = a @ b` for real matrices with a short side. `a` may be a transposed view."""
    rows, width = out.shape
    for i0 in range(0, rows, 4):
        i1, i2, i3 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1)
        r0, r1, r2, r3 = np.uint64(i0), np.uint64(i1), np.uint64(i2), np.uint64(i3)
        for j in range(0, width, LANES):
            s0 = s1 = s2 = s3 = spread(0.0)
            for k in range(b.shape[0]):
                row = load(b, k * width + j, width - j)
                s0, s1 = mul_add(a[r0, k], row, s0), mul_add(a[r1, k], row, s1)
                s2, s3 = mul_add(a[r2, k], row, s2), mul_add(a[r3, k], row, s3)
            store(out, i0 * width + j, width - j, s0)
            store(out, i1 * width + j, width - j, s1)
            store(out, i2 * width + j, width - j, s2)
            store(out, i3 * width + j, width - j, s3)


@allocating
def _apply(circuit: Circuit, state: Array, transpose: bool, fields: Array, out: Array) -> None:
    """Multiply by the `W` whose columns are in `state`, as a real matrix of twice the size."""
    real = np.empty((2 * circuit.n, 2 * circuit.n))
    for column in range(circuit.n):
        for row in range(circuit.n):
            x, y = state[column, 0, place(circuit, row)], state[column, 1, place(circuit, row)]
            i, j = (2 * row, 2 * column) if transpose else (2 * column, 2 * row)
            real[i, j], real[i, j + 1], real[i + 1, j], real[i + 1, j + 1] = x, y, -y, x
    _product(fields.view(np.float64), real, out.view(np.float64))


@kernel
def dense_forward(circuit: Circuit, x: Array, state: Array, y: Array) -> None:
    """`y = W x` through the matrix. `state` comes as zeros, and is left holding `W`."""
    for port in range(circuit.n):
        state[port, 0, place(circuit, port)] = 1
    advance(circuit, 0, step_count(circuit), state, np.empty((0, 0), np.complex128))
    _apply(circuit, state, False, x, y)


@kernel
def dense_pull_back(
    circuit: Circuit, state: Array, x: Array, delta: Array, gradient: Array, gamma: Array
) -> None:
    """As `pull_back`, with the rows of `Σ x δᵀ` as the adjoints of the unit vectors."""
    _apply(circuit, state, True, delta, gamma)
    sums, adjoint = np.empty((2 * circuit.n, 2 * circuit.n)), np.zeros(state.shape)
    _product(x.view(np.float64).T, delta.view(np.float64), sums)
    for i in range(circuit.n):
        for j in range(circuit.n):
            adjoint[i, 0, place(circuit, j)] = sums[2 * i, 2 * j] - sums[2 * i + 1, 2 * j + 1]
            adjoint[i, 1, place(circuit, j)] = sums[2 * i, 2 * j + 1] + sums[2 * i + 1, 2 * j]
    retreat(circuit, 0, step_count(circuit), state.copy(), adjoint, gradient)
