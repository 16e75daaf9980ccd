"""Carrying tiles of fields through the shears, either way."""

from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ...parallel.relay import Relay, next_leg, report, wait
from ...simd.access import lanes_of
from ...simd.jit import VECTOR_BYTES, inline, kernel
from ...simd.vector import Vec, mul_add
from ..circuit import Circuit
from .chunks import edge, next_cut
from .fold import CHAIN, SWAP_INPUTS, Program
from .strips import STRIP_MZIS
from .tiles import TILE_WIDTH, Rows, get, put, rows_of, scale, shears_of

_CHAIN_WIDTH = VECTOR_BYTES // 16  # vectors that a chain carries: all that the registers allow

Pair: TypeAlias = tuple[Vec, Vec]
Carried: TypeAlias = tuple[Pair, Pair]


@inline
def _sheared(shears: Pair, u: Vec, v: Vec) -> Pair:
    u = mul_add(shears[0], v, u)
    return u, mul_add(shears[1], u, v)


@inline
def _link(
    state: Array, at: int, rows: Rows, first: Pair, second: Pair, carried: Pair, both: bool
) -> Pair:
    """One MZI of each column of a chain, on one vector or on `both` of two.

    The lower output of the first is carried to the next link. All loads come before all stores,
    which lets the two vectors' work interleave.
    """
    beside = at + 2 * lanes_of(state) * both
    u0, v0 = _sheared(first, get(state, rows[0] + at), get(state, rows[1] + at))
    u1, v1 = _sheared(first, get(state, rows[0] + beside), get(state, rows[1] + beside))
    (above0, u0), (above1, u1) = _sheared(second, carried[0], u0), _sheared(second, carried[1], u1)
    put(state, rows[2] + at, above0)
    if both:
        put(state, rows[2] + beside, above1)
    put(state, rows[3] + at, u0)
    if both:
        put(state, rows[3] + beside, u1)
    return v0, v1


@inline
def _links(
    program: Program, mzi: int, state: Array, at: int, row: int, vectors: int, carried: Carried
) -> Carried:
    before = (program.routes[np.uint64(mzi)] & SWAP_INPUTS) * row
    after = (program.routes[np.uint64(mzi + STRIP_MZIS)] >> 1 & 1) * row
    rows, (near, far) = (before, row - before, after - row, -after), carried
    first, second = shears_of(program, mzi), shears_of(program, mzi + STRIP_MZIS)
    near = _link(state, at, rows, first, second, near, vectors > 1)
    if vectors > 2:
        far = _link(state, at + 4 * lanes_of(state), rows, first, second, far, True)
    return near, far


@inline
def _chain(program: Program, mzi: int, state: Array, start: int, row: int, vectors: int) -> None:
    """Two columns of a strip at once, with half the loads and stores, for 1, 2 or 4 vectors."""
    pitch = 2 * lanes_of(state)
    c0 = c1 = c2 = c3 = get(state, start - row)
    if vectors > 1:
        c1 = get(state, start - row + pitch)
    if vectors > 2:
        c2, c3 = get(state, start - row + 2 * pitch), get(state, start - row + 3 * pitch)
    carried = (c0, c1), (c2, c3)
    for pair in range(STRIP_MZIS // 2):  # after two links, what is carried is back in its registers
        k, at = mzi + 2 * pair, start + 4 * pair * row
        carried = _links(program, k, state, at, row, vectors, carried)
        carried = _links(program, k + 1, state, at + 2 * row, row, vectors, carried)
    (c0, c1), (c2, c3) = carried
    last = start + (2 * STRIP_MZIS - 1) * row
    put(state, last, c0)
    if vectors > 1:
        put(state, last + pitch, c1)
    if vectors > 2:
        put(state, last + 2 * pitch, c2)
        put(state, last + 3 * pitch, c3)


@inline
def _shear(
    circuit: Circuit, program: Program, mzi: int, last: int, state: Array, base: int, width: int
) -> None:
    pitch = 2 * lanes_of(state)
    row = width * pitch
    while mzi < last:
        out_u, out_v, row_u, row_v = rows_of(circuit, program, mzi, base, row)
        if program.routes[np.uint64(mzi)] & CHAIN:
            rest = width % _CHAIN_WIDTH
            for vector in range(0, width - rest, _CHAIN_WIDTH):
                _chain(program, mzi, state, out_u + vector * pitch, row, _CHAIN_WIDTH)
            if rest & 2:
                _chain(program, mzi, state, out_u + (width - rest) * pitch, row, 2)
            if rest & 1:
                _chain(program, mzi, state, out_u + row - pitch, row, 1)
            mzi += 2 * STRIP_MZIS
            continue
        a, b = shears_of(program, mzi)
        for vector in range(width):
            at = vector * pitch
            v = get(state, row_v + at)
            u = mul_add(a, v, get(state, row_u + at))
            put(state, out_u + at, u)
            put(state, out_v + at, mul_add(b, u, v))
        mzi += 1


@kernel
def advance(
    circuit: Circuit,
    program: Program,
    start: int,
    stop: int,
    state: Array,
    relay: Relay,
    token: Array,
) -> None:
    """Carry fields forward through panels `start` to `stop − 1`: `u += a·v`, `v += b·u`.

    Each tile has a leg for each panel.
    """
    width, leg = state.shape[2], next_leg(relay, -1)
    while leg < len(state) * (stop - start):
        tile, panel = leg // (stop - start), start + leg % (stop - start)
        base, cut = (
            tile * circuit.n * 2 * width * lanes_of(state),
            edge(circuit, program, panel, False),
        )
        while cut.left < circuit.n:
            last, cut = cut, next_cut(circuit, program, panel, relay, cut, False)
            if not wait(relay, leg, cut.reached * (panel > start), token):
                return
            scale(program, panel, (last.reached, cut.reached), state, base)
            if width == TILE_WIDTH:  # a constant width lets LLVM unroll the rows
                _shear(circuit, program, last.mzi, cut.mzi, state, base, TILE_WIDTH)
            else:
                _shear(circuit, program, last.mzi, cut.mzi, state, base, width)
            report(relay, leg, cut.left)
        leg = next_leg(relay, leg)


@kernel
def transpose(
    circuit: Circuit, program: Program, adjoint: Array, relay: Relay, token: Array
) -> None:
    """Carry adjoint fields backward through the whole mesh: `u += b·v`, `v += a·u`."""
    pitch, panels, leg = 2 * lanes_of(adjoint), program.done.size, next_leg(relay, -1)
    row = adjoint.shape[2] * pitch
    while leg < len(adjoint) * panels:
        base, panel = leg // panels * circuit.n * row, panels - 1 - leg % panels
        cut = edge(circuit, program, panel, True)
        while cut.reached:
            last, cut = cut, next_cut(circuit, program, panel, relay, cut, True)
            if not wait(relay, leg, (circuit.n - cut.left) * (panel < panels - 1), token):
                return
            for mzi in range(last.mzi - 1, cut.mzi - 1, -1):
                a, b = shears_of(program, mzi)
                out_u, out_v, row_u, row_v = rows_of(circuit, program, mzi, base, row)
                for at in range(0, row, pitch):
                    v = get(adjoint, out_v + at)
                    u = mul_add(b, v, get(adjoint, out_u + at))
                    put(adjoint, row_u + at, u)
                    put(adjoint, row_v + at, mul_add(a, u, v))
            scale(program, panel, (cut.reached, last.reached), adjoint, base)
            report(relay, leg, circuit.n - cut.reached)
        leg = next_leg(relay, leg)
