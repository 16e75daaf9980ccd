"""The mean output powers of a mesh whose phases are uncertain, and the gradient of their misfit.

Calibration starts out knowing no shifter's offset. If each offset is random, the light is described
by its *density matrix* `ρ = ⟨f f†⟩`, the mean over the offsets for the fields `f`. Its diagonal
holds the mean powers. Different cells have independent offsets, so the mean can be taken cell by
cell, and a cell with the matrix `T` on the ports `a` and `b` acts in two ways.

- The entries that join its ports to any other port `k` meet `T` once:
  `(ρ_ak, ρ_bk) ← ⟨T⟩ (ρ_ak, ρ_bk)`.
- Its own 2×2 *submatrix* `S`, in the rows and columns `a` and `b`, meets it twice: `S ← ⟨T S T†⟩`.

Both depend on the phases only through the cell's four *moments*, which are the means of `exp(iθ)`,
`exp(iφ)`, `exp(iθ + iφ)` and `exp(iθ − iφ)`. `⟨T⟩` is linear in the first three, and `⟨T S T†⟩` in
all four. `calibration/powers/phase_averaged.py` works out the coefficients. A standalone shifter
has one moment, which multiplies its row. Couplers are taken as balanced, and loss is left out.

A moment is the product of an unknown `mean`, which belongs to the offsets, and a known phasor,
which belongs to the drives of one record. Each lane of a vector is another record, and all is in
single precision. `ρ` is Hermitian, so only its upper triangle is held.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    broadcast_complex,
    get,
    get_real,
    lanes_of,
    load,
    put,
    put_real,
    store,
    store_split,
    zeros_of,
)
from ...simd.jit import inline, kernel
from ...simd.trig import phasor
from ...simd.vector import Vec, compose, conj, imag, mul_add, real
from .single import LOWER, NUMBER, PHASE, UPPER

FourVectors: TypeAlias = tuple[Vec, Vec, Vec, Vec]

_TINY = 1e-9
"""Adding and subtracting this turns anything under 1e-16 into 0. Products of small means would
soon be subnormal numbers, which are slow."""

# Each cell keeps some real vectors from the forward pass for the backward pass. They are numbered
# as follows. A submatrix takes four of them: `S₁₁`, `S₂₂`, `Re S₁₂` and `Im S₁₂`.
_MOMENTS = 1  # vector 0 is the constant 1, and these eight are real and imaginary parts in turn
_BEFORE = 9  # the submatrix before the cell
_RESULT = 13  # the submatrix after it; going backward, the adjoint of the one before it
_ADJOINT = 17  # the adjoint of the submatrix after it
_SLOPES = 21  # the misfit's derivatives by the first nine
_CELL_VECTORS = 30


class AveragedMesh(NamedTuple):
    """A mesh with uncertain offsets. Complex numbers have their two parts on the last axis."""

    blocks: Array
    """(count, 4), as in `single.BlockMesh`."""
    matrices: Array
    """Four 2×2 matrices. `⟨T⟩` is the first, plus the others times the first three moments."""
    terms: Array
    """(count, 3): the products whose sum is `⟨T S T†⟩`. Each row has the number of one of a cell's
    first nine vectors, the part of the result to which it adds, and the part of `S` that it
    multiplies."""
    coefficients: Array
    """One for each term."""
    means: Array
    """(phases + 2·MZIs, 2): the mean of `exp(i·offset)` for each phase, then those for each cell's
    sum of offsets, and then those for their difference."""


@inline
def _position(density: Array, row: int, column: int) -> int:
    return (min(row, column) * len(density) + max(row, column)) * 2 * lanes_of(density)


@inline
def _entry(density: Array, row: int, column: int) -> Vec:
    """An entry on either side of the diagonal."""
    value = get(density, _position(density, row, column))
    return conj(value) if column < row else value


@inline
def _set_entry(density: Array, row: int, column: int, value: Vec) -> None:
    x = real(value) + _TINY - _TINY
    y = imag(value) + _TINY - _TINY
    put(density, _position(density, row, column), compose(x, -y if column < row else y))


@inline
def _add_to_vector(array: Array, k: int, value: Vec) -> None:
    put_real(array, k, get_real(array, k) + value)


@inline
def _clear_from(array: Array, k: int) -> None:
    """Set the `k`-th real vector and all later ones to 0."""
    for at in range(k * lanes_of(array), array.size, lanes_of(array)):
        store(array, at, lanes_of(array), real(zeros_of(array)))


@inline
def _coefficient(mesh: AveragedMesh, moment: int, entry: int) -> Vec:
    """What multiplies a moment in one of the four entries of `⟨T⟩`."""
    return broadcast_complex(mesh.matrices, 8 * (moment + 1) + 2 * entry)


@inline
def _mean_entry(mesh: AveragedMesh, cell: Array, entry: int) -> Vec:
    total = broadcast_complex(mesh.matrices, 2 * entry)
    for k in range(3):
        moment = get(cell, (_MOMENTS + 2 * k) * lanes_of(cell))
        total = mul_add(_coefficient(mesh, k, entry), moment, total)
    return total


@inline
def _mean_matrix(mesh: AveragedMesh, cell: Array) -> FourVectors:
    """`⟨T⟩`, row by row, from the moments among a cell's vectors."""
    t11, t12 = _mean_entry(mesh, cell, 0), _mean_entry(mesh, cell, 1)
    t21, t22 = _mean_entry(mesh, cell, 2), _mean_entry(mesh, cell, 3)
    return t11, t12, t21, t22


