"""Arithmetic on `n × n` complex matrices, with one matrix in each vector lane.

A matrix is a flat array with a complex vector for each entry, row by row.
"""

from _fastmesh import Array
from ...simd.access import get, get_real, lanes_of, put, zeros_of
from ...simd.jit import inline, routine
from ...simd.vector import Vec, conj, mul_add


@inline
def entry(n: int, matrix: Array, row: int, column: int) -> Vec:
    return get(matrix, 2 * (row * n + column) * lanes_of(matrix))


@inline
def set_entry(n: int, matrix: Array, row: int, column: int, value: Vec) -> None:
    put(matrix, 2 * (row * n + column) * lanes_of(matrix), value)


@inline
def set_mirrored(n: int, matrix: Array, row: int, column: int, value: Vec) -> None:
    """Set an entry of a Hermitian matrix, and the one across the diagonal."""
    set_entry(n, matrix, column, row, conj(value))
    set_entry(n, matrix, row, column, value)


@routine
def multiply(n: int, a: Array, b: Array, out: Array) -> None:
    """`A·B`. Two rows are made at a time, which share their loads and hide each other's waits."""
    for row in range(0, n, 2):
        next_row = min(row + 1, n - 1)
        for column in range(n):
            upper = lower = zeros_of(a)
            for k in range(n):
                factor = entry(n, b, k, column)
                upper = mul_add(entry(n, a, row, k), factor, upper)
                lower = mul_add(entry(n, a, next_row, k), factor, lower)
            set_entry(n, out, row, column, upper)
            set_entry(n, out, next_row, column, lower)


@routine
def times_adjoint(n: int, a: Array, b: Array, out: Array) -> None:
    """`A·B†`, where that is known to be Hermitian."""
    for row in range(n):
        for column in range(row + 1):
            total = zeros_of(a)
            for k in range(n):
                total = mul_add(entry(n, a, row, k), conj(entry(n, b, column, k)), total)
            set_mirrored(n, out, row, column, total)


@routine
def transform(n: int, a: Array, hermitian: Array, work: Array, out: Array) -> None:
    """`A·H·A†`. `out` may be `hermitian` itself."""
    multiply(n, a, hermitian, work)
    times_adjoint(n, work, a, out)


@routine
def scale_rows(n: int, factors: Array, matrix: Array, out: Array) -> None:
    """`diag(factors)·M`, for real factors. `out` may be `matrix` itself."""
    for row in range(n):
        factor = get_real(factors, row)
        for column in range(n):
            set_entry(n, out, row, column, entry(n, matrix, row, column) * factor)


@routine
def adjoint(n: int, matrix: Array, out: Array) -> None:
    """`M†`."""
    for row in range(n):
        for column in range(n):
            set_entry(n, out, column, row, conj(entry(n, matrix, row, column)))
