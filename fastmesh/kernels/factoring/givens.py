"""Factoring a unitary into 2×2 rotations `[[p, q], [−conj q, conj p]]` on neighbouring ports.

Each rotation is chosen to zero one entry and to keep the earlier zeros. A triangular unitary is
diagonal, so the matrix is the product of the rotations, followed by a diagonal.

Both kernels use up a stack of matrices of shape (chips, n, n). They fill `blocks`, of shape (chips,
MZIs, 2, 2), and `diagonals`, of shape (chips, n). `offsets` has the number of each column's first
MZI.
"""

import math

import numpy as np

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import LANES, broadcast, load_complex, store_interleaved
from ...simd.jit import inline, kernel
from ...simd.vector import compose, conj, mul_add

_SHORT = 32  # so few rotations in a row are not worth asking the token


@inline
def _unit(x: complex, y: complex) -> tuple[complex, complex]:
    """`(x, y)` at length 1. Where there is nothing to clear, any rotation will do."""
    length = math.sqrt(x.real**2 + x.imag**2 + y.real**2 + y.imag**2)
    if length < 1e-140:
        return 1 + 0j, 0j
    return complex(x.real / length, x.imag / length), complex(y.real / length, y.imag / length)


@inline
def _rotate(p: complex, q: complex, upper: Array, lower: Array) -> None:
    """Apply the rotation `(p, q)` to two rows, in place."""
    a, b = (
        compose(broadcast(p.real), broadcast(p.imag)),
        compose(broadcast(q.real), broadcast(q.imag)),
    )
    for k in range(0, upper.size, LANES):
        count = upper.size - k
        x, y = load_complex(upper, k, count), load_complex(lower, k, count)
        store_interleaved(upper, k, count, (mul_add(b, y, a * x),))
        store_interleaved(lower, k, count, (mul_add(-conj(b), x, conj(a) * y),))


@inline
def _undo_on_columns(row: Array, top: int, count: int, p: Array, q: Array) -> None:
    """Multiply a row by the inverses of `count` rotations on ports `top`, `top − 1`, …."""
    y = row[top + 1]
    for j in range(count):
        x = row[top - j]
        row[top - j + 1] = p[j] * y - q[j] * x
        y = p[j].conjugate() * x + q[j].conjugate() * y
    row[top - count + 1] = y


@inline
def _set(blocks: Array, mzi: int, p: complex, q: complex) -> None:
    blocks[mzi, 0, 0], blocks[mzi, 0, 1] = p, q
    blocks[mzi, 1, 0], blocks[mzi, 1, 1] = -q.conjugate(), p.conjugate()


@inline
def _clements(
    u: Array, offsets: Array, blocks: Array, diagonal: Array, ps: Array, qs: Array, token: Array
) -> None:
    """Clear the lower triangle one diagonal at a time, from the two sides in turn.

    The order is that of Clements et al., Optica 3, 1460 (2016). Rotations of columns are
    applied row by row, so that memory is always walked forward.
    """
    n = len(u)
    for i in range(n - 1):
        if i >= _SHORT and is_cancelled(token):
            return
        if i % 2 == 0:
            for j in range(i + 1):
                row = u[n - 1 - j]
                port = i - j
                _undo_on_columns(row, i, j, ps, qs)
                keep, clear = _unit(row[port + 1], row[port])
                ps[j] = keep.conjugate()
                qs[j] = -clear.conjugate()
                row[port], row[port + 1] = 0, ps[j] * row[port + 1] - qs[j] * row[port]
                _set(blocks, offsets[j] + port // 2, ps[j], qs[j])
            for r in range(n - 1 - i):
                _undo_on_columns(u[r], i, i + 1, ps, qs)
        else:
            for j in range(i + 1):
                port = n - 2 - i + j
                keep, clear = _unit(u[port, j], u[port + 1, j])
                _rotate(keep.conjugate(), clear.conjugate(), u[port, j:], u[port + 1, j:])
                mzi = offsets[n - 1 - j] + port // 2
                _set(blocks, mzi, keep, -clear.conjugate())
    for port in range(n):
        diagonal[port] = u[port, port] / abs(u[port, port])
    for i in range(1, n - 1, 2):  # move the diagonal out past the rotations of rows
        for j in range(i + 1):
            port = n - 2 - i + j
            mzi = offsets[n - 1 - j] + port // 2
            phase_factor = diagonal[port + 1] * diagonal[port].conjugate()
            _set(blocks, mzi, blocks[mzi, 0, 0], blocks[mzi, 0, 1] * phase_factor)


@kernel
def clements(stack: Array, offsets: Array, blocks: Array, diagonals: Array, token: Array) -> None:
    ps, qs = np.empty(stack.shape[1], np.complex128), np.empty(stack.shape[1], np.complex128)
    for chip in range(len(stack)):
        _clements(stack[chip], offsets, blocks[chip], diagonals[chip], ps, qs, token)


@inline
def _reck(transposed: Array, offsets: Array, blocks: Array, diagonal: Array, token: Array) -> None:
    """Gather each row of the matrix, last first, onto its diagonal."""
    n = len(transposed)
    for last in range(n - 1, -1, -1):
        if last >= _SHORT and is_cancelled(token):
            return
        for port in range(last):
            upper, lower = transposed[port, : last + 1], transposed[port + 1, : last + 1]
            keep, clear = _unit(lower[last], upper[last])
            _rotate(keep, -clear, upper, lower)
            mzi = offsets[2 * (n - 1 - last) + port] + port // 2
            _set(blocks, mzi, keep.conjugate(), -clear.conjugate())
        diagonal[last] = transposed[last, last] / abs(transposed[last, last])


@kernel
def reck(transposes: Array, offsets: Array, blocks: Array, diagonals: Array, token: Array) -> None:
    for chip in range(len(transposes)):
        _reck(transposes[chip], offsets, blocks[chip], diagonals[chip], token)
