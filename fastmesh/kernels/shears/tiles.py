"""Fields as the sweeps of shears hold them, and where each MZI finds its rows.

A state has shape (tiles, n, width, 2, lanes). A tile holds `width · lanes` samples, and each
of its ports is one contiguous row of vectors, real parts before imaginary parts. Samples that
pad the last tile are zero.
"""

from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import lanes_of, load_split, spread_pair, store_split
from ...simd.jit import also_compiled, inline, kernel
from ...simd.transposing import transpose
from ...simd.vector import Vec
from ..circuit import FIRST_MZI, Circuit, entry, listed
from .fold import SWAP_INPUTS, Program

Square: TypeAlias = tuple[int, int, int]
Rows: TypeAlias = tuple[int, int, int, int]

TILE_WIDTH = 8
"""The most vectors in a row. They share the cost of loading an MZI and of summing lanes."""

_TILES_PER_CHECK = 8  # to copy one tile of a small mesh takes only a few times as long as a check

PAGE, ADJOINT_SHIFT = 4096, 2560
"""In bytes. A load waits for any recent store to an address that looks alike within its page. The
backward sweep walks two states in step, so the adjoint starts this far into one."""


@also_compiled
def tile_shape(samples: int, n: int, lanes: int) -> tuple[int, int, int, int, int]:
    """The fewest tiles that hold the samples, with as little padding as they allow."""
    vectors = -(-samples // lanes)
    count = -(-vectors // TILE_WIDTH)
    return count, n, -(-vectors // count), 2, lanes


@inline
def _squares(state: Array, tile: int, vector: int, port: int) -> tuple[Square, Square]:
    """Where a vector's samples lie from this port on: in the fields, and in the state."""
    n, width, lanes = state.shape[1], state.shape[2], lanes_of(state)
    in_fields = 2 * ((tile * width + vector) * lanes * n + port), 4 * n, 2 * n
    return in_fields, (((tile * n + port) * width + vector) * 2 * lanes, width * 2 * lanes, lanes)


@kernel
def pack(fields: Array, state: Array, token: Array) -> None:
    n, lanes = state.shape[1], lanes_of(state)
    for tile in range(state.shape[0]):
        if tile % _TILES_PER_CHECK == _TILES_PER_CHECK - 1 and is_cancelled(token):
            return
        for vector in range(state.shape[2]):
            first, done = (tile * state.shape[2] + vector) * lanes, 0
            while first + lanes <= len(fields) and done + lanes // 2 <= n:
                source, target = _squares(state, tile, vector, done)
                if not transpose(fields, source, state, target):
                    break
                done += lanes // 2
            for port in range(done, n):
                for lane in range(lanes):
                    used = first + lane < fields.shape[0]
                    value = fields[np.uint64(first + lane), port] if used else 0j
                    state[tile, port, vector, 0, lane] = value.real
                    state[tile, port, vector, 1, lane] = value.imag


@kernel
def unpack(state: Array, fields: Array, token: Array) -> None:
    n, lanes = state.shape[1], lanes_of(state)
    for tile in range(state.shape[0]):
        if tile % _TILES_PER_CHECK == _TILES_PER_CHECK - 1 and is_cancelled(token):
            return
        for vector in range(state.shape[2]):
            first, done = (tile * state.shape[2] + vector) * lanes, 0
            while first + lanes <= len(fields) and done + lanes // 2 <= n:
                target, source = _squares(state, tile, vector, done)
                if not transpose(state, source, fields, target):
                    break
                done += lanes // 2
            for port in range(done, n):
                for lane in range(min(lanes, fields.shape[0] - first)):
                    x, y = state[tile, port, vector, 0, lane], state[tile, port, vector, 1, lane]
                    fields[np.uint64(first + lane), port] = complex(x, y)


@inline
def get(state: Array, position: int) -> Vec:
    return load_split(state, position, lanes_of(state))


@inline
def put(state: Array, position: int, value: Vec) -> None:
    store_split(state, position, lanes_of(state), lanes_of(state), value)


@inline
def mzis_of(circuit: Circuit, program: Program, panel: int) -> tuple[int, int]:
    start, stop = program.panels[panel], program.panels[panel + 1]
    return entry(circuit, start, FIRST_MZI), entry(circuit, stop, FIRST_MZI)


@inline
def rows_of(circuit: Circuit, program: Program, mzi: int, base: int, row: int) -> Rows:
    """Positions of the rows to which an MZI's `u` and `v` go, and of those they come from."""
    route = program.routes[np.uint64(mzi)]
    pair = (route >> 3) << 1
    top, bottom = base + listed(circuit, pair) * row, base + listed(circuit, pair + 1) * row
    before, after = (route & SWAP_INPUTS) * (bottom - top), (route >> 1 & 1) * (bottom - top)
    return top + after, bottom - after, top + before, bottom - before


@inline
def scale(program: Program, panel: int, ports: tuple[int, int], state: Array, base: int) -> None:
    """Apply a panel's diagonal to a range of ports in one tile."""
    n, row = state.shape[1], 2 * state.shape[2] * lanes_of(state)
    for port in range(ports[0], ports[1]):
        factor = spread_pair(program.diagonals, 2 * (panel * n + port))
        for at in range(base + port * row, base + (port + 1) * row, 2 * lanes_of(state)):
            put(state, at, factor * get(state, at))


@inline
def shears_of(program: Program, mzi: int) -> tuple[Vec, Vec]:
    return spread_pair(program.shears, 4 * mzi), spread_pair(program.shears, 4 * mzi + 2)