@inline
def _take_submatrix(density: Array, a: int, b: int, cell: Array, first: int) -> None:
    """Copy the submatrix of the ports `a` and `b` to a cell's vectors, from the `first` on."""
    diagonal = compose(real(_entry(density, a, a)), real(_entry(density, b, b)))
    put(cell, first * lanes_of(cell), diagonal)
    put(cell, (first + 2) * lanes_of(cell), _entry(density, a, b))


@inline
def _give_submatrix(density: Array, a: int, b: int, cell: Array) -> None:
    """Copy a cell's `_RESULT` back."""
    _set_entry(density, a, a, zeros_of(cell) + get_real(cell, _RESULT))
    _set_entry(density, b, b, zeros_of(cell) + get_real(cell, _RESULT + 1))
    _set_entry(density, a, b, get(cell, (_RESULT + 2) * lanes_of(cell)))


@inline
def _rows_of(mesh: AveragedMesh, n: int, block: int, phases: int) -> tuple[int, int, int, int]:
    """The rows of `mesh.means` for a cell's four moments, if there are so many `phases`."""
    mzi = mesh.blocks[block, NUMBER]
    mzis = (len(mesh.means) - phases) >> 1
    return n + mzi, n + mzis + mzi, phases + mzi, phases + mzis + mzi


@inline
def _drive_phasors(phasors: Array, rows: tuple[int, int, int, int]) -> FourVectors:
    """What the drives contribute to each of a cell's four moments."""
    theta = get(phasors, rows[0] * phasors.shape[1])
    phi = get(phasors, rows[1] * phasors.shape[1])
    return theta, phi, theta * phi, theta * conj(phi)


