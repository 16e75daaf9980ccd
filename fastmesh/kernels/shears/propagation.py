"""The forward pass and the transpose, through the shears.

One MZI by itself needs four loads and four stores for its eight multiply-adds, and the stores then
limit its speed. So wherever the layout allows, two columns of a strip are *fused*, and the fields
between them stay in registers. The second column's MZIs lie one port higher up. Each thus takes the
upper output of the first column's MZI beside it, and the lower output of the one before that, which
is *carried* from step to step.

`microbatches.py` explains `state`, `base`, `row` and `pitch`.
"""

from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ...parallel.pipelines import Pipeline, next_stage, report, wait
from ...simd.access import get, lanes_of, put
from ...simd.jit import VECTOR_BYTES, inline, kernel
from ...simd.vector import Vec, mul_add
from ..circuit import Circuit
from .chunks import edge, next_cut
from .cone import lit_mzis
from .fold import FUSED, SWAP_INPUTS, ShearTable
from .microbatches import MICROBATCH_VECTORS, MziRows, rows_of, scale, shears_of
from .strips import STRIP_MZIS

_FUSED_VECTORS = VECTOR_BYTES // 16
"""The vectors of samples that are carried at once. They are as many as the registers hold."""


TwoVectors: TypeAlias = tuple[Vec, Vec]
Carried: TypeAlias = tuple[TwoVectors, TwoVectors]


@inline
def _sheared(shears: TwoVectors, u: Vec, v: Vec) -> TwoVectors:
    """Apply the two shears `(a, b)` to the fields."""
    u = mul_add(shears[0], v, u)
    return u, mul_add(shears[1], u, v)


@inline
def _fused_mzis(
    state: Array,
    at: int,
    rows: MziRows,
    first: TwoVectors,
    second: TwoVectors,
    carried: TwoVectors,
    has_two: bool,
) -> TwoVectors:
    """One MZI of each of two fused columns, on one vector of samples, or on two if it `has_two`.

    All loads come before all stores, which lets the work on the two vectors overlap.

    Args:
        at: The position of the first vector in the first MZI's upper row.
        rows: The distances from there to the first MZI's inputs, and to the second's outputs.
        first: The first MZI's shears.
        second: The second MZI's shears.
        carried: For each vector, the lower output of the first column's previous MZI.

    Returns:
        What is to be carried to the next step.
    """
    beside = at + 2 * lanes_of(state) * has_two
    u0, v0 = _sheared(first, get(state, rows[0] + at), get(state, rows[1] + at))
    u1, v1 = _sheared(first, get(state, rows[0] + beside), get(state, rows[1] + beside))
    above0, u0 = _sheared(second, carried[0], u0)
    above1, u1 = _sheared(second, carried[1], u1)
    put(state, rows[2] + at, above0)
    if has_two:
        put(state, rows[2] + beside, above1)
    put(state, rows[3] + at, u0)
    if has_two:
        put(state, rows[3] + beside, u1)
    return v0, v1


@inline
def _fused_step(
    table: ShearTable, mzi: int, state: Array, at: int, row: int, vectors: int, carried: Carried
) -> Carried:
    """`_fused_mzis` for the first column's MZI at the position `mzi`, on 1, 2 or 4 `vectors`."""
    before = (table.routes[np.uint64(mzi)] & SWAP_INPUTS) * row
    after = (table.routes[np.uint64(mzi + STRIP_MZIS)] >> 1 & 1) * row
    rows = before, row - before, after - row, -after
    near, far = carried
    first, second = shears_of(table, mzi), shears_of(table, mzi + STRIP_MZIS)
    near = _fused_mzis(state, at, rows, first, second, near, vectors > 1)
    if vectors > 2:
        far = _fused_mzis(state, at + 4 * lanes_of(state), rows, first, second, far, True)
    return near, far


