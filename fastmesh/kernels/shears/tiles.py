"""Fields as the sweeps of shears hold them, and where each MZI finds its rows.

A state has shape (tiles, n, width, 2, lanes). A tile holds `width · lanes` samples, and each
of its ports is one contiguous row of vectors, real parts before imaginary parts. Samples that
pad the last tile are zero.
"""

import numpy as np

from _fastmesh import Array
from ...simd.access import lanes_of, load_split, spread_pair, store_split
from ...simd.jit import inline, kernel
from ...simd.vector import Vec
from ..circuit import FIRST_MZI, Circuit, entry, listed
from .fold import SWAP_INPUTS, Program

TILE_WIDTH = 8
"""The most vectors in a row. They share the cost of loading an MZI and of summing lanes."""


@kernel
def pack(fields: Array, state: Array) -> None:
    lanes = lanes_of(state)
    for tile in range(state.shape[0]):
        for vector in range(state.shape[2]):
            first = (tile * state.shape[2] + vector) * lanes
            for port in range(state.shape[1]):
                for lane in range(lanes):
                    used = first + lane < fields.shape[0]
                    value = fields[np.uint64(first + lane), port] if used else 0j
                    state[tile, port, vector, 0, lane] = value.real
                    state[tile, port, vector, 1, lane] = value.imag


@kernel
def unpack(state: Array, fields: Array) -> None:
    lanes = lanes_of(state)
    for tile in range(state.shape[0]):
        for vector in range(state.shape[2]):
            first = (tile * state.shape[2] + vector) * lanes
            for port in range(state.shape[1]):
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
def rows_of(
    circuit: Circuit, program: Program, mzi: int, base: int, row: int
) -> tuple[int, int, int, int]:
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
