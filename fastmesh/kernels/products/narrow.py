"""Products of narrow matrices, which need no copy of the left factor.

Matrices hold real and imaginary parts in turn. The two parts of an entry of the left factor are
each spread over a vector, and meet a piece of the right factor's row as it is, in two separate
sums. These are joined only at the end, so the inner loop has multiply-adds and loads, and no
shuffles. It takes two vectors of columns, and as many rows as the registers hold the sums of.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from _fastmesh import Array
from ...simd.access import lanes_of, load, spread_pair, store, zeros_of
from ...simd.jit import VECTOR_BYTES, inline, routine
from ...simd.vector import Vec, compose, imag, mul_add, real, woven_times_i
from ...simd.views import window

_DEPTH = 128  # rows of a panel of the right factor, which stays in the L1 cache
_ROWS = 264  # of the left factor, which stay in the L2 cache
_WIDE = VECTOR_BYTES == 64  # then there are 32 registers, and room for a fourth row
_NEAR_BYTES = 256  # rows up to this long need no copy to share the cache

PANEL_BYTES = 2 * _DEPTH * VECTOR_BYTES

Pair: TypeAlias = tuple[Vec, Vec]


class _Left(NamedTuple):
    """Rows `top` to `bottom − 1` of the left factor. Entry (i, k) is at `at + i·down + k·along`."""

    a: Array
    at: int
    down: int
    along: int
    top: int
    bottom: int


@inline
def _start(out: Array, at: int, count: int, add: bool) -> Pair:
    zero, lanes = zeros_of(out), lanes_of(out)
    if not add:
        return zero, zero
    second = load(out, at + lanes, count - lanes)
    return compose(load(out, at, count), imag(zero)), compose(second, imag(zero))


@inline
def _step(a: Array, at: int, piece: Pair, sums: Pair, two: Any) -> Pair:
    entry = spread_pair(a, at)
    return mul_add(entry, piece[0], sums[0]), mul_add(entry, piece[1], sums[1]) if two else sums[1]


@inline
def _finish(out: Array, at: int, count: int, sums: Pair) -> None:
    lanes = lanes_of(out)
    store(out, at, count, real(sums[0]) + woven_times_i(imag(sums[0])))
    if count > lanes:
        store(out, at + lanes, count - lanes, real(sums[1]) + woven_times_i(imag(sums[1])))


@inline
def _panel(left: _Left, right: Array, out: Array, column: int, add: bool, two: Any) -> None:
    """By one vector of columns or `two`. Past the last row, that is done again."""
    (a, at, down, along, top, bottom), lanes = left, lanes_of(out)
    width, pitch = out.shape[1], right.shape[1]
    count = width - column if two else min(width - column, lanes)
    for row in range(top, bottom, 3 + _WIDE):
        last, here, o0 = len(out) - 1 - row, at + row * down, row * width + column
        r1, r2, r3 = min(1, last), min(2, last), min(3, last)
        o1, o2, o3 = o0 + r1 * width, o0 + r2 * width, o0 + r3 * width
        s0, s1 = _start(out, o0, count, add), _start(out, o1, count, add)
        s2, s3 = _start(out, o2, count, add), _start(out, o3, count, add and _WIDE)
        for k in range(len(right)):
            piece = load(right, k * pitch, lanes), load(right, k * pitch + two * lanes, lanes)
            s0, s1 = _step(a, here, piece, s0, two), _step(a, here + r1 * down, piece, s1, two)
            s2 = _step(a, here + r2 * down, piece, s2, two)
            if _WIDE:
                s3 = _step(a, here + r3 * down, piece, s3, two)
            here += along
        _finish(out, o0, count, s0)
        _finish(out, o1, count, s1)
        _finish(out, o2, count, s2)
        if _WIDE:
            _finish(out, o3, count, s3)


@routine
def multiply(a: Array, b: Array, outer: bool, add: bool, out: Array, panel: Array) -> None:
    """Set `out` to `a @ b`, or if `outer` to `a.T @ b`; or `add` that to it."""
    (rows, width), lanes = out.shape, lanes_of(out)
    down, along = (2, a.shape[1]) if outer else (a.shape[1], 2)
    in_place = width % lanes == 0 and (width * b.itemsize <= _NEAR_BYTES or rows <= 8)
    for top in range(0, rows, _ROWS):
        for start in range(0, len(b), _DEPTH):
            depth, adding = min(_DEPTH, len(b) - start), add or start > 0
            for column in range(0, width, 2 * lanes):
                two, first = width - column > lanes, start * width + column
                right = window(b, (first, depth, width))
                if not in_place:
                    right = window(panel, (0, depth, (1 + two) * lanes))
                    for k in range(depth):
                        for at in range(0, right.shape[1], lanes):
                            piece = load(b, first + k * width + at, width - column - at)
                            store(right, k * right.shape[1] + at, lanes, piece)
                left = _Left(a, start * along, down, along, top, min(top + _ROWS, rows))
                if two:  # a constant lets LLVM drop what is not needed
                    _panel(left, right, out, column, adding, np.bool_(True))
                else:
                    _panel(left, right, out, column, adding, np.bool_(False))
