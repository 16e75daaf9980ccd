"""Following light through one cell, whose elements are data.

A cell is a row of couplers `B = [[c, is], [is, c]]` and of the two phase shifters θ and φ, each
on the upper or the lower wire. It reaches the kernels as one integer with a hexadecimal digit
per element, so that all cells run on the same compiled code. Every lane of a vector has the same
cell, which makes the branches on its elements cheap.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

from _fastmesh import Array
from ..simd.access import LANES, load, spread, store
from ..simd.jit import inline
from ..simd.vector import Vec, compose, conj, imag, mul_add, real, times_i

THETA, PHI, BELOW, COUPLER = 0, 1, 2, 4
"""An element is `COUPLER`, or a phase, plus `BELOW` if its shifter is on the lower wire."""

Hermitian: TypeAlias = tuple[Vec, Vec, Vec]
"""`H₁₁`, `H₂₂` and `H₁₂`."""

_BALANCED = math.sqrt(0.5)


def encode(elements: Sequence[int]) -> int:
    """The lowest digit counts the elements. Each coupler's digit also tells which one it is."""
    digits = [e + (e == COUPLER) * elements[:i].count(COUPLER) for i, e in enumerate(elements)]
    return sum(digit << 4 * place for place, digit in enumerate([len(digits), *digits]))


MZI = (COUPLER, THETA, COUPLER, PHI)
PLAIN = encode(MZI)
"""The usual cell. Hot loops pass it as a constant, so that LLVM unrolls its elements."""


@inline
def length(cell: int) -> int:
    return cell & 15


@inline
def element(cell: int, index: int) -> int:
    return (cell >> (4 * index + 4)) & 15


@inline
def splitter(splitters: Array, part: int, mzi: int) -> tuple[Vec, Vec]:
    """`c` and `s` of a coupler, for a vector of MZIs.

    The table has a row of each per coupler, padded by a vector. It is empty if all are ideal.
    """
    row = splitters.shape[1]
    if row == 0:
        return spread(_BALANCED), spread(_BALANCED)
    position = 2 * (part - COUPLER) * row + mzi
    return load(splitters, position, LANES), load(splitters, position + row, LANES)


@inline
def couple(c: Vec, s: Vec, upper: Vec, lower: Vec) -> tuple[Vec, Vec]:
    """Apply `B`, which is its own transpose. `−s` gives its inverse."""
    return mul_add(s, times_i(lower), c * upper), mul_add(s, times_i(upper), c * lower)


@inline
def carry(
    cell: int, splitters: Array, mzi: int, turns: tuple[Vec, Vec], backward: bool, u: Vec, v: Vec
) -> tuple[Vec, Vec, Vec, Vec]:
    """The two fields on the far side, and the amplitudes on the output side of θ and of φ."""
    at_theta, at_phi = u, u
    for done in range(length(cell)):
        part = element(cell, length(cell) - 1 - done if backward else done)
        if part >= COUPLER:
            c, s = splitter(splitters, part, mzi)
            u, v = couple(c, s, u, v)
            continue
        before = v if part & BELOW else u
        after = before * (turns[1] if part & PHI else turns[0])
        if part & BELOW:
            v = after
        else:
            u = after
        if part & PHI:
            at_phi = before if backward else after
        else:
            at_theta = before if backward else after
    return u, v, at_theta, at_phi


@inline
def matrix_of(
    cell: int, splitters: Array, mzi: int, turns: tuple[Vec, Vec]
) -> tuple[Vec, Vec, Vec, Vec]:
    """`T`, row by row. One row gives the other, since `T` is unitary and `det T = exp(iθ + iφ)`."""
    inner, outer = turns
    if cell == PLAIN:
        c1, s1 = splitter(splitters, COUPLER, mzi)
        c2, s2 = splitter(splitters, COUPLER + 1, mzi)
        bar, cross = mul_add(inner, c1 * c2, -(s1 * s2)), mul_add(inner, s1 * c2, c1 * s2)
        lower = times_i(mul_add(inner, c1 * s2, s1 * c2)), mul_add(inner, -(s1 * s2), c1 * c2)
        return outer * bar, outer * times_i(cross), lower[0], lower[1]
    one, zero = compose(spread(1.0), spread(0.0)), compose(spread(0.0), spread(0.0))
    first, second, _, _ = carry(cell, splitters, mzi, turns, True, one, zero)
    return first, second, -(inner * outer) * conj(second), inner * outer * conj(first)


@inline
def diagonals(
    cell: int, splitters: Array, mzi: int, turns: tuple[Vec, Vec], h: Hermitian, couplers: Array
) -> tuple[Vec, Vec, Vec, Vec]:
    """Carry a Hermitian matrix forward, as `H → U H U†` at each element.

    It gives `H₁₁` and `H₂₂` at the output, and the diagonal entry at θ and at φ. For `Σ f f†`
    these are powers. For the part `(Q − Q†)/2i` of `Q = Σ f δᵀ`, they are minus the gradients.
    So is `2 Re H₁₂` at a coupler, which goes to its vector of `couplers`, if it has any.
    """
    if cell == PLAIN:
        return _diagonals(PLAIN, splitters, mzi, turns, h, couplers)
    return _diagonals(cell, splitters, mzi, turns, h, couplers)


@inline
def _diagonals(
    cell: int, splitters: Array, mzi: int, turns: tuple[Vec, Vec], h: Hermitian, couplers: Array
) -> tuple[Vec, Vec, Vec, Vec]:
    h1, h2, h12 = h
    at_theta, at_phi = h1, h1
    for index in range(length(cell)):
        part = element(cell, index)
        if part >= COUPLER:
            c, s = splitter(splitters, part, mzi)
            if couplers.size:
                store(couplers, (part - COUPLER) * LANES, LANES, 2.0 * real(h12))
            stay, move, mix = c * c, s * s, c * s
            beat = (mix + mix) * imag(h12)
            h12 = compose(real(h12), mul_add(stay - move, imag(h12), mix * (h2 - h1)))
            h1, h2 = mul_add(stay, h1, mul_add(move, h2, beat)), mul_add(stay, h2, move * h1 - beat)
            continue
        turn = turns[1] if part & PHI else turns[0]
        h12 = h12 * (conj(turn) if part & BELOW else turn)
        if part & PHI:
            at_phi = h2 if part & BELOW else h1
        else:
            at_theta = h2 if part & BELOW else h1
    return h1, h2, at_theta, at_phi