@inline
def _forward_pass(
    mesh: AveragedMesh, phasors: Array, density: Array, kept: Array, cells: Array
) -> None:
    """Carry the density matrix through the mesh, in place.

    Averaging cannot be undone. So `kept` receives each block's two rows as they were before it, and
    `cells` each cell's own vectors. `phasors` has `exp(i·phase)` from the drives, for each shifter.
    """
    n = len(density)
    pitch = 2 * lanes_of(density)
    for block in range(len(mesh.blocks)):
        a, b = mesh.blocks[block, UPPER], mesh.blocks[block, LOWER]
        cell = cells[block]
        if b < 0:  # a standalone shifter, which leaves the power on its waveguide as it is
            index = mesh.blocks[block, PHASE]
            moment = get(phasors, index * pitch) * broadcast_complex(mesh.means, 2 * index)
            for k in range(n):
                put(kept, 2 * (block * n + k) * pitch, _entry(density, a, k))
                if k != a:
                    _set_entry(density, a, k, _entry(density, a, k) * moment)
            continue

        rows = _rows_of(mesh, n, block, len(phasors))
        driven = _drive_phasors(phasors, rows)
        _clear_from(cell, 0)
        _add_to_vector(cell, 0, real(zeros_of(cell)) + 1.0)
        for k in range(4):
            moment = driven[k] * broadcast_complex(mesh.means, 2 * rows[k])
            put(cell, _MOMENTS * lanes_of(cell) + k * pitch, moment)

        t11, t12, t21, t22 = _mean_matrix(mesh, cell)
        for k in range(n):
            if k != a and k != b:
                u, v = _entry(density, a, k), _entry(density, b, k)
                put(kept, 2 * (block * n + k) * pitch, u)
                put(kept, (2 * (block * n + k) + 1) * pitch, v)
                _set_entry(density, a, k, mul_add(t12, v, t11 * u))
                _set_entry(density, b, k, mul_add(t22, v, t21 * u))

        _take_submatrix(density, a, b, cell, _BEFORE)
        for term in range(len(mesh.terms)):
            weight = get_real(cell, mesh.terms[term, 0]) * mesh.coefficients[term]
            product = weight * get_real(cell, _BEFORE + mesh.terms[term, 2])
            _add_to_vector(cell, _RESULT + mesh.terms[term, 1], product)
        _give_submatrix(density, a, b, cell)


@inline
def _backward_pass(
    mesh: AveragedMesh,
    phasors: Array,
    adjoint: Array,
    kept: Array,
    cells: Array,
    slopes: Array,
    first: int,
) -> None:
    """Reverse-mode differentiation of `_forward_pass`, for the records from the `first` on.

    At every point the misfit changes by `Re Σ conj(adjoint)·dρ`, summed over the upper triangle.
    """
    n = len(adjoint)
    lanes = lanes_of(adjoint)
    pitch = 2 * lanes
    records = slopes.shape[2]
    for block in range(len(mesh.blocks) - 1, -1, -1):
        a, b = mesh.blocks[block, UPPER], mesh.blocks[block, LOWER]
        cell = cells[block]
        d11 = d12 = d21 = d22 = zeros_of(adjoint)  # the derivatives by the entries of ⟨T⟩
        if b < 0:
            index = mesh.blocks[block, PHASE]
            drive = get(phasors, index * pitch)
            moment = drive * broadcast_complex(mesh.means, 2 * index)
            for k in range(n):
                if k != a:
                    du = _entry(adjoint, a, k)
                    d11 = mul_add(conj(du), get(kept, 2 * (block * n + k) * pitch), d11)
                    _set_entry(adjoint, a, k, du * conj(moment))
            store_split(slopes, 2 * index * records + first, records, lanes, d11 * drive)
            continue

        t11, t12, t21, t22 = _mean_matrix(mesh, cell)
        for k in range(n):
            if k != a and k != b:
                at = 2 * (block * n + k) * pitch
                du, dv = _entry(adjoint, a, k), _entry(adjoint, b, k)
                u, v = get(kept, at), get(kept, at + pitch)
                d11, d12 = mul_add(conj(du), u, d11), mul_add(conj(du), v, d12)
                d21, d22 = mul_add(conj(dv), u, d21), mul_add(conj(dv), v, d22)
                _set_entry(adjoint, a, k, mul_add(conj(t21), dv, conj(t11) * du))
                _set_entry(adjoint, b, k, mul_add(conj(t22), dv, conj(t12) * du))

        _clear_from(cell, _RESULT)
        _take_submatrix(adjoint, a, b, cell, _ADJOINT)
        for term in range(len(mesh.terms)):
            part = mesh.terms[term, 0]
            after = mesh.terms[term, 1]
            before = mesh.terms[term, 2]
            weight = get_real(cell, _ADJOINT + after) * mesh.coefficients[term]
            _add_to_vector(cell, _RESULT + before, weight * get_real(cell, part))
            _add_to_vector(cell, _SLOPES + part, weight * get_real(cell, _BEFORE + before))
        _give_submatrix(adjoint, a, b, cell)

        # Each moment acts through the submatrix, and the first three through ⟨T⟩ as well.
        rows = _rows_of(mesh, n, block, len(phasors))
        by_entry = d11, d12, d21, d22
        driven = _drive_phasors(phasors, rows)
        for k in range(4):
            slope = conj(get(cell, (_SLOPES + _MOMENTS) * lanes + k * pitch))
            for entry in range(4 if k < 3 else 0):
                slope = mul_add(_coefficient(mesh, k, entry), by_entry[entry], slope)
            store_split(slopes, 2 * rows[k] * records + first, records, lanes, slope * driven[k])


