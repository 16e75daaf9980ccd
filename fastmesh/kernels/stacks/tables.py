"""From a group's parameters to its blocks, and from the sums of a backward pass to its gradients.

Work arrays are flat, and hold one vector for each real number. A complex number is two vectors.
"""

import math
from typing import NamedTuple

from _fastmesh import Array
from ...simd.access import get, get_real, lanes_of, put, put_real, zeros_of
from ...simd.buffers import LINE, aligned
from ...simd.elementary import exp
from ...simd.jit import allocating, inline, routine
from ...simd.trig import phasor
from ...simd.vector import Vec, compose, imag, real
from ...simd.views import window
from ..blocks.single import LOWER, NUMBER, PHASE, UPPER
from ..cell import NEPERS_PER_DB, diagonals, matrix_of
from .lanes import Group, MeshRows, to_lanes, to_rows

BLOCK = 8
"""The vectors of one block in `GroupTables.matrices`. A block on one port uses only the
first two.
"""

SUMS = 6
"""The vectors of sums for one block: `Im Q₁₁`, `Im Q₂₂`, the two parts of `Q₁₂ − conj(Q₂₁)`, and
`Re Q₁₁` and `Re Q₂₂`."""


class Parameters(NamedTuple):
    """One number for each parameter of each mesh: its value, its rate of change or a derivative."""

    phases: MeshRows
    errors: MeshRows
    """Each row is (MZIs, couplers), in radians."""
    loss_db: MeshRows
    """Each row is (depth, n)."""


class MeshStack(NamedTuple):
    """Meshes of one design. No phase, offset or error is larger than half of `PHASE_LIMIT`."""

    size: int
    """The number of meshes."""
    n: int
    n_mzi: int
    cell: int
    blocks: Array
    """(count, 4), as in `blocks/single.py`."""
    columns: Array
    """(count, 3). The loss of a block's upper input is that of the columns from the second number
    up to the first, and that of its lower input is from the third up to the first."""
    parameters: Parameters
    offsets: MeshRows
    """Added to the phases."""


class GroupTables(NamedTuple):
    """What one thread knows about its present group."""

    phasors: Array
    """A complex vector for each phase."""
    splitters: Array
    """The table of `cell.splitter`, in which a vector holds one MZI of all meshes."""
    matrices: Array
    """`BLOCK` vectors for each block, in the order of the sweep."""
    attenuation: Array
    """For each input of each block, the share of the amplitude that arrives. Empty without loss."""
    scratch: Array
    """Enough vectors for one kind of parameter."""


@allocating
def new_vectors(count: int, like: Array) -> Array:
    """An empty work array, in the precision of the array `like`."""
    return aligned(count * lanes_of(like), like.dtype, LINE, 0)


@allocating
def new_tables(stack: MeshStack) -> GroupTables:
    phases, errors, loss_db = stack.parameters
    like = phases.values
    couplers = errors.length // max(stack.n_mzi, 1)
    row = stack.n_mzi * lanes_of(like) if errors.length else 0
    return GroupTables(
        new_vectors(2 * phases.length, like),
        window(new_vectors(2 * errors.length, like), (0, 2 * couplers, row)),
        new_vectors(BLOCK * len(stack.blocks), like),
        new_vectors(2 * len(stack.blocks) if loss_db.length else 0, like),
        new_vectors(max(2 * phases.length, errors.length, loss_db.length), like),
    )


@inline
def mzi_phasors_of(stack: MeshStack, tables: GroupTables, mzi: int) -> tuple[Vec, Vec]:
    pitch = 2 * lanes_of(tables.phasors)
    theta = (stack.n + mzi) * pitch
    return get(tables.phasors, theta), get(tables.phasors, theta + stack.n_mzi * pitch)


@inline
def summed_loss(stack: MeshStack, losses: Array, block: int, side: int) -> Vec:
    """The sum of `losses`, which has (depth, n) vectors, over the way to one input of a block."""
    port = stack.blocks[block, UPPER + side]
    total = real(zeros_of(losses))
    for column in range(stack.columns[block, 1 + side], stack.columns[block, 0]):
        total = total + get_real(losses, column * stack.n + port)
    return total


@inline
def _fill_phasors(stack: MeshStack, group: Group, tables: GroupTables) -> None:
    phases = stack.parameters.phases
    scratch = tables.scratch
    lanes = lanes_of(scratch)
    to_lanes(phases, group, 0, phases.length, scratch, 0)
    to_lanes(stack.offsets, group, 0, stack.offsets.length, scratch, phases.length * lanes)
    for k in range(phases.length):
        angle = get_real(scratch, k)
        if stack.offsets.length:
            angle = angle + get_real(scratch, phases.length + k)
        put(tables.phasors, 2 * k * lanes, phasor(angle))


