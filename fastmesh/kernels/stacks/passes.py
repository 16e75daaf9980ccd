"""Whole passes through a stack, each in one call, whose groups spinning workers share.

Fields are `MeshRows` whose rows hold (samples, n) complex numbers, with real and imaginary parts in
turn. All meshes may share an input. The last three arguments of each kernel are those of
`parallel_for` in `parallel/spinning.py`.
"""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.primitives import fetch_and_increment
from ...parallel.spinning import parallel_for
from ...parallel.tokens import is_cancelled
from ...simd.access import lanes_of
from ...simd.buffers import clear
from ...simd.jit import VECTOR_BYTES, allocating, also_compiled, inline, kernel, routine
from . import sweeps, tables
from .lanes import Group, MeshRows, to_lanes, to_rows
from .sweeps import SampleChunk
from .tables import SUMS, MeshStack, Parameters, new_tables, new_vectors

_CHUNK_BYTES = 16 * 1024
"""The fields of one chunk of samples, which stay in the L1 cache beside their adjoints."""

_FEWEST_SAMPLES = 8
"""In a chunk, unless the batch has fewer. They repay loading each block."""

_PADDED_PORTS = 16
"""From this many ports on, samples would start at the same place in a page, and so get padding."""

_CHECKED_WORK = 2**11
"""Blocks times samples between two checks of the cancellation token, which take some
microseconds.
"""

_RUNS_PER_THREAD = 16
"""A thread takes groups in runs. So many keep both the waits at the end and the handovers few."""


@also_compiled
def chunk_samples(n: int, samples: int) -> int:
    """The samples in each of the near-equal chunks of a batch."""
    most = max(_CHUNK_BYTES // (2 * n * VECTOR_BYTES), _FEWEST_SAMPLES)
    return -(-samples // -(-samples // most))


@inline
def _whole_chunk(stack: MeshStack, x: MeshRows) -> SampleChunk:
    """The first chunk of a batch."""
    ports = stack.n + (1 if stack.n >= _PADDED_PORTS else 0)
    size = chunk_samples(stack.n, x.length // (2 * stack.n))
    return SampleChunk(0, size, 2 * ports * lanes_of(x.values))


@inline
def _chunk_at(whole: SampleChunk, first: int, samples: int) -> SampleChunk:
    return SampleChunk(first, min(whole.size, samples - first), whole.pitch)


@routine
def _load(rows: MeshRows, group: Group, n: int, chunk: SampleChunk, fields: Array) -> None:
    together = 1 if n >= _PADDED_PORTS else chunk.size
    for sample in range(0, chunk.size, together):
        start = 2 * n * (chunk.first + sample)
        to_lanes(rows, group, start, 2 * n * together, fields, sample * chunk.pitch)


@routine
def _store(fields: Array, group: Group, n: int, chunk: SampleChunk, rows: MeshRows) -> None:
    together = 1 if n >= _PADDED_PORTS else chunk.size
    for sample in range(0, chunk.size, together):
        start = 2 * n * (chunk.first + sample)
        to_rows(fields, sample * chunk.pitch, group, start, 2 * n * together, rows)


@inline
def _next_group(stack: MeshStack, last: Group, taken: Array, parts: int) -> Group:
    """This thread's group after its `last`, which has size 0 at first. So has the result at the
    end.

    Threads take runs of groups from the counter `taken`, so a slower core takes fewer.
    """
    lanes = lanes_of(stack.parameters.phases.values)
    run = lanes * max(stack.size // (lanes * parts * _RUNS_PER_THREAD), 1)
    first = last.first + lanes
    if last.size == 0 or first % run == 0:
        first = run * fetch_and_increment(taken, 0)
    return Group(first, max(min(lanes, stack.size - first), 0))


@inline
def _is_due(stack: MeshStack, chunk: SampleChunk, done: int) -> bool:
    """Whether to check the token, after this thread has `done` so many chunks."""
    return done % (1 + _CHECKED_WORK // (len(stack.blocks) * chunk.size)) == 0


@allocating
def _forward(given: Any, part: int) -> None:
    stack, x, transposed, y, taken, parts, token = given
    samples = x.length // (2 * stack.n)
    whole = _whole_chunk(stack, x)
    own = new_tables(stack)
    fields = new_vectors(whole.size * whole.pitch // lanes_of(x.values), x.values)
    no_tape = new_vectors(0, x.values)
    cone = sweeps.light_cone(stack, x, samples, True, transposed)
    done = 0
    group = _next_group(stack, Group(0, 0), taken, parts)
    while group.size:
        tables.fill(stack, group, done == 0, own)
        for first in range(0, samples, whole.size):
            done += 1
            if _is_due(stack, whole, done) and is_cancelled(token):
                return
            chunk = _chunk_at(whole, first, samples)
            _load(x, group, stack.n, chunk, fields)
            sweeps.forward_pass(stack, own, cone, chunk, transposed, fields, no_tape)
            _store(fields, group, stack.n, chunk, y)
        group = _next_group(stack, group, taken, parts)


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
    whole = _whole_chunk(stack, x)
    own = new_tables(stack)
    fields = new_vectors(whole.size * whole.pitch // lanes_of(x.values), x.values)
    tape = new_vectors(4 * len(stack.blocks) * whole.size, x.values)
    sums = new_vectors(SUMS * len(stack.blocks), x.values)
    work = new_vectors(gradients.phases.length + gradients.errors.length, x.values)
    cone = sweeps.light_cone(stack, x, samples, gamma.length == 0, False)
    done = 0
    group = _next_group(stack, Group(0, 0), taken, parts)
    while group.size:
        tables.fill(stack, group, done == 0, own)
        clear(sums)
        for first in range(0, samples, whole.size):
            done += 1
            if _is_due(stack, whole, done) and is_cancelled(token):
                return
            chunk = _chunk_at(whole, first, samples)
            _load(x, group, stack.n, chunk, fields)
            end = sweeps.forward_pass(stack, own, cone, chunk, False, fields, tape)
            _load(delta, group, stack.n, chunk, fields)
            sweeps.backward_pass(stack, own, cone, chunk, fields, tape, end, sums)
            if gamma.length:
                _store(fields, group, stack.n, chunk, gamma)
        tables.write_gradients(stack, group, own, sums, work, gradients)
        group = _next_group(stack, group, taken, parts)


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
    whole = _whole_chunk(stack, x)
    own = new_tables(stack)
    fields = new_vectors(whole.size * whole.pitch // lanes_of(x.values), x.values)
    tangents = new_vectors(whole.size * whole.pitch // lanes_of(x.values), x.values)
    vectors = (
        new_vectors(rates.phases.length, x.values),
        new_vectors(rates.errors.length, x.values),
        new_vectors(rates.loss_db.length, x.values),
    )
    done = 0
    group = _next_group(stack, Group(0, 0), taken, parts)
    while group.size:
        tables.fill(stack, group, done == 0, own)
        for kind in range(3):
            to_lanes(rates[kind], group, 0, rates[kind].length, vectors[kind], 0)
        for first in range(0, samples, whole.size):
            done += 1
            if _is_due(stack, whole, done) and is_cancelled(token):
                return
            chunk = _chunk_at(whole, first, samples)
            _load(x, group, stack.n, chunk, fields)
            if dx.length:
                _load(dx, group, stack.n, chunk, tangents)
            else:
                clear(tangents)
            sweeps.tangent_pass(stack, own, vectors, chunk, fields, tangents)
            _store(tangents, group, stack.n, chunk, dy)
        group = _next_group(stack, group, taken, parts)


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