@inline
def _fused_columns(
    table: ShearTable, mzi: int, state: Array, start: int, row: int, vectors: int
) -> None:
    """Both columns of a strip, with half the loads and stores, on 1, 2 or 4 `vectors` of samples.

    `mzi` is the position in the table of the strip's first MZI, and `start` that in the state of
    the first vector in its upper row.
    """
    pitch = 2 * lanes_of(state)
    c0 = c1 = c2 = c3 = get(state, start - row)
    if vectors > 1:
        c1 = get(state, start - row + pitch)
    if vectors > 2:
        c2, c3 = get(state, start - row + 2 * pitch), get(state, start - row + 3 * pitch)
    carried = (c0, c1), (c2, c3)
    for pair in range(STRIP_MZIS // 2):  # after two steps, what is carried is back in its registers
        k = mzi + 2 * pair
        at = start + 4 * pair * row
        carried = _fused_step(table, k, state, at, row, vectors, carried)
        carried = _fused_step(table, k + 1, state, at + 2 * row, row, vectors, carried)
    (c0, c1), (c2, c3) = carried
    last = start + (2 * STRIP_MZIS - 1) * row
    put(state, last, c0)
    if vectors > 1:
        put(state, last + pitch, c1)
    if vectors > 2:
        put(state, last + 2 * pitch, c2)
        put(state, last + 3 * pitch, c3)


@inline
def _shear_range(
    circuit: Circuit, table: ShearTable, mzi: int, last: int, state: Array, base: int, width: int
) -> None:
    """Carry a microbatch of `width` vectors through the table's MZIs from `mzi` to `last − 1`."""
    pitch = 2 * lanes_of(state)
    row = width * pitch
    while mzi < last:
        out_u, out_v, row_u, row_v = rows_of(circuit, table, mzi, base, row)
        if table.routes[np.uint64(mzi)] & FUSED:
            rest = width % _FUSED_VECTORS
            for vector in range(0, width - rest, _FUSED_VECTORS):
                _fused_columns(table, mzi, state, out_u + vector * pitch, row, _FUSED_VECTORS)
            if rest & 2:
                _fused_columns(table, mzi, state, out_u + (width - rest) * pitch, row, 2)
            if rest & 1:
                _fused_columns(table, mzi, state, out_u + row - pitch, row, 1)
            mzi += 2 * STRIP_MZIS
            continue
        shears = shears_of(table, mzi)
        for vector in range(width):
            at = vector * pitch
            u, v = _sheared(shears, get(state, row_u + at), get(state, row_v + at))
            put(state, out_u + at, u)
            put(state, out_v + at, v)
        mzi += 1


@kernel
def forward_pass(
    circuit: Circuit,
    table: ShearTable,
    start: int,
    stop: int,
    state: Array,
    first_unit: int,
    pipeline: Pipeline,
    token: Array,
) -> None:
    """Carry fields forward through panels `start` to `stop − 1`: `u += a·v`, and then `v += b·u`.

    In a pipeline, each panel of each microbatch is a stage. A microbatch's first panel waits for
    nothing. `cone.py` explains `first_unit`.
    """
    width = state.shape[2]
    stage = next_stage(pipeline, -1)
    while stage < len(state) * (stop - start):
        microbatch = stage // (stop - start)
        panel = start + stage % (stop - start)
        base = microbatch * circuit.n * 2 * width * lanes_of(state)
        cut = edge(circuit, table, panel, False)
        lit = lit_mzis(circuit, table, panel, state, first_unit, microbatch)
        while cut.left < circuit.n:
            last = cut
            cut = next_cut(circuit, table, panel, pipeline, cut, False)
            if not wait(pipeline, stage, cut.reached * (panel > start), token):
                return
            scale(table, panel, (last.reached, cut.reached), state, base)
            mzis = max(last.mzi, lit[0]), min(cut.mzi, lit[1])
            if width == MICROBATCH_VECTORS:  # a constant width lets LLVM unroll the rows
                _shear_range(circuit, table, mzis[0], mzis[1], state, base, MICROBATCH_VECTORS)
            else:
                _shear_range(circuit, table, mzis[0], mzis[1], state, base, width)
            report(pipeline, stage, cut.left)
        stage = next_stage(pipeline, stage)


@kernel
def transpose(
    circuit: Circuit, table: ShearTable, adjoint: Array, pipeline: Pipeline, token: Array
) -> None:
    """Carry adjoint fields backward through the whole mesh: `u += b·v`, and then `v += a·u`.

    The stages are as in `forward_pass`, but are crossed from the last port to the first.
    """
    pitch = 2 * lanes_of(adjoint)
    panels = table.done.size
    stage = next_stage(pipeline, -1)
    row = adjoint.shape[2] * pitch
    while stage < len(adjoint) * panels:
        base = stage // panels * circuit.n * row
        panel = panels - 1 - stage % panels
        cut = edge(circuit, table, panel, True)
        while cut.reached:
            last = cut
            cut = next_cut(circuit, table, panel, pipeline, cut, True)
            if not wait(pipeline, stage, (circuit.n - cut.left) * (panel < panels - 1), token):
                return
            for mzi in range(last.mzi - 1, cut.mzi - 1, -1):
                a, b = shears_of(table, mzi)
                out_u, out_v, row_u, row_v = rows_of(circuit, table, mzi, base, row)
                for at in range(0, row, pitch):
                    u, v = _sheared((b, a), get(adjoint, out_u + at), get(adjoint, out_v + at))
                    put(adjoint, row_u + at, u)
                    put(adjoint, row_v + at, v)
            scale(table, panel, (cut.reached, last.reached), adjoint, base)
            report(pipeline, stage, circuit.n - cut.reached)
        stage = next_stage(pipeline, stage)
