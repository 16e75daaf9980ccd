"""The factoring of `givens.py` for small matrices, with one matrix in each vector lane.

The matrices of a group lie in a work array, row by row, with one complex vector for each entry.
"""

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, broadcast, get, put, put_real, zeros_of
from ...simd.buffers import LINE, aligned
from ...simd.jit import inline, kernel, routine
from ...simd.vector import Vec, any_lane, conj, mul_add, power, select, square_root
from ..stacks.lanes import Group, rows_of, to_lanes, to_rows
from .realize import ENTRY, direction

_EXACT = 1e-12
"""A deviation from unitarity that needs no repair."""


@routine
def _deviation(n: int, u: Array, gram: Array) -> Vec:
    """Set `gram` to `U U† − I`, and give its Frobenius norm."""
    total = broadcast(0.0)
    for i in range(n):
        for j in range(i + 1):
            entry = zeros_of(u) - (1.0 if i == j else 0.0)
            for k in range(n):
                row, column = get(u, (i * n + k) * ENTRY), get(u, (j * n + k) * ENTRY)
                entry = mul_add(row, conj(column), entry)
            put(gram, (j * n + i) * ENTRY, conj(entry))
            put(gram, (i * n + j) * ENTRY, entry)
            total = mul_add(power(entry), 1.0 if i == j else 2.0, total)
    return square_root(total)


@routine
def _repair(n: int, u: Array, gram: Array, column: Array) -> Vec:
    """Replace nearly unitary matrices by the nearest unitaries. It gives how far off they were.

    The Newton–Schulz step `U ← U − (U U† − I) U / 2` keeps the singular vectors, and squares each
    singular value's distance from 1. So two steps take single precision to double.
    """
    given = _deviation(n, u, gram)
    deviation = given
    for _ in range(2):
        if not any_lane(deviation > _EXACT):
            break
        for j in range(n):
            for k in range(n):
                put(column, k * ENTRY, get(u, (k * n + j) * ENTRY))
            for i in range(n):
                change = zeros_of(u)
                for k in range(n):
                    change = mul_add(get(gram, (i * n + k) * ENTRY), get(column, k * ENTRY), change)
                old = get(column, i * ENTRY)
                put(u, (i * n + j) * ENTRY, select(deviation > _EXACT, old - change * 0.5, old))
        deviation = _deviation(n, u, gram)
    return given


@routine
def _rotate(u: Array, kept: int, cleared: int, step: int, count: int) -> tuple[Vec, Vec]:
    """Move the entry `cleared` into the entry `kept`, by rotating the two lines that they start.

    A line has `count` entries, `step` apart. The result is the two old entries, scaled to length 1.
    """
    keep, clear = get(u, kept * ENTRY), get(u, cleared * ENTRY)
    square = power(keep) + power(clear)
    scale = 1.0 / square_root(square)
    # Where there is nothing to clear, any rotation will do.
    keep = select(square > 1e-280, keep * scale, zeros_of(u) + 1.0)
    clear = select(square > 1e-280, clear * scale, zeros_of(u))
    for k in range(count):
        x_at, y_at = (cleared + k * step) * ENTRY, (kept + k * step) * ENTRY
        x, y = get(u, x_at), get(u, y_at)
        put(u, x_at, mul_add(-clear, y, keep * x))
        put(u, y_at, mul_add(conj(clear), x, conj(keep) * y))
    return keep, clear


@inline
def _set(blocks: Array, mzi: int, p: Vec, q: Vec) -> None:
    put(blocks, 4 * mzi * ENTRY, p)
    put(blocks, (4 * mzi + 1) * ENTRY, q)
    put(blocks, (4 * mzi + 2) * ENTRY, -conj(q))
    put(blocks, (4 * mzi + 3) * ENTRY, conj(p))


@inline
def _clear_by_columns(n: int, u: Array, row: int, port: int, blocks: Array, mzi: int) -> None:
    """Zero the entry `(row, port)`. The rows below are already zero in both columns."""
    keep, clear = _rotate(u, row * n + port + 1, row * n + port, -n, row + 1)
    _set(blocks, mzi, conj(keep), -conj(clear))


@routine
def _factor(n: int, is_reck: bool, offsets: Array, u: Array, blocks: Array, after: Array) -> None:
    """The rotations and their order are those of `givens.py`."""
    for i in range(n - 1):
        if is_reck:
            for port in range(n - 1 - i):
                _clear_by_columns(n, u, n - 1 - i, port, blocks, offsets[2 * i + port] + port // 2)
        elif i % 2 == 0:
            for j in range(i + 1):
                _clear_by_columns(n, u, n - 1 - j, i - j, blocks, offsets[j] + (i - j) // 2)
        else:
            for j in range(i + 1):
                port = n - 2 - i + j
                keep, clear = _rotate(u, port * n + j, (port + 1) * n + j, 1, n - j)
                _set(blocks, offsets[n - 1 - j] + port // 2, keep, -conj(clear))
    for port in range(n):
        put(after, port * ENTRY, direction(get(u, port * (n + 1) * ENTRY)))
    for i in range(1, 0 if is_reck else n - 1, 2):  # move the diagonal past the rotations of rows
        for j in range(i + 1):
            port = n - 2 - i + j
            mzi = offsets[n - 1 - j] + port // 2
            phase_factor = get(after, (port + 1) * ENTRY) * conj(get(after, port * ENTRY))
            p, q = get(blocks, 4 * mzi * ENTRY), get(blocks, (4 * mzi + 1) * ENTRY)
            _set(blocks, mzi, p, q * phase_factor)


@kernel
def factor(
    is_reck: bool, offsets: Array, stack: Array, blocks: Array, diagonals: Array, deviations: Array
) -> None:
    """Factor the nearest unitary of each matrix, for the Reck or else the Clements layout.

    The last four arrays have a row for each matrix, and hold real and imaginary parts in turn.
    `deviations` receives `‖U U† − I‖`. Unless that is small, the matrix's factors are meaningless.
    """
    n = diagonals.shape[1] // 2
    u = aligned(n * n * ENTRY, np.float64, LINE, 0)
    work = aligned(2 * n * n * ENTRY, np.float64, LINE, 0)
    line = aligned(n * ENTRY, np.float64, LINE, 0)
    for first in range(0, len(stack), LANES):
        group = Group(first, min(LANES, len(stack) - first))
        to_lanes(rows_of(stack), group, 0, stack.shape[1], u, 0)
        put_real(line, 0, _repair(n, u, work, line))
        to_rows(line, 0, group, 0, 1, rows_of(deviations))
        _factor(n, is_reck, offsets, u, work, line)
        to_rows(work, 0, group, 0, blocks.shape[1], rows_of(blocks))
        to_rows(line, 0, group, 0, 2 * n, rows_of(diagonals))
