"""Carrying a chunk of samples through the blocks of one group of meshes.

A chunk's fields are a flat array. Sample `s` starts at the real `s·pitch`, and has one complex
vector for each port.

If all meshes get the same input, most of it may be dark, as the identity is. Light then spreads by
one MZI at a time, in a *light cone*, and a block need only handle the samples whose light has
reached it. For the identity and a Clements mesh that saves a third of the work. A gradient needs
the adjoint only where there is light, so the backward pass keeps to the same cone.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import get, get_real, lanes_of, put, put_real, zeros_of
from ...simd.jit import allocating, inline, routine
from ...simd.vector import Vec, conj, imag, mul_add, real, times_i
from ...simd.views import window
from ..blocks.single import LOWER, NUMBER, PHASE, UPPER
from ..cell import NEPERS_PER_DB, carry_tangents
from .lanes import MeshRows
from .tables import BLOCK, SUMS, GroupTables, MeshStack, mzi_phasors_of, summed_loss


class SampleChunk(NamedTuple):
    first: int
    size: int
    pitch: int
    """The reals from one sample to the next."""


@allocating
def light_cone(
    stack: MeshStack, x: MeshRows, samples: int, use_zeros: bool, backward: bool
) -> Array:
    """(blocks, 2): for each block, a range that holds all samples with light at its inputs.

    Unless it may `use_zeros` of a shared `x`, that is all of them. The light can go `backward`.
    """
    count = len(stack.blocks)
    cone = np.empty((count + stack.n, 2), np.int64)  # the last rows follow the light at each port
    for port in range(stack.n):
        low, high = 0, samples
        if use_zeros and x.stride == 0:
            low, high = samples, 0
            for sample in range(samples):
                at = np.uint64(2 * (sample * stack.n + port))
                if x.values[at] != 0 or x.values[at + np.uint64(1)] != 0:
                    low, high = min(low, sample), sample + 1
        cone[count + port, 0] = low
        cone[count + port, 1] = high
    for done in range(count):
        block = count - 1 - done if backward else done
        upper = count + stack.blocks[block, UPPER]
        lower = count + stack.blocks[block, LOWER] if stack.blocks[block, LOWER] >= 0 else upper
        cone[block, 0] = cone[upper, 0] = cone[lower, 0] = min(cone[upper, 0], cone[lower, 0])
        cone[block, 1] = cone[upper, 1] = cone[lower, 1] = max(cone[upper, 1], cone[lower, 1])
    return cone


@inline
def _lit(cone: Array, block: int, chunk: SampleChunk) -> tuple[int, int]:
    """The position of the chunk's first sample that a block must handle, and their number."""
    low = max(cone[block, 0] - chunk.first, 0)
    return low * chunk.pitch, min(cone[block, 1] - chunk.first, chunk.size) - low


@inline
def _ports(stack: MeshStack, block: int, fields: Array) -> tuple[int, int]:
    """The positions of a block's ports within a sample. The second is negative if it has one."""
    size = 2 * lanes_of(fields)
    return stack.blocks[block, UPPER] * size, stack.blocks[block, LOWER] * size


