"""Products of wide matrices, as three real products in place of four.

With `k = (a + b)·c`, the product `(a + ib)(c + id)` is `k − b·(c + d) + i·(k + a·(d − c))`. So the
left factor is first copied as its three real *terms* `a + b`, `b` and `a`, and the right factor as
`c`, `−c − d` and `d − c`. Only a wide matrix repays those copies. A real product then takes six
rows by two vectors of columns: twelve sums, which any CPU's registers hold, and eight loads for
twelve multiply-adds.
"""

from typing import TypeAlias

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import (
    broadcast_at,
    lanes_of,
    load_complex,
    load_split,
    prefetch,
    prefetch_to_write,
    store,
    store_interleaved,
    zeros_of,
)
from ...simd.buffers import LINE
from ...simd.jit import VECTOR_BYTES, inline, routine
from ...simd.vector import Vec, compose, imag, mul_add, real
from ...simd.views import window

_DEPTH = 128
"""The rows in a panel of the right factor."""

_ROWS = 132
"""The rows of the left factor that are copied at a time. Their three terms then stay in the L2
cache.
"""

_GROUP = 6
"""The rows whose sums are in registers together."""

_PITCH = _DEPTH + 16
"""The reals from one copied row to the next. It leaves a spare vector, and keeps the rows apart in
the cache.
"""

_TERM_SIZE = _ROWS * _PITCH + 16
"""The reals from one term of the left factor to the next."""


