"""Moving numbers between arrays with a row for each mesh, and vectors with a lane for each mesh."""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import broadcast_at, lanes_of, prefetch, prefetch_to_write, store
from ...simd.jit import allocating, routine
from ...simd.transposing import transpose_square


class MeshRows(NamedTuple):
    """A row of real numbers for each mesh. The rows may be columns of a wider array."""

    values: Array
    """Flat. Row `k` starts at `k·stride`."""
    stride: int
    """0 if all meshes share one row."""
    length: int
    """Of a row. 0 means that there are no such numbers, or that they are not wanted."""


class Group(NamedTuple):
    """The meshes that are in the lanes. Only a stack's last group can have fewer than lanes."""

    first: int
    size: int


@allocating
def rows_of(array: Array) -> MeshRows:
    """The rows of a contiguous matrix."""
    length = array.shape[1]
    return MeshRows(array.reshape(-1), length if len(array) > 1 else 0, length)


@routine
def to_lanes(rows: MeshRows, group: Group, start: int, count: int, vectors: Array, at: int) -> None:
    """Copy `count` numbers of each row, from `start` on, to as many vectors from the real `at` on.

    Spare lanes repeat the last mesh, so that they hold nothing slow, such as subnormal numbers.
    """
    values, stride, _ = rows
    lanes = lanes_of(vectors)
    origin = group.first * stride + start
    if stride == 0:
        for k in range(count):
            store(vectors, at + k * lanes, lanes, broadcast_at(values, origin + k))
    elif group.size == lanes and count >= lanes:
        for square in range(0, count, lanes):
            k = min(square, count - lanes)  # the last square overlaps the one before it
            source = origin + k, 2 * stride, stride
            transpose_square(values, source, vectors, (at + k * lanes, 2 * lanes, lanes))
            for lane in range(lanes):  # the CPU does not foresee so many streams
                prefetch(values, origin + k + (lanes + lane) * stride)
    else:
        for lane in range(lanes):
            row = origin + min(lane, group.size - 1) * stride
            for k in range(count):
                vectors[np.uint64(at + k * lanes + lane)] = values[np.uint64(row + k)]


@routine
def to_rows(vectors: Array, at: int, group: Group, start: int, count: int, rows: MeshRows) -> None:
    """The inverse of `to_lanes`."""
    values, stride, _ = rows
    lanes = lanes_of(vectors)
    origin = group.first * stride + start
    if group.size == lanes and count >= lanes:
        for square in range(0, count, lanes):
            k = min(square, count - lanes)
            target = origin + k, 2 * stride, stride
            transpose_square(vectors, (at + k * lanes, 2 * lanes, lanes), values, target)
            for lane in range(lanes):
                prefetch_to_write(values, origin + k + (lanes + lane) * stride)
    else:
        for lane in range(group.size):
            row = origin + lane * stride
            for k in range(count):
                values[np.uint64(row + k)] = vectors[np.uint64(at + k * lanes + lane)]
