"""Following light through one *cell*, which is an MZI with its two phase shifters.

A cell is a row of *elements*: couplers `B = [[c, is], [is, c]]`, and the shifters θ and φ, each on
the upper or the lower waveguide. For a splitter error α, `c = cos(π/4 + α)` and `s = sin(π/4 + α)`.
The fields in the upper and the lower waveguide are called `u` and `v`.

A cell reaches the kernels as one integer with a hexadecimal digit for each element, so all kinds of
cell run on the same compiled code. Each lane of a vector is another MZI of the same kind, which
makes the branches on its elements cheap. The functions here share these arguments:

- `cell`: the integer from `encode`.
- `splitters`: the table that `splitter` reads. Its precision is that of all vectors.
- `mzi`: the number of the MZI in the first lane. The other lanes have the following ones. In a
  stack of meshes they have the same MZI of other meshes, and `mzi` is its number times the lanes.
- `phasors`: `exp(iθ)` and `exp(iφ)` of those MZIs.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ..simd.access import LANES, get_real, lanes_of, load, store, zeros_of
from ..simd.jit import inline, routine
from ..simd.trig import phasor
from ..simd.vector import Vec, compose, conj, imag, like, mul_add, real, times_i

THETA = 0
"""The code of the shifter θ."""

PHI = 1
"""The code of the shifter φ."""

BELOW = 2
"""Added to a shifter's code if it is on the lower waveguide."""

COUPLER = 4
"""The code of a coupler. In an encoded cell, the second coupler is `COUPLER + 1`, and so on."""


Hermitian: TypeAlias = tuple[Vec, Vec, Vec]
"""A Hermitian 2×2 matrix, as the real `H₁₁` and `H₂₂` and the complex `H₁₂`."""


NEPERS_PER_DB = math.log(10) / 20
"""A loss of `x` nepers lets `exp(−x)` of the amplitude through."""

_BALANCED = math.sqrt(0.5)


def encode(elements: Sequence[int]) -> int:
    """A cell as an integer. Its lowest digit counts the elements, and the next ones are their codes
    in the order of the light.
    """
    digits = [e + (e == COUPLER) * elements[:i].count(COUPLER) for i, e in enumerate(elements)]
    return sum(digit << 4 * place for place, digit in enumerate([len(digits), *digits]))


MZI = (COUPLER, THETA, COUPLER, PHI)
PLAIN = encode(MZI)
"""The usual cell. Hot loops pass it as a constant, so that LLVM unrolls its elements."""


@inline
def element_count(cell: int) -> int:
    return cell & 15


@inline
def element_at(cell: int, index: int) -> int:
    return (cell >> (4 * index + 4)) & 15


@inline
def splitter(splitters: Array, code: int, mzi: int) -> tuple[Vec, Vec]:
    """`c` and `s` of the coupler with this `code`, for a vector of MZIs.

    The table has the shape (2·couplers, MZIs + LANES), with a row of `c` and a row of `s` for each
    coupler of the cell. It is empty if all couplers are ideal.
    """
    row = splitters.shape[1]
    if row == 0:
        balanced = like(zeros_of(splitters), _BALANCED)
        return balanced, balanced
    position = 2 * (code - COUPLER) * row + mzi
    lanes = lanes_of(splitters)
    return load(splitters, position, lanes), load(splitters, position + row, lanes)


@routine
def fill_splitters(errors: Array, table: Array) -> None:
    """Fill the table that `splitter` reads, from (MZIs, couplers) errors within
    `PHASE_LIMIT`.
    """
    row = table.shape[1]
    for coupler in range(errors.shape[1]):
        for mzi in range(row):
            error = errors[mzi, coupler] if mzi < len(errors) else 0.0
            table[np.uint64(2 * coupler), mzi] = math.pi / 4 + error
        for at in range(2 * coupler * row, (2 * coupler + 1) * row, LANES):
            count = (2 * coupler + 1) * row - at
            phase_factor = phasor(load(table, at, count))
            store(table, at, count, real(phase_factor))
            store(table, at + row, count, imag(phase_factor))


@inline
def couple(c: Vec, s: Vec, upper: Vec, lower: Vec) -> tuple[Vec, Vec]:
    """Apply `B`, which is its own transpose. `−s` gives its inverse."""
    return mul_add(s, times_i(lower), c * upper), mul_add(s, times_i(upper), c * lower)


@inline
def carry(
    cell: int, splitters: Array, mzi: int, phasors: tuple[Vec, Vec], backward: bool, u: Vec, v: Vec
) -> tuple[Vec, Vec, Vec, Vec]:
    """Carry the fields `u` and `v` through a cell, from its outputs if `backward`.

    It gives the two fields on the far side, and the amplitudes on the output side of θ and of φ.
    Every element is its own transpose, so only their order depends on the direction.
    """
    at_theta, at_phi = u, u
    for done in range(element_count(cell)):
        code = element_at(cell, element_count(cell) - 1 - done if backward else done)
        if code >= COUPLER:
            c, s = splitter(splitters, code, mzi)
            u, v = couple(c, s, u, v)
            continue
        before = v if code & BELOW else u
        after = before * (phasors[1] if code & PHI else phasors[0])
        if code & BELOW:
            v = after
        else:
            u = after
        if code & PHI:
            at_phi = before if backward else after
        else:
            at_theta = before if backward else after
    return u, v, at_theta, at_phi


