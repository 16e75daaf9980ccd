"""Complex matrix products on our own vectors, so that they run on our own threads.

Matrices hold real and imaginary parts in turn. An entry of the left factor is spread over a
vector as it is, and meets the real parts and the imaginary parts of a piece of the right factor's
row in two separate sums. These are joined only at the end, so the inner loop has four
multiply-adds per entry and little else. It takes four rows at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array
from ..simd.access import lanes_of, load, spread_woven, store, window, zeros_of
from ..simd.jit import VECTOR_BYTES, inline, routine
from ..simd.vector import Vec, compose, imag, mul_add, real, unweave, woven_times_i

_DEPTH = 128  # rows of a panel of the right factor, which stays in the L1 cache
_ROWS = 256  # of the left factor, which stay in the L2 cache
_WIDE = VECTOR_BYTES == 64  # 32 registers hold the sums for two vectors of each row
_NEAR_BYTES = 256  # rows up to this long need no copy to share the cache

PANEL_BYTES = 2 * _DEPTH * VECTOR_BYTES


class _Left(NamedTuple):
    """Rows `top` to `bottom − 1` of the left factor. Entry (i, k) is at `at + i·down + k·along`."""

    a: Array
    at: int
    down: int
    along: int
    top: int
    bottom: int


@inline
def _start(out: Array, at: int, count: int, add: bool) -> Vec:
    zero = zeros_of(out)
    return compose(load(out, at, count), imag(zero)) if add else zero


@inline
def _finish(out: Array, at: int, count: int, sums: Vec) -> None:
    store(out, at, count, real(sums) + woven_times_i(imag(sums)))


@inline
def _panel(left: _Left, right: Array, out: Array, column: int, add: bool, two: Any) -> None:
    """By one vector of columns or `two`. Past the last row, that is done again."""
    (a, at, down, along, top, bottom), lanes = left, lanes_of(out)
    width, pitch = out.shape[1], right.shape[1]
    count = width - column
    for row in range(top, bottom, 4):
        last, here, o0 = len(out) - 1 - row, at + row * down, row * width + column
        r1, r2, r3 = min(1, last), min(2, last), min(3, last)
        o1, o2, o3 = o0 + r1 * width, o0 + r2 * width, o0 + r3 * width
        s0, s1 = _start(out, o0, count, add), _start(out, o1, count, add)
        s2, s3 = _start(out, o2, count, add), _start(out, o3, count, add)
        more, both = count - lanes, add and two
        t0, t1 = _start(out, o0 + lanes, more, both), _start(out, o1 + lanes, more, both)
        t2, t3 = _start(out, o2 + lanes, more, both), _start(out, o3 + lanes, more, both)
        for k in range(len(right)):
            x0, x1 = spread_woven(a, here), spread_woven(a, here + r1 * down)
            x2, x3 = spread_woven(a, here + r2 * down), spread_woven(a, here + r3 * down)
            w = unweave(load(right, k * pitch, lanes))
            s0 = mul_add(x0, w, s0)
            s1 = mul_add(x1, w, s1)
            s2 = mul_add(x2, w, s2)
            s3 = mul_add(x3, w, s3)
            if two:
                w = unweave(load(right, k * pitch + lanes, lanes))
                t0 = mul_add(x0, w, t0)
                t1 = mul_add(x1, w, t1)
                t2 = mul_add(x2, w, t2)
                t3 = mul_add(x3, w, t3)
            here += along
        _finish(out, o0, count, s0)
        _finish(out, o1, count, s1)
        _finish(out, o2, count, s2)
        _finish(out, o3, count, s3)
        if two:
            _finish(out, o0 + lanes, more, t0)
            _finish(out, o1 + lanes, more, t1)
            _finish(out, o2 + lanes, more, t2)
            _finish(out, o3 + lanes, more, t3)


@routine
def multiply(a: Array, b: Array, outer: bool, add: bool, out: Array, panel: Array) -> None:
    """Set `out` to `a @ b`, or if `outer` to `a.T @ b`; or `add` that to it."""
    (rows, width), lanes = out.shape, lanes_of(out)
    down, along = (2, a.shape[1]) if outer else (a.shape[1], 2)
    in_place = width % lanes == 0 and (width * b.itemsize <= _NEAR_BYTES or rows <= 8)
    for top in range(0, rows, _ROWS):
        for start in range(0, len(b), _DEPTH):
            depth, adding = min(_DEPTH, len(b) - start), add or start > 0
            for column in range(0, width, (1 + _WIDE) * lanes):
                two, first = _WIDE and width - column > lanes, start * width + column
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