@inline
def _fill_splitters(stack: MeshStack, group: Group, tables: GroupTables) -> None:
    errors = stack.parameters.errors
    couplers = len(tables.splitters) >> 1
    to_lanes(errors, group, 0, errors.length, tables.scratch, 0)
    for coupler in range(couplers):
        for mzi in range(stack.n_mzi):
            both = phasor(get_real(tables.scratch, mzi * couplers + coupler) + math.pi / 4)
            put_real(tables.splitters, 2 * coupler * stack.n_mzi + mzi, real(both))
            put_real(tables.splitters, (2 * coupler + 1) * stack.n_mzi + mzi, imag(both))


@inline
def _fill_attenuation(stack: MeshStack, group: Group, tables: GroupTables) -> None:
    loss_db = stack.parameters.loss_db
    to_lanes(loss_db, group, 0, loss_db.length, tables.scratch, 0)
    for block in range(len(stack.blocks)):
        for side in range(2):  # the second input of a block on one port has no columns
            total = summed_loss(stack, tables.scratch, block, side)
            put_real(tables.attenuation, 2 * block + side, exp(total * -NEPERS_PER_DB))


@routine
def fill(stack: MeshStack, group: Group, is_first: bool, tables: GroupTables) -> None:
    """Make a group's tables. What all meshes share is made only if this `is_first` for them."""
    _, errors, loss_db = stack.parameters
    pitch = 2 * lanes_of(tables.matrices)
    _fill_phasors(stack, group, tables)
    if errors.length and (is_first or errors.stride):
        _fill_splitters(stack, group, tables)
    if loss_db.length and (is_first or loss_db.stride):
        _fill_attenuation(stack, group, tables)
    for block in range(len(stack.blocks)):
        at = block * (BLOCK // 2) * pitch
        if stack.blocks[block, LOWER] < 0:
            phase = stack.blocks[block, PHASE]
            one = zeros_of(tables.matrices) + 1.0
            put(tables.matrices, at, get(tables.phasors, phase * pitch) if phase >= 0 else one)
            continue
        mzi = stack.blocks[block, NUMBER]
        phasors = mzi_phasors_of(stack, tables, mzi)
        t11, t12, t21, t22 = matrix_of(stack.cell, tables.splitters, mzi * pitch >> 1, phasors)
        put(tables.matrices, at, t11)
        put(tables.matrices, at + pitch, t12)
        put(tables.matrices, at + 2 * pitch, t21)
        put(tables.matrices, at + 3 * pitch, t22)


@routine
def write_gradients(
    stack: MeshStack, group: Group, tables: GroupTables, sums: Array, work: Array, out: Parameters
) -> None:
    """Turn the `sums` of a backward pass into the derivatives that `out` has rows for.

    `work` has a vector for each phase, and one for each splitter error that is wanted.
    """
    lanes = lanes_of(sums)
    couplers = out.errors.length // max(stack.n_mzi, 1)
    for block in range(len(stack.blocks)):
        at = block * SUMS
        if stack.blocks[block, LOWER] < 0:
            if stack.blocks[block, PHASE] >= 0:
                put_real(work, stack.blocks[block, PHASE], -get_real(sums, at))
            continue
        mzi = stack.blocks[block, NUMBER]
        # These are minus the entries of H = (Q − Q†)/2i, so that the results are the gradients.
        h12 = compose(-get_real(sums, at + 3), get_real(sums, at + 2)) * 0.5
        h = -get_real(sums, at), -get_real(sums, at + 1), h12
        by_errors = window(work, ((out.phases.length + mzi * couplers) * lanes, couplers, lanes))
        phasors = mzi_phasors_of(stack, tables, mzi)
        _, _, theta, phi = diagonals(
            stack.cell, tables.splitters, mzi * lanes, phasors, h, by_errors
        )
        put_real(work, stack.n + mzi, theta)
        put_real(work, stack.n + stack.n_mzi + mzi, phi)
    to_rows(work, 0, group, 0, out.phases.length, out.phases)
    to_rows(work, out.phases.length * lanes, group, 0, out.errors.length, out.errors)
    if out.loss_db.length:
        for block in range(len(stack.blocks)):
            for side in range(2):
                slope = get_real(sums, block * SUMS + 4 + side) * -NEPERS_PER_DB
                port = stack.blocks[block, UPPER + side]
                for column in range(stack.columns[block, 1 + side], stack.columns[block, 0]):
                    put_real(tables.scratch, column * stack.n + port, slope)
        to_rows(tables.scratch, 0, group, 0, out.loss_db.length, out.loss_db)