@inline
def carry_tangents(
    cell: int,
    splitters: Array,
    mzi: int,
    phasors: tuple[Vec, Vec],
    rates: tuple[Vec, Vec, Array],
    fields: tuple[Vec, Vec],
    tangents: tuple[Vec, Vec],
) -> tuple[Vec, Vec, Vec, Vec]:
    """Carry two fields and their tangents forward through a cell whose parameters change.

    The derivative of `exp(iφ)·A` is `exp(iφ)·(dA + i·dφ·A)`. So a shifter adds `i·rate` times its
    field to the tangent, which otherwise travels as a field does. A coupler adds `i·rate` times the
    field of the other waveguide. `rates` are those of θ and φ, and an array with a vector for each
    coupler, which may be empty.
    """
    u, v = fields
    du, dv = tangents
    theta_rate, phi_rate, coupler_rates = rates
    for index in range(element_count(cell)):
        code = element_at(cell, index)
        if code >= COUPLER:
            if coupler_rates.size:
                rate = get_real(coupler_rates, code - COUPLER)
                du, dv = mul_add(rate, times_i(v), du), mul_add(rate, times_i(u), dv)
            c, s = splitter(splitters, code, mzi)
            u, v = couple(c, s, u, v)
            du, dv = couple(c, s, du, dv)
            continue
        factor, rate = (phasors[1], phi_rate) if code & PHI else (phasors[0], theta_rate)
        if code & BELOW:
            dv = mul_add(rate, times_i(v), dv) * factor
            v = v * factor
        else:
            du = mul_add(rate, times_i(u), du) * factor
            u = u * factor
    return u, v, du, dv


@inline
def matrix_of(
    cell: int, splitters: Array, mzi: int, phasors: tuple[Vec, Vec]
) -> tuple[Vec, Vec, Vec, Vec]:
    """The cell's matrix, as `T₁₁, T₁₂, T₂₁, T₂₂`.

    The usual cell has a closed form. For any other, light sent backward from the upper output gives
    the first row. That gives the second, since `T` is unitary and `det T = exp(iθ + iφ)`.
    """
    inner, outer = phasors
    if cell == PLAIN:
        # The square of the float √½ is not ½, and would dim the light alike in every cell.
        cc = ss = cs = sc = like(zeros_of(splitters), 0.5)
        if splitters.shape[1]:
            c1, s1 = splitter(splitters, COUPLER, mzi)
            c2, s2 = splitter(splitters, COUPLER + 1, mzi)
            cc, ss, cs, sc = c1 * c2, s1 * s2, c1 * s2, s1 * c2
        bar, cross = mul_add(inner, cc, -ss), mul_add(inner, sc, cs)
        lower = times_i(mul_add(inner, cs, sc)), mul_add(inner, -ss, cc)
        return outer * bar, outer * times_i(cross), lower[0], lower[1]
    zero = zeros_of(splitters)
    first, second, _, _ = carry(cell, splitters, mzi, phasors, True, zero + 1.0, zero)
    return first, second, -(inner * outer) * conj(second), inner * outer * conj(first)


@inline
def diagonals(
    cell: int, splitters: Array, mzi: int, phasors: tuple[Vec, Vec], h: Hermitian, couplers: Array
) -> tuple[Vec, Vec, Vec, Vec]:
    """Carry a Hermitian matrix `h` from a cell's inputs to its outputs, as `H → U H U†` at each
    element.

    This turns sums over all samples at the inputs into such sums at the shifters, at a cost that
    does not depend on the batch. It serves two purposes.

    - For `H = Σ f f†`, where `f = (u, v)`, the diagonal entries are powers.
    - The matrix `Q = Σ f δᵀ` also changes to `U Q U†`, because the adjoint field changes to
      `conj(U) δ`. So for `H = (Q − Q†)/2i`, the diagonal entry on a shifter's waveguide is
      `Im Σ A·A_adj`, which is minus its gradient. At a coupler, `2 Re H₁₂` is minus the derivative
      by its splitter error.

    Args:
        couplers: (couplers, lanes), which receives `2 Re H₁₂` at each coupler. It may be empty.

    Returns:
        `H₁₁` and `H₂₂` at the outputs, and the diagonal entries at θ and at φ.
    """
    if cell == PLAIN:
        return _diagonals(PLAIN, splitters, mzi, phasors, h, couplers)
    return _diagonals(cell, splitters, mzi, phasors, h, couplers)


@inline
def _diagonals(
    cell: int, splitters: Array, mzi: int, phasors: tuple[Vec, Vec], h: Hermitian, couplers: Array
) -> tuple[Vec, Vec, Vec, Vec]:
    """`diagonals`, with `cell` as an argument that may be a constant."""
    h1, h2, h12 = h
    at_theta, at_phi = h1, h1
    for index in range(element_count(cell)):
        code = element_at(cell, index)
        if code >= COUPLER:
            c, s = splitter(splitters, code, mzi)
            if couplers.size:
                lanes = lanes_of(splitters)
                store(couplers, (code - COUPLER) * lanes, lanes, 2.0 * real(h12))
            stay = c * c
            move = s * s
            mix = c * s
            beat = (mix + mix) * imag(h12)
            h12 = compose(real(h12), mul_add(stay - move, imag(h12), mix * (h2 - h1)))
            h1, h2 = mul_add(stay, h1, mul_add(move, h2, beat)), mul_add(stay, h2, move * h1 - beat)
            continue
        phase_factor = phasors[1] if code & PHI else phasors[0]
        h12 = h12 * (conj(phase_factor) if code & BELOW else phase_factor)
        if code & PHI:
            at_phi = h2 if code & BELOW else h1
        else:
            at_theta = h2 if code & BELOW else h1
    return h1, h2, at_theta, at_phi
