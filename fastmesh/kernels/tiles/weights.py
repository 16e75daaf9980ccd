"""The matrices of tiles, and their gradients, by sweeping the unit vectors through both meshes.

A row of `matrices` holds one tile's entries, row by row. They are only the real parts, unless the
row is long enough for real and imaginary parts in turn. The last three arguments of each kernel are
those of `parallel_for` in `parallel/spinning.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array
from ...parallel.spinning import parallel_for
from ...parallel.tokens import is_cancelled
from ...simd.access import get, get_real, lanes_of, put, put_real, zeros_of
from ...simd.buffers import clear
from ...simd.jit import allocating, kernel, routine
from ...simd.vector import compose, imag, real
from ..stacks import sweeps, tables
from ..stacks.chunks import chunk_at, is_due, load_chunk, new_fields, next_group, whole_chunk
from ..stacks.lanes import Group, MeshRows, to_lanes, to_rows
from ..stacks.sweeps import SampleChunk
from ..stacks.tables import SUMS, GroupTables, MeshStack, Parameters, new_tables, new_vectors


class TileStack(NamedTuple):
    first: MeshStack
    """Every `V`."""
    values: MeshRows
    """Every `σ`: the amplitudes that the attenuators pass, times the tile's gain."""
    second: MeshStack
    """Every `U`."""
    units: MeshRows
    """The unit vectors, as fields that all tiles share."""


class TileTables(NamedTuple):
    """What one thread knows about its present group."""

    first: GroupTables
    values: Array
    second: GroupTables


@allocating
def new_tile_tables(tiles: TileStack) -> TileTables:
    values = new_vectors(tiles.first.n, tiles.values.values)
    return TileTables(new_tables(tiles.first), values, new_tables(tiles.second))


@routine
def fill_tile_tables(tiles: TileStack, group: Group, is_first: bool, own: TileTables) -> None:
    tables.fill(tiles.first, group, is_first, own.first)
    to_lanes(tiles.values, group, 0, tiles.first.n, own.values, 0)
    tables.fill(tiles.second, group, is_first, own.second)


@routine
def _attenuate(n: int, values: Array, chunk: SampleChunk, fields: Array, out: Array) -> None:
    for port in range(n):
        value = get_real(values, port)
        for at in range(2 * port * lanes_of(fields), chunk.size * chunk.pitch, chunk.pitch):
            put(out, at, get(fields, at) * value)


@routine
def write_columns(n: int, chunk: SampleChunk, fields: Array, parts: int, entries: Array) -> None:
    """Copy the fields that unit vectors gave to the `entries` of their matrices, of which each has
    1 or 2 `parts`.
    """
    for sample in range(chunk.size):
        for port in range(n):
            field = get(fields, sample * chunk.pitch + 2 * port * lanes_of(fields))
            entry = (port * n + chunk.first + sample) * parts
            put_real(entries, entry, real(field))
            if parts == 2:
                put_real(entries, entry + 1, imag(field))


@routine
def _read_columns(n: int, chunk: SampleChunk, entries: Array, parts: int, fields: Array) -> None:
    """The inverse of `write_columns`."""
    for sample in range(chunk.size):
        for port in range(n):
            entry = (port * n + chunk.first + sample) * parts
            second = get_real(entries, entry + 1) if parts == 2 else real(zeros_of(entries))
            at = sample * chunk.pitch + 2 * port * lanes_of(fields)
            put(fields, at, compose(get_real(entries, entry), second))


