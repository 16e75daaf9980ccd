"""Cutting a stack into groups for the threads, and a batch into chunks that fit the cache."""

from _fastmesh import Array
from ...parallel.primitives import fetch_and_increment
from ...simd.access import lanes_of
from ...simd.jit import VECTOR_BYTES, allocating, also_compiled, inline, routine
from .lanes import Group, MeshRows, to_lanes, to_rows
from .sweeps import SampleChunk
from .tables import MeshStack, new_vectors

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
def whole_chunk(stack: MeshStack, x: MeshRows) -> SampleChunk:
    """The first chunk of a batch."""
    ports = stack.n + (1 if stack.n >= _PADDED_PORTS else 0)
    size = chunk_samples(stack.n, x.length // (2 * stack.n))
    return SampleChunk(0, size, 2 * ports * lanes_of(x.values))


@allocating
def new_fields(whole: SampleChunk, like: Array) -> Array:
    """A work array for the fields of a chunk, in the precision of the array `like`."""
    return new_vectors(whole.size * whole.pitch // lanes_of(like), like)


@inline
def chunk_at(whole: SampleChunk, first: int, samples: int) -> SampleChunk:
    return SampleChunk(first, min(whole.size, samples - first), whole.pitch)


@routine
def load_chunk(rows: MeshRows, group: Group, n: int, chunk: SampleChunk, fields: Array) -> None:
    together = 1 if n >= _PADDED_PORTS else chunk.size
    for sample in range(0, chunk.size, together):
        start = 2 * n * (chunk.first + sample)
        to_lanes(rows, group, start, 2 * n * together, fields, sample * chunk.pitch)


@routine
def store_chunk(fields: Array, group: Group, n: int, chunk: SampleChunk, rows: MeshRows) -> None:
    together = 1 if n >= _PADDED_PORTS else chunk.size
    for sample in range(0, chunk.size, together):
        start = 2 * n * (chunk.first + sample)
        to_rows(fields, sample * chunk.pitch, group, start, 2 * n * together, rows)


@inline
def next_group(stack: MeshStack, last: Group, taken: Array, parts: int) -> Group:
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
def is_due(stack: MeshStack, chunk: SampleChunk, done: int) -> bool:
    """Whether to check the token, after this thread has `done` so many chunks."""
    return done % (1 + _CHECKED_WORK // (len(stack.blocks) * chunk.size)) == 0
