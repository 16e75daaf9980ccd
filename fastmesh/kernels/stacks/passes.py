"""Whole passes through a stack, each in one call, whose groups spinning workers share.

Fields are `MeshRows` whose rows hold (samples, n) complex numbers, with real and imaginary parts in
turn. All meshes may share an input. The last three arguments of each kernel are those of
`parallel_for` in `parallel/spinning.py`.
"""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.spinning import parallel_for
from ...parallel.tokens import is_cancelled
from ...simd.buffers import clear
from ...simd.jit import allocating, kernel
from . import sweeps, tables
from .chunks import chunk_at, is_due, load_chunk, new_fields, next_group, store_chunk, whole_chunk
from .lanes import Group, MeshRows, to_lanes
from .tables import SUMS, MeshStack, Parameters, new_tables, new_vectors


@allocating
def _forward(given: Any, part: int) -> None:
    stack, x, transposed, y, taken, parts, token = given
    samples = x.length // (2 * stack.n)
    whole = whole_chunk(stack, x)
    own = new_tables(stack)
    fields = new_fields(whole, x.values)
    no_tape = new_vectors(0, x.values)
    cone = sweeps.light_cone(stack, x, samples, True, transposed)
    done = 0
    group = next_group(stack, Group(0, 0), taken, parts)
    while group.size:
        tables.fill(stack, group, done == 0, own)
        for first in range(0, samples, whole.size):
            done += 1
            if is_due(stack, whole, done) and is_cancelled(token):
                return
            chunk = chunk_at(whole, first, samples)
            load_chunk(x, group, stack.n, chunk, fields)
            sweeps.forward_pass(stack, own, cone, chunk, transposed, fields, no_tape)
            store_chunk(fields, group, stack.n, chunk, y)
        group = next_group(stack, group, taken, parts)


@kernel
def forward(
    stack: MeshStack,
    x: MeshRows,
    transposed: bool,
    y: MeshRows,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Set `y` to every `W x`, or to every `Wᵀx` if it is `transposed`."""
    given = stack, x, transposed, y, np.zeros(1, np.int64), parts, token
    parallel_for(slot, _forward, given, parts, token)


@allocating
def _pull_back(given: Any, part: int) -> None:
    stack, x, delta, gradients, gamma, taken, parts, token = given
    samples = x.length // (2 * stack.n)
    whole = whole_chunk(stack, x)
    own = new_tables(stack)
    fields = new_fields(whole, x.values)
    tape = new_vectors(4 * len(stack.blocks) * whole.size, x.values)
    sums = new_vectors(SUMS * len(stack.blocks), x.values)
    work = new_vectors(gradients.phases.length + gradients.errors.length, x.values)
    cone = sweeps.light_cone(stack, x, samples, gamma.length == 0, False)
    done = 0
    group = next_group(stack, Group(0, 0), taken, parts)
    while group.size:
        tables.fill(stack, group, done == 0, own)
        clear(sums)
        for first in range(0, samples, whole.size):
            done += 1
            if is_due(stack, whole, done) and is_cancelled(token):
                return
            chunk = chunk_at(whole, first, samples)
            load_chunk(x, group, stack.n, chunk, fields)
            end = sweeps.forward_pass(stack, own, cone, chunk, False, fields, tape)
            load_chunk(delta, group, stack.n, chunk, fields)
            sweeps.backward_pass(stack, own, cone, chunk, fields, tape, end, sums)
            if gamma.length:
                store_chunk(fields, group, stack.n, chunk, gamma)
        tables.write_gradients(stack, group, own, sums, work, gradients)
        group = next_group(stack, group, taken, parts)


@kernel
def pull_back(
    stack: MeshStack,
    x: MeshRows,
    delta: MeshRows,
    gradients: Parameters,
    gamma: MeshRows,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Set each mesh's derivatives of `Re Σ δ·(W x)`, and `gamma = Wᵀδ`.

    Rows of length 0 are left out, but those for the phases are needed. A derivative by the errors
    or the loss needs a stack that has them.
    """
    given = stack, x, delta, gradients, gamma, np.zeros(1, np.int64), parts, token
    parallel_for(slot, _pull_back, given, parts, token)


@allocating
def _push(given: Any, part: int) -> None:
    stack, x, dx, rates, dy, taken, parts, token = given
    samples = x.length // (2 * stack.n)
    whole = whole_chunk(stack, x)
    own = new_tables(stack)
    fields = new_fields(whole, x.values)
    tangents = new_fields(whole, x.values)
    vectors = (
        new_vectors(rates.phases.length, x.values),
        new_vectors(rates.errors.length, x.values),
        new_vectors(rates.loss_db.length, x.values),
    )
    done = 0
    group = next_group(stack, Group(0, 0), taken, parts)
    while group.size:
        tables.fill(stack, group, done == 0, own)
        for kind in range(3):
            to_lanes(rates[kind], group, 0, rates[kind].length, vectors[kind], 0)
        for first in range(0, samples, whole.size):
            done += 1
            if is_due(stack, whole, done) and is_cancelled(token):
                return
            chunk = chunk_at(whole, first, samples)
            load_chunk(x, group, stack.n, chunk, fields)
            if dx.length:
                load_chunk(dx, group, stack.n, chunk, tangents)
            else:
                clear(tangents)
            sweeps.tangent_pass(stack, own, vectors, chunk, fields, tangents)
            store_chunk(tangents, group, stack.n, chunk, dy)
        group = next_group(stack, group, taken, parts)


@kernel
def push(
    stack: MeshStack,
    x: MeshRows,
    dx: MeshRows,
    rates: Parameters,
    dy: MeshRows,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Set `dy` to the change of every `W x`, as the parameters change at these `rates` and `x` by
    `dx`.

    Rows of length 0 stand for no change, but those for the phases are needed.
    """
    given = stack, x, dx, rates, dy, np.zeros(1, np.int64), parts, token
    parallel_for(slot, _push, given, parts, token)