@inline
def block_matrix(tables: GroupTables, block: int) -> tuple[Vec, Vec, Vec, Vec]:
    matrices = tables.matrices
    size = 2 * lanes_of(matrices)
    at = block * (BLOCK // 2) * size
    t11, t12 = get(matrices, at), get(matrices, at + size)
    return t11, t12, get(matrices, at + 2 * size), get(matrices, at + 3 * size)


@routine
def _attenuate(
    stack: MeshStack,
    tables: GroupTables,
    block: int,
    lit: tuple[int, int],
    pitch: int,
    fields: Array,
) -> None:
    """Apply the loss before a block's inputs to the samples that `_lit` gives."""
    start, count = lit
    ports = _ports(stack, block, fields)
    for side in range(2 if ports[1] >= 0 else 1):
        passed = get_real(tables.attenuation, 2 * block + side)
        for sample in range(count):
            at = start + sample * pitch + ports[side]
            put(fields, at, get(fields, at) * passed)


@routine
def forward_pass(
    stack: MeshStack,
    tables: GroupTables,
    cone: Array,
    chunk: SampleChunk,
    transposed: bool,
    fields: Array,
    tape: Array,
) -> int:
    """Apply `W` to a chunk in place, or `Wᵀ` if it is `transposed`.

    Unless it is empty, the `tape` gets each block's inputs in turn. The result is its length.
    """
    size = 2 * lanes_of(fields)
    blocks = len(stack.blocks)
    end = 0
    for done in range(blocks):
        block = blocks - 1 - done if transposed else done
        start, count = _lit(cone, block, chunk)
        if count <= 0:
            continue
        if tables.attenuation.size and not transposed:
            _attenuate(stack, tables, block, (start, count), chunk.pitch, fields)
        upper, lower = _ports(stack, block, fields)
        t11, t12, t21, t22 = block_matrix(tables, block)
        if transposed:
            t12, t21 = t21, t12
        if lower < 0:
            for sample in range(count):
                at = start + sample * chunk.pitch + upper
                u = get(fields, at)
                if tape.size:
                    put(tape, end, u)
                    end += size
                put(fields, at, t11 * u)
        else:
            for sample in range(count):
                at = start + sample * chunk.pitch
                u, v = get(fields, at + upper), get(fields, at + lower)
                if tape.size:
                    put(tape, end, u)
                    put(tape, end + size, v)
                    end += 2 * size
                put(fields, at + upper, mul_add(t12, v, t11 * u))
                put(fields, at + lower, mul_add(t22, v, t21 * u))
        if tables.attenuation.size and transposed:
            _attenuate(stack, tables, block, (start, count), chunk.pitch, fields)
    return end


@inline
def _add_imaginary(field: Vec, adjoint: Vec, total: Vec) -> Vec:
    return mul_add(real(field), imag(adjoint), mul_add(imag(field), real(adjoint), total))


@routine
def backward_pass(
    stack: MeshStack,
    tables: GroupTables,
    cone: Array,
    chunk: SampleChunk,
    adjoints: Array,
    tape: Array,
    end: int,
    sums: Array,
) -> None:
    """Carry a chunk's adjoints back in place, and add to each block's `sums`.

    `tape` and its `end` come from `forward_pass`. The real parts of `Q` are summed only with loss.
    """
    lanes = lanes_of(adjoints)
    size = 2 * lanes
    for block in range(len(stack.blocks) - 1, -1, -1):
        start, count = _lit(cone, block, chunk)
        if count <= 0:
            continue
        upper, lower = _ports(stack, block, adjoints)
        t11, t12, t21, t22 = block_matrix(tables, block)
        own = block * SUMS
        per_sample = size if lower < 0 else 2 * size
        end -= count * per_sample
        h1 = get_real(sums, own)
        if lower < 0:
            for sample in range(count):
                at = start + sample * chunk.pitch + upper
                du = t11 * get(adjoints, at)
                put(adjoints, at, du)
                h1 = _add_imaginary(get(tape, end + sample * size), du, h1)
        else:
            h2 = get_real(sums, own + 1)
            one_way = get(sums, (own + 2) * lanes)
            other_way = zeros_of(sums)  # two sums, so that neither waits for the other
            for sample in range(count):
                at = start + sample * chunk.pitch
                du, dv = get(adjoints, at + upper), get(adjoints, at + lower)
                du, dv = mul_add(t21, dv, t11 * du), mul_add(t22, dv, t12 * du)
                put(adjoints, at + upper, du)
                put(adjoints, at + lower, dv)
                u = get(tape, end + 2 * sample * size)
                v = get(tape, end + (2 * sample + 1) * size)
                h1, h2 = _add_imaginary(u, du, h1), _add_imaginary(v, dv, h2)
                one_way = mul_add(u, dv, one_way)
                other_way = mul_add(v, du, other_way)
            put_real(sums, own + 1, h2)
            put(sums, (own + 2) * lanes, one_way - conj(other_way))
        put_real(sums, own, h1)
        if tables.attenuation.size:
            for side in range(1 if lower < 0 else 2):
                total = get_real(sums, own + 4 + side)
                for sample in range(count):
                    adjoint = get(
                        adjoints, start + sample * chunk.pitch + (lower if side else upper)
                    )
                    total = total + real(
                        get(tape, end + sample * per_sample + side * size) * adjoint
                    )
                put_real(sums, own + 4 + side, total)
            _attenuate(stack, tables, block, (start, count), chunk.pitch, adjoints)


@routine
def tangent_pass(
    stack: MeshStack,
    tables: GroupTables,
    rates: tuple[Array, Array, Array],
    chunk: SampleChunk,
    fields: Array,
    tangents: Array,
) -> None:
    """Carry a chunk's fields and their tangents forward, while the parameters change.

    `rates` has the vectors for the phases, the errors and the loss. The last two may be empty.
    """
    phase_rates, error_rates, loss_rates = rates
    lanes = lanes_of(fields)
    couplers = error_rates.size // lanes // max(stack.n_mzi, 1)
    stop = chunk.size * chunk.pitch
    for block in range(len(stack.blocks)):
        upper, lower = _ports(stack, block, fields)
        if loss_rates.size:
            for side in range(1 if lower < 0 else 2):
                rate = summed_loss(stack, loss_rates, block, side) * -NEPERS_PER_DB
                for at in range(lower if side else upper, stop, chunk.pitch):
                    put(tangents, at, mul_add(rate, get(fields, at), get(tangents, at)))
        if tables.attenuation.size:
            _attenuate(stack, tables, block, (0, chunk.size), chunk.pitch, fields)
            _attenuate(stack, tables, block, (0, chunk.size), chunk.pitch, tangents)
        if lower < 0:
            if stack.blocks[block, PHASE] >= 0:
                factor = block_matrix(tables, block)[0]
                rate = get_real(phase_rates, stack.blocks[block, PHASE])
                for at in range(upper, stop, chunk.pitch):
                    u = get(fields, at)
                    put(fields, at, u * factor)
                    put(tangents, at, mul_add(rate, times_i(u), get(tangents, at)) * factor)
            continue
        mzi = stack.blocks[block, NUMBER]
        phasors = mzi_phasors_of(stack, tables, mzi)
        theta_rate = get_real(phase_rates, stack.n + mzi)
        phi_rate = get_real(phase_rates, stack.n + stack.n_mzi + mzi)
        own_rates = theta_rate, phi_rate, window(error_rates, (mzi * couplers * lanes, couplers))
        for at in range(0, stop, chunk.pitch):
            given = get(fields, at + upper), get(fields, at + lower)
            moved = get(tangents, at + upper), get(tangents, at + lower)
            u, v, du, dv = carry_tangents(
                stack.cell, tables.splitters, mzi * lanes, phasors, own_rates, given, moved
            )
            put(fields, at + upper, u)
            put(fields, at + lower, v)
            put(tangents, at + upper, du)
            put(tangents, at + lower, dv)
