"""Products of wide matrices, as three real ones in place of four.

With `k = (a + b)·c`, the product `(a + ib)(c + id)` is `k − b·(c + d) + i·(k + a·(d − c))`. Each
factor is first copied into three *planes* that hold its terms, which only a wide matrix repays.
A real product then takes six rows by two vectors of columns: twelve sums, which any CPU's registers
hold, and eight loads for twelve multiply-adds.
"""

from typing import TypeAlias

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import (
    lanes_of,
    load_complex,
    load_split,
    prefetch,
    spread_at,
    store,
    store_woven,
    zeros_of,
)
from ...simd.buffers import LINE
from ...simd.jit import VECTOR_BYTES, inline, routine
from ...simd.vector import Vec, compose, imag, mul_add, real
from ...simd.views import window

_DEPTH, _ROWS, _STRIP = 128, 132, 6  # the left factor's planes stay in the L2 cache
_PITCH = _DEPTH + 16  # leaves room for a vector, and keeps rows apart in the cache
_PLANE = _ROWS * _PITCH + 16

ROOM = 3 * (_PLANE + _DEPTH * VECTOR_BYTES // 2)
"""The numbers that `multiply` needs to work in."""

Sums: TypeAlias = tuple[Vec, Vec, Vec, Vec, Vec, Vec]
"""For each row of a strip, two real vectors, held as the parts of a complex one."""


@inline
def pays(out: Array) -> bool:
    """Whether this is quicker than `narrow`, for a result with these columns."""
    n, lanes = out.shape[1] >> 1, lanes_of(out)
    return -(-n // (2 * lanes)) * 6 * lanes + 4 * lanes < 4 * n


@inline
def _add_product(left: Array, outer: bool, right: Array, sums: Sums) -> Sums:
    (s0, s1, s2, s3, s4, s5), lanes = sums, lanes_of(right)
    down, along = (1, _STRIP) if outer else (_PITCH, 1)
    for k in range(len(right)):
        at, piece = k * along, load_split(right, 2 * lanes * k, lanes)
        s0 = mul_add(spread_at(left, at), piece, s0)
        s1 = mul_add(spread_at(left, at + down), piece, s1)
        s2 = mul_add(spread_at(left, at + 2 * down), piece, s2)
        s3 = mul_add(spread_at(left, at + 3 * down), piece, s3)
        s4 = mul_add(spread_at(left, at + 4 * down), piece, s4)
        s5 = mul_add(spread_at(left, at + 5 * down), piece, s5)
    return s0, s1, s2, s3, s4, s5


@inline
def _finish(out: Array, row: int, column: int, add: bool, x: Vec, y: Vec) -> None:
    if row >= len(out):
        return
    lanes, at, count = lanes_of(out), row * out.shape[1] + 2 * column, out.shape[1] // 2 - column
    first, second = compose(real(x), real(y)), compose(imag(x), imag(y))
    if add:
        first = first + load_complex(out, at, count)
        second = second + load_complex(out, at + 2 * lanes, count - lanes)
    store_woven(out, at, count, (first,))
    store_woven(out, at + 2 * lanes, count - lanes, (second,))


@inline
def _panel(left: Array, outer: bool, right: Array, out: Array, column: int, add: bool) -> None:
    zero, depth, size = zeros_of(out), len(right), 2 * lanes_of(out) * _DEPTH
    second, third = window(right, (size, depth)), window(right, (2 * size, depth))
    for row in range(0, len(out), _STRIP):
        at, zeros = row * _PITCH, (zero, zero, zero, zero, zero, zero)
        for line in range(0, 4 * lanes_of(out), LINE // out.itemsize):
            for down in range(_STRIP):  # rows lie too far apart for the CPU to foresee
                prefetch(out, (row + down) * out.shape[1] + 2 * column + line)
        k = _add_product(window(left, (at, 0)), outer, right, zeros)
        x = _add_product(window(left, (at + _PLANE, 0)), outer, second, k)
        y = _add_product(window(left, (at + 2 * _PLANE, 0)), outer, third, k)
        _finish(out, row, column, add, x[0], y[0])
        _finish(out, row + 1, column, add, x[1], y[1])
        _finish(out, row + 2, column, add, x[2], y[2])
        _finish(out, row + 3, column, add, x[3], y[3])
        _finish(out, row + 4, column, add, x[4], y[4])
        _finish(out, row + 5, column, add, x[5], y[5])


@inline
def _put(planes: Array, at: int, gap: int, terms: tuple[Vec, Vec, Vec]) -> None:
    store(planes, at, lanes_of(planes), terms[0])
    store(planes, at + gap, lanes_of(planes), terms[1])
    store(planes, at + 2 * gap, lanes_of(planes), terms[2])


@inline
def _split_left(a: Array, outer: bool, top: int, start: int, depth: int, left: Array) -> None:
    """A strip holds its rows one after the other, or if `outer` its columns. Spare rows are 0."""
    lanes, width = lanes_of(a), a.shape[1]
    rows = min((width >> 1 if outer else len(a)) - top, _ROWS)
    if outer:
        for k in range(depth):
            for row in range(0, rows, _STRIP):
                for at in range(0, _STRIP, lanes):
                    z = load_complex(a, (start + k) * width + 2 * (top + row + at), rows - row - at)
                    place = row * _PITCH + _STRIP * k + at
                    _put(left, place, _PLANE, (real(z) + imag(z), imag(z), real(z)))
        return
    for row in range(rows + -rows % _STRIP):
        for k in range(0, depth, lanes):
            z = load_complex(a, (top + row) * width + 2 * (start + k), (depth - k) * (row < rows))
            _put(left, row * _PITCH + k, _PLANE, (real(z) + imag(z), imag(z), real(z)))


@inline
def _split_right(b: Array, start: int, column: int, right: Array) -> None:
    lanes, width = lanes_of(b), b.shape[1]
    for k in range(len(right)):
        for line in range(4 * lanes, 8 * lanes, LINE // b.itemsize):  # the next panel's
            prefetch(b, (start + k) * width + 2 * column + line)
        for at in range(0, 2 * lanes, lanes):
            z = load_complex(b, (start + k) * width + 2 * (column + at), width // 2 - column - at)
            terms = real(z), -real(z) - imag(z), imag(z) - real(z)
            _put(right, 2 * lanes * k + at, 2 * lanes * _DEPTH, terms)


@routine
def multiply(
    a: Array, b: Array, outer: bool, add: bool, out: Array, room: Array, token: Array
) -> None:
    """Set `out` to `a @ b`, or if `outer` to `a.T @ b`; or `add` that to it."""
    (rows, width), lanes = out.shape, lanes_of(out)
    for top in range(0, rows, _ROWS):
        part = window(out, (top * width, min(_ROWS, rows - top), width))
        for start in range(0, len(b), _DEPTH):
            if is_cancelled(token):
                return
            right = window(room, (3 * _PLANE, min(_DEPTH, len(b) - start)))
            _split_left(a, outer, top, start, len(right), room)
            for column in range(0, width >> 1, 2 * lanes):
                _split_right(b, start, column, right)
                if outer:  # a constant puts the strides into the instructions
                    _panel(room, True, right, part, column, add or start > 0)
                else:
                    _panel(room, False, right, part, column, add or start > 0)