@kernel
def misfit(
    mesh: AveragedMesh,
    phases: Array,
    ports: Array,
    readings: tuple[Array, ...],
    powers: Array,
    slopes: Array,
) -> float:
    """`½ Σ weight·(fraction − measured)²`, for the fraction of the light that each detector reads.

    The number of records must be a whole number of vectors.

    Args:
        phases: (shifters, records): what the drives add to the offsets, in radians.
        ports: (records,): the input that was lit.
        readings: The measured fractions and their weights, both (n, records), and each detector's
            efficiency.
        powers: (n, records), which receives the mean output powers.
        slopes: (means, 2, records), which receives real and imaginary parts. Each record's misfit
            changes by `Re(slope·d mean)`.
    """
    measured, weights, efficiency = readings
    n, records = powers.shape
    lanes = lanes_of(powers)
    count = len(mesh.blocks)
    density = np.empty((n, n, 2, lanes), np.float32)
    kept = np.empty((count, n, 4, lanes), np.float32)
    cells = np.empty((count, _CELL_VECTORS, lanes), np.float32)
    phasors = np.empty((len(phases), 2 * lanes), np.float32)
    squares = np.zeros(lanes, np.float32)
    for first in range(0, records, lanes):
        for index in range(len(phases)):
            put(phasors, 2 * lanes * index, phasor(load(phases, index * records + first, lanes)))
        _clear_from(density, 0)
        for lane in range(lanes):
            density[ports[first + lane], ports[first + lane], 0, lane] = 1.0
        _forward_pass(mesh, phasors, density, kept, cells)

        total = real(zeros_of(density)) + 1e-6  # all light may go to dead detectors
        for k in range(n):
            store(powers, k * records + first, lanes, real(_entry(density, k, k)))
            total = mul_add(real(_entry(density, k, k)), efficiency[k], total)

        # The same array now becomes the adjoint. A power raises its own fraction, and through the
        # total it lowers all of them, which is the `common` term.
        _clear_from(density, 0)
        common = real(zeros_of(density))
        for k in range(n):
            fraction = load(powers, k * records + first, lanes) * efficiency[k] / total
            error = fraction - load(measured, k * records + first, lanes)
            by_fraction = error * load(weights, k * records + first, lanes)
            common = mul_add(by_fraction, fraction, common)
            _add_to_vector(squares, 0, by_fraction * error)
            _set_entry(density, k, k, zeros_of(density) + by_fraction)
        for k in range(n):
            _set_entry(density, k, k, (_entry(density, k, k) - common) * efficiency[k] / total)
        _backward_pass(mesh, phasors, density, kept, cells, slopes, first)
    return 0.5 * squares.sum()