SCRATCH_SIZE = 3 * (_TERM_SIZE + _DEPTH * VECTOR_BYTES // 2)
"""The numbers that `multiply` needs to work in."""

Sums: TypeAlias = tuple[Vec, Vec, Vec, Vec, Vec, Vec]
"""For each row of a group, two real vectors, held as the parts of a complex one."""


def pays(n: int, lanes: int) -> bool:
    """Whether this file is quicker than `narrow.py` for `n` columns, with vectors of these `lanes`.

    It counts three products on columns that are padded to two vectors, and the copies, against four
    products.
    """
    return -(-n // (2 * lanes)) * 6 * lanes + 4 * lanes < 4 * n


@inline
def _add_product(left: Array, transpose_a: bool, right: Array, sums: Sums) -> Sums:
    """Add the product of one term of a group of rows and one term of a panel to the sums."""
    s0, s1, s2, s3, s4, s5 = sums
    lanes = lanes_of(right)
    down, along = (1, _GROUP) if transpose_a else (_PITCH, 1)
    for k in range(len(right)):
        at = k * along
        piece = load_split(right, 2 * lanes * k, lanes)
        s0 = mul_add(broadcast_at(left, at), piece, s0)
        s1 = mul_add(broadcast_at(left, at + down), piece, s1)
        s2 = mul_add(broadcast_at(left, at + 2 * down), piece, s2)
        s3 = mul_add(broadcast_at(left, at + 3 * down), piece, s3)
        s4 = mul_add(broadcast_at(left, at + 4 * down), piece, s4)
        s5 = mul_add(broadcast_at(left, at + 5 * down), piece, s5)
    return s0, s1, s2, s3, s4, s5


@inline
def _finish(out: Array, row: int, column: int, add: bool, x: Vec, y: Vec) -> None:
    """Store or `add` two vectors of a row of the result, from their real parts `x` and imaginary
    parts `y`.
    """
    if row >= len(out):
        return
    lanes = lanes_of(out)
    at = row * out.shape[1] + 2 * column
    count = out.shape[1] // 2 - column
    first, second = compose(real(x), real(y)), compose(imag(x), imag(y))
    if add:
        first = first + load_complex(out, at, count)
        second = second + load_complex(out, at + 2 * lanes, count - lanes)
    store_interleaved(out, at, count, (first,))
    store_interleaved(out, at + 2 * lanes, count - lanes, (second,))


@inline
def _panel(
    left: Array, transpose_a: bool, right: Array, out: Array, column: int, add: bool
) -> None:
    """Multiply all copied rows by one panel, into `out` from this complex `column` on."""
    zero = zeros_of(out)
    depth = len(right)
    size = 2 * lanes_of(out) * _DEPTH
    second, third = window(right, (size, depth)), window(right, (2 * size, depth))
    for row in range(0, len(out), _GROUP):
        at = row * _PITCH
        zeros = zero, zero, zero, zero, zero, zero
        for line in range(0, 4 * lanes_of(out), LINE // out.itemsize):
            for down in range(_GROUP):  # rows lie too far apart for the CPU to foresee
                prefetch_to_write(out, (row + down) * out.shape[1] + 2 * column + line)
        k = _add_product(window(left, (at, 0)), transpose_a, right, zeros)
        x = _add_product(window(left, (at + _TERM_SIZE, 0)), transpose_a, second, k)
        y = _add_product(window(left, (at + 2 * _TERM_SIZE, 0)), transpose_a, third, k)
        _finish(out, row, column, add, x[0], y[0])
        _finish(out, row + 1, column, add, x[1], y[1])
        _finish(out, row + 2, column, add, x[2], y[2])
        _finish(out, row + 3, column, add, x[3], y[3])
        _finish(out, row + 4, column, add, x[4], y[4])
        _finish(out, row + 5, column, add, x[5], y[5])


@inline
def _put(terms_out: Array, at: int, gap: int, terms: tuple[Vec, Vec, Vec]) -> None:
    store(terms_out, at, lanes_of(terms_out), terms[0])
    store(terms_out, at + gap, lanes_of(terms_out), terms[1])
    store(terms_out, at + 2 * gap, lanes_of(terms_out), terms[2])


@inline
def _split_left(
    a: Array, transpose_a: bool, own_rows: tuple[int, int], start: int, depth: int, left: Array
) -> None:
    """Copy the terms of some rows of the left factor, given by the first and their number, and of
    `depth` columns from `start` on.

    A group holds its rows one after another, or with `transpose_a` its columns. Spare rows are 0.
    """
    lanes = lanes_of(a)
    width = a.shape[1]
    top, rows = own_rows
    if transpose_a:
        for k in range(depth):
            for row in range(0, rows, _GROUP):
                for at in range(0, _GROUP, lanes):
                    z = load_complex(a, (start + k) * width + 2 * (top + row + at), rows - row - at)
                    place = row * _PITCH + _GROUP * k + at
                    _put(left, place, _TERM_SIZE, (real(z) + imag(z), imag(z), real(z)))
        return
    for row in range(rows + -rows % _GROUP):
        for k in range(0, depth, lanes):
            z = load_complex(a, (top + row) * width + 2 * (start + k), (depth - k) * (row < rows))
            _put(left, row * _PITCH + k, _TERM_SIZE, (real(z) + imag(z), imag(z), real(z)))


@inline
def _split_right(b: Array, start: int, column: int, right: Array) -> None:
    """Copy the terms of one panel of the right factor, from the row `start` and this
    `column` on.
    """
    lanes = lanes_of(b)
    width = b.shape[1]
    for k in range(len(right)):
        for line in range(4 * lanes, 8 * lanes, LINE // b.itemsize):  # the next panel's
            prefetch(b, (start + k) * width + 2 * column + line)
        for at in range(0, 2 * lanes, lanes):
            z = load_complex(b, (start + k) * width + 2 * (column + at), width // 2 - column - at)
            terms = real(z), -real(z) - imag(z), imag(z) - real(z)
            _put(right, 2 * lanes * k + at, 2 * lanes * _DEPTH, terms)


@routine
def multiply(
    a: Array, b: Array, transpose_a: bool, add: bool, out: Array, scratch: Array, token: Array
) -> None:
    """Set `out` to `a @ b`, or if `transpose_a` to `a.T @ b`; or `add` that to it."""
    rows, width = out.shape
    lanes = lanes_of(out)
    for top in range(0, rows, _ROWS):
        part = window(out, (top * width, min(_ROWS, rows - top), width))
        for start in range(0, len(b), _DEPTH):
            if is_cancelled(token):
                return
            right = window(scratch, (3 * _TERM_SIZE, min(_DEPTH, len(b) - start)))
            _split_left(a, transpose_a, (top, len(part)), start, len(right), scratch)
            for column in range(0, width >> 1, 2 * lanes):
                _split_right(b, start, column, right)
                if transpose_a:  # a constant puts the strides into the instructions
                    _panel(scratch, True, right, part, column, add or start > 0)
                else:
                    _panel(scratch, False, right, part, column, add or start > 0)