@allocating
def _forward(given: Any, part: int) -> None:
    tiles, matrices, taken, parts, token = given
    first, _, second, units = tiles
    n = first.n
    whole = whole_chunk(first, units)
    own = new_tile_tables(tiles)
    fields = new_fields(whole, units.values)
    entries = new_vectors(matrices.length, units.values)
    no_tape = new_vectors(0, units.values)
    cone = sweeps.light_cone(first, units, n, True, False)
    everywhere = sweeps.light_cone(second, units, n, False, False)
    done = 0
    group = next_group(first, Group(0, 0), taken, parts)
    while group.size:
        fill_tile_tables(tiles, group, done == 0, own)
        for start in range(0, n, whole.size):
            done += 1
            if is_due(first, whole, done) and is_cancelled(token):
                return
            chunk = chunk_at(whole, start, n)
            load_chunk(units, group, n, chunk, fields)
            sweeps.forward_pass(first, own.first, cone, chunk, False, fields, no_tape)
            _attenuate(n, own.values, chunk, fields, fields)
            sweeps.forward_pass(second, own.second, everywhere, chunk, False, fields, no_tape)
            write_columns(n, chunk, fields, matrices.length // (n * n), entries)
        to_rows(entries, 0, group, 0, matrices.length, matrices)
        group = next_group(first, group, taken, parts)


@kernel
def forward(tiles: TileStack, matrices: MeshRows, slot: Array, parts: int, token: Array) -> None:
    """Set `matrices` to every `W`."""
    given = tiles, matrices, np.zeros(1, np.int64), parts, token
    parallel_for(slot, _forward, given, parts, token)


@routine
def _add_products(n: int, chunk: SampleChunk, fields: Array, adjoints: Array, sums: Array) -> None:
    """Add `Re Σ f·δ` on each waveguide, which is the derivative by a real factor there."""
    for port in range(n):
        total = get_real(sums, port)
        for at in range(2 * port * lanes_of(fields), chunk.size * chunk.pitch, chunk.pitch):
            total = total + real(get(fields, at) * get(adjoints, at))
        put_real(sums, port, total)


@allocating
def _pull_back(given: Any, part: int) -> None:
    tiles, matrices, by_first, by_values, by_second, taken, parts, token = given
    first, _, second, units = tiles
    n = first.n
    like = units.values
    whole = whole_chunk(first, units)
    own = new_tile_tables(tiles)
    between = new_fields(whole, like)
    fields = new_fields(whole, like)
    entries = new_vectors(matrices.length, like)
    first_tape = new_vectors(4 * len(first.blocks) * whole.size, like)
    second_tape = new_vectors(4 * len(second.blocks) * whole.size, like)
    first_sums = new_vectors(SUMS * len(first.blocks), like)
    second_sums = new_vectors(SUMS * len(second.blocks), like)
    value_sums = new_vectors(n, like)
    work = new_vectors(by_first.phases.length, like)
    cone = sweeps.light_cone(first, units, n, True, False)
    everywhere = sweeps.light_cone(second, units, n, False, False)
    done = 0
    group = next_group(first, Group(0, 0), taken, parts)
    while group.size:
        fill_tile_tables(tiles, group, done == 0, own)
        to_lanes(matrices, group, 0, matrices.length, entries, 0)
        clear(first_sums)
        clear(second_sums)
        clear(value_sums)
        for start in range(0, n, whole.size):
            done += 1
            if is_due(first, whole, done) and is_cancelled(token):
                return
            chunk = chunk_at(whole, start, n)
            load_chunk(units, group, n, chunk, between)
            middle = sweeps.forward_pass(first, own.first, cone, chunk, False, between, first_tape)
            _attenuate(n, own.values, chunk, between, fields)
            end = sweeps.forward_pass(
                second, own.second, everywhere, chunk, False, fields, second_tape
            )
            _read_columns(n, chunk, entries, matrices.length // (n * n), fields)
            sweeps.backward_pass(
                second, own.second, everywhere, chunk, fields, second_tape, end, second_sums
            )
            _add_products(n, chunk, between, fields, value_sums)
            _attenuate(n, own.values, chunk, fields, fields)
            sweeps.backward_pass(
                first, own.first, cone, chunk, fields, first_tape, middle, first_sums
            )
        tables.write_gradients(first, group, own.first, first_sums, work, by_first)
        to_rows(value_sums, 0, group, 0, n, by_values)
        tables.write_gradients(second, group, own.second, second_sums, work, by_second)
        group = next_group(first, group, taken, parts)


@kernel
def pull_back(
    tiles: TileStack,
    matrices: MeshRows,
    by_first: Parameters,
    by_values: MeshRows,
    by_second: Parameters,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Set each tile's derivatives of `Re Σ G·W`, entry by entry, where `matrices` holds `G`."""
    given = tiles, matrices, by_first, by_values, by_second, np.zeros(1, np.int64), parts, token
    parallel_for(slot, _pull_back, given, parts, token)
