"""The fields as the shear kernels hold them, and where each MZI finds them.

The batch is cut into *microbatches*, which are swept one at a time and are small enough for a
strip's fields to stay in the L1 cache. A *state* is a real array of shape (microbatches, n, width,
2, lanes). A microbatch holds `width · lanes` samples. Each of its ports is one contiguous *row* of
`width` complex vectors, with real parts before imaginary parts. Samples that pad the last
microbatch are zero.

Positions in a state count reals from its start. `base` is the position of a microbatch, `row` the
length of a row, and `pitch` that of one complex vector.
"""

from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import broadcast_complex, get, lanes_of, put, store_interleaved
from ...simd.jit import also_compiled, inline, kernel
from ...simd.transposing import transpose_square
from ...simd.vector import Vec
from ..circuit import FIRST_MZI, Circuit, port_entry, step_entry
from .fold import SWAP_INPUTS, ShearTable

Strides: TypeAlias = tuple[int, int, int]
"""Where the vectors of a square lie, as `transpose_square` takes it."""

MziRows: TypeAlias = tuple[int, int, int, int]
"""The positions of the rows to which an MZI's `u` and `v` go, and of those from which they come."""


MICROBATCH_VECTORS = 8
"""The most vectors in a row. They share the cost of loading an MZI and of summing over lanes. Other
widths were timed, and gained nothing.
"""


_MICROBATCHES_PER_CHECK = 8
"""Of the cancellation token. To copy one microbatch of a small mesh takes only a few times as long
as a check.
"""


PAGE = 4096
"""The bytes in a page of memory."""

ADJOINT_SHIFT = 2560
"""The bytes by which an adjoint state starts into a page. A load waits for any recent store whose
address is the same within its page, and the backward pass walks two states in step.
"""


@also_compiled
def state_shape(samples: int, n: int, lanes: int) -> tuple[int, int, int, int, int]:
    """The shape with the fewest microbatches that hold the samples, and as little padding as they
    allow.
    """
    vectors = -(-samples // lanes)
    count = -(-vectors // MICROBATCH_VECTORS)
    return count, n, -(-vectors // count), 2, lanes


@inline
def _squares(state: Array, microbatch: int, vector: int, port: int) -> tuple[Strides, Strides]:
    """Where one vector's samples lie from this port on: in the fields, and in the state."""
    n = state.shape[1]
    width = state.shape[2]
    lanes = lanes_of(state)
    in_fields = 2 * ((microbatch * width + vector) * lanes * n + port), 4 * n, 2 * n
    return in_fields, (
        ((microbatch * n + port) * width + vector) * 2 * lanes,
        width * 2 * lanes,
        lanes,
    )


@kernel
def pack(fields: Array, state: Array, token: Array) -> None:
    """Copy complex fields of shape (samples, n) to a state.

    That is a transposition. Whole squares of it are done in registers, and the rest one by one.
    """
    n = state.shape[1]
    lanes = lanes_of(state)
    for microbatch in range(state.shape[0]):
        if microbatch % _MICROBATCHES_PER_CHECK == _MICROBATCHES_PER_CHECK - 1 and is_cancelled(
            token
        ):
            return
        for vector in range(state.shape[2]):
            first = (microbatch * state.shape[2] + vector) * lanes
            done = 0
            while first + lanes <= len(fields) and done + lanes // 2 <= n:
                source, target = _squares(state, microbatch, vector, done)
                if not transpose_square(fields, source, state, target):
                    break
                done += lanes // 2
            for port in range(done, n):
                for lane in range(lanes):
                    used = first + lane < fields.shape[0]
                    value = fields[np.uint64(first + lane), port] if used else 0j
                    state[microbatch, port, vector, 0, lane] = value.real
                    state[microbatch, port, vector, 1, lane] = value.imag


@kernel
def unpack(state: Array, fields: Array, token: Array) -> None:
    """Copy a state to complex fields of shape (samples, n)."""
    n = state.shape[1]
    lanes = lanes_of(state)
    for microbatch in range(state.shape[0]):
        if microbatch % _MICROBATCHES_PER_CHECK == _MICROBATCHES_PER_CHECK - 1 and is_cancelled(
            token
        ):
            return
        for vector in range(state.shape[2]):
            first = (microbatch * state.shape[2] + vector) * lanes
            done = 0
            while first + lanes <= len(fields) and done + lanes // 2 <= n:
                target, source = _squares(state, microbatch, vector, done)
                if not transpose_square(state, source, fields, target):
                    break
                done += lanes // 2
            for port in range(done, n):
                for lane in range(min(lanes, fields.shape[0] - first)):
                    x, y = (
                        state[microbatch, port, vector, 0, lane],
                        state[microbatch, port, vector, 1, lane],
                    )
                    fields[np.uint64(first + lane), port] = complex(x, y)


@inline
def unpack_columns(state: Array, matrix: Array, first: int, count: int) -> None:
    """Copy the first `count` samples of a state to the columns of a matrix, from the `first` on."""
    microbatches, n, width, _, lanes = state.shape
    for microbatch in range(microbatches):
        for port in range(n):
            for vector in range(width):
                sample = (microbatch * width + vector) * lanes
                value = get(state, ((microbatch * n + port) * width + vector) * 2 * lanes)
                store_interleaved(matrix, port * n + first + sample, count - sample, (value,))


@inline
def mzis_of(circuit: Circuit, table: ShearTable, panel: int) -> tuple[int, int]:
    """The range of a panel's MZIs in the table."""
    start, stop = table.panels[panel], table.panels[panel + 1]
    return step_entry(circuit, start, FIRST_MZI), step_entry(circuit, stop, FIRST_MZI)


@inline
def rows_of(circuit: Circuit, table: ShearTable, mzi: int, base: int, row: int) -> MziRows:
    """The rows of the MZI at the position `mzi` in the table.

    A swap moves no data. It only exchanges the rows that are read, or those that are written.
    """
    route = table.routes[np.uint64(mzi)]
    pair = (route >> 3) << 1
    top, bottom = base + port_entry(circuit, pair) * row, base + port_entry(circuit, pair + 1) * row
    before, after = (route & SWAP_INPUTS) * (bottom - top), (route >> 1 & 1) * (bottom - top)
    return top + after, bottom - after, top + before, bottom - before


@inline
def scale(table: ShearTable, panel: int, ports: tuple[int, int], state: Array, base: int) -> None:
    """Apply the diagonal with which a panel begins, to a range of ports in one microbatch."""
    n = state.shape[1]
    row = 2 * state.shape[2] * lanes_of(state)
    for port in range(ports[0], ports[1]):
        factor = broadcast_complex(table.diagonals, 2 * (panel * n + port))
        for at in range(base + port * row, base + (port + 1) * row, 2 * lanes_of(state)):
            put(state, at, factor * get(state, at))


@inline
def shears_of(table: ShearTable, mzi: int) -> tuple[Vec, Vec]:
    """`a` and `b` of the MZI at this position in the table, in every lane."""
    return broadcast_complex(table.shears, 4 * mzi), broadcast_complex(table.shears, 4 * mzi + 2)
