"""Whole passes through the shears, each one call whose samples a crew shares."""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.crew import add_rows, share_of, share_out
from ...parallel.relay import alone
from ...parallel.sharing import count_up, published
from ...parallel.tokens import CANCELLED
from ...simd.access import lanes_of
from ...simd.buffers import aligned
from ...simd.jit import allocating, kernel, within
from ...simd.views import window
from ..circuit import Circuit
from . import back, fold, forth, tiles
from .fold import Program
from .tiles import ADJOINT_SHIFT, PAGE, TILE_WIDTH, tile_shape

_fold, _pack, _unpack = within(fold.fold), within(tiles.pack), within(tiles.unpack)
_advance, _retreat = within(forth.advance), within(back.retreat)


@allocating
def _new_state(program: Program, fields: Array, shift: int) -> Array:
    """It starts `shift` bytes past the start of a page."""
    shape = tile_shape(len(fields), fields.shape[1], lanes_of(program.shears))
    count = shape[0] * shape[1] * shape[2] * shape[3] * shape[4]
    return aligned(count, program.shears.dtype, PAGE, shift).reshape(shape)


@allocating
def _forward(given: Any, part: int) -> None:
    """The threads take the tiles as they come, so a slower core takes fewer."""
    circuit, program, x, y, copy, taken, parts, token = given
    _fold(circuit, program, part, parts, token)
    lanes, piece = lanes_of(program.shears), count_up(taken, 0)
    vectors = -(-len(x) // lanes)
    pieces = min(-(-vectors // (parts * TILE_WIDTH)) * parts, vectors)
    while piece < pieces and not published(token, CANCELLED):
        start, stop = share_of(len(x), lanes, piece, pieces)
        state = _new_state(program, x[start:stop], 0)
        _pack(x[start:stop], state, token)
        _advance(circuit, program, 0, program.done.size, state, alone(), token)
        _unpack(state, y[start:stop], token)
        if copy.size:
            _unpack(state, copy[start:stop], token)
        piece = count_up(taken, 0)


@kernel
def forward(
    circuit: Circuit,
    program: Program,
    x: Array,
    y: Array,
    copy: Array,
    board: Array,
    parts: int,
    token: Array,
) -> None:
    """Fold the mesh if need be, and write `W x` to `y`, and to `copy` unless that is empty."""
    given = circuit, program, x, y, copy, np.zeros(1, np.int64), parts, token
    share_out(board, _forward, given, parts, token)


@allocating
def _pull_back(given: Any, part: int) -> None:
    circuit, program, y, delta, gamma, gradient, others, token = given
    start, stop = share_of(len(y), lanes_of(program.shears), part, len(others) + 1)
    state = _new_state(program, y[start:stop], 0)
    adjoint = _new_state(program, y[start:stop], ADJOINT_SHIFT)
    _pack(y[start:stop], state, token)
    _pack(delta[start:stop], adjoint, token)
    own = window(others, ((part - 1) * gradient.size, gradient.size)) if part else gradient
    _retreat(circuit, program, 0, program.done.size, state, adjoint, own, alone(), token)
    if gamma.size:
        _unpack(adjoint, gamma[start:stop], token)


@kernel
def pull_back(
    circuit: Circuit,
    program: Program,
    y: Array,
    delta: Array,
    gamma: Array,
    gradient: Array,
    board: Array,
    parts: int,
    token: Array,
) -> None:
    """From the output `y` of a folded mesh of one segment. An empty `gamma` is left out."""
    others = np.empty((parts - 1, gradient.size))
    given = circuit, program, y, delta, gamma, gradient, others, token
    share_out(board, _pull_back, given, parts, token)
    add_rows(others, gradient, token)
