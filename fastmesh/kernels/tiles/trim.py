"""TRIM on tiles, from a batch to the measured gradient of every phase and attenuator.

For a group of tiles, this finds the matrices of both meshes, sums the batch's moments
(`moments.py`), turns those into what each mesh is sent, and measures it (`measuring.py`).

An attenuator's gradient is `Re Σ (V x)·(Uᵀδ)`, from the fields that are read between the meshes.
Each is read with a variance of `1/N` for a pulse of power 1, and that is its only noise.
"""

from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array
from ...parallel.primitives import fetch_and_increment
from ...parallel.spinning import parallel_for
from ...parallel.tokens import is_cancelled
from ...simd.access import LANES, get_real, lanes_of, put_real, zeros_of
from ...simd.buffers import clear
from ...simd.jit import allocating, kernel, routine
from ...simd.normal import fill_normal
from ...simd.vector import Vec, absolute, conj, mul_add, real, select, square_root
from ..stacks import sweeps
from ..stacks.chunks import chunk_at, load_chunk, new_fields, whole_chunk
from ..stacks.lanes import Group, MeshRows, rows_of, to_lanes, to_rows
from ..stacks.tables import new_vectors
from . import moments
from .measuring import TrimLight, TrimWork, measure, new_work, positive
from .moments import CHUNK_VECTORS, FORMS, MOMENTS, PEAKS, WEIGHTS, TileBatch
from .squares import (
    adjoint,
    entry,
    multiply,
    scale_rows,
    set_entry,
    times_adjoint,
    transform,
)
from .weights import TileStack, TileTables, fill_tile_tables, new_tile_tables, write_columns


class Readings(NamedTuple):
    """A row of numbers for each tile's first mesh, its attenuators and its second mesh."""

    first: MeshRows
    values: MeshRows
    second: MeshRows


@routine
def _normalize(n: int, values: Array, amplitudes: Array) -> Vec:
    """Split `σ` into the attenuators' amplitudes and the gain, which is the result."""
    gain = real(zeros_of(values))
    for port in range(n):
        size = absolute(get_real(values, port))
        gain = select(size > gain, size, gain)
    for port in range(n):
        put_real(amplitudes, port, select(gain > 0.0, get_real(values, port) / gain, 0.0))
    return gain


@routine
def _set_form(n: int, a: Array, form: int, work: Array, forms: Array) -> None:
    """For `|Aᵀ s|²` with a real `s`, whose matrix is the real part of `A A†`."""
    times_adjoint(n, a, a, work)
    for i in range(n):
        for j in range(i + 1):
            value = real(entry(n, work, i, j)) * (1.0 if i == j else 2.0)
            put_real(forms, FORMS * (i * (i + 1) // 2 + j) + form, value)


@routine
def _set_forms(n: int, own: TrimWork, forms: Array) -> None:
    """From `V`, `U` and the amplitudes. It also sets `own.p` and `own.q`."""
    scale_rows(n, own.amplitudes, own.v, own.p)
    adjoint(n, own.u, own.q)
    scale_rows(n, own.amplitudes, own.q, own.q)
    adjoint(n, own.p, own.spare)
    _set_form(n, own.spare, 0, own.work, forms)
    adjoint(n, own.q, own.spare)
    _set_form(n, own.spare, 1, own.work, forms)
    _set_form(n, own.u, 2, own.work, forms)
    multiply(n, own.u, own.p, own.spare)
    _set_form(n, own.spare, 3, own.work, forms)


@routine
def _set_moment(n: int, sums: Array, moment: int, out: Array) -> Vec:
    """Write one of the moments as a matrix, and give its trace."""
    trace = real(zeros_of(out))
    for i in range(n):
        for j in range(i + 1):
            at = MOMENTS * (i * (i + 1) // 2 + j) + moment
            above = at + 1 if moment == moments.CROSS else at
            set_entry(n, out, j, i, zeros_of(out) + get_real(sums, above))
            set_entry(n, out, i, j, zeros_of(out) + get_real(sums, at))
        trace = trace + real(entry(n, out, i, i))
    return trace


@routine
def _measure_tiles(
    tiles: TileStack,
    tables: TileTables,
    own: TrimWork,
    sums: tuple[Array, Array],
    scales: tuple[float, bool, float, Vec],
    drawn: tuple[Array, Array, Array],
) -> None:
    """Turn standard normal vectors for a group, in the order of `Readings`, into its gradients.

    Args:
        sums: The moments and the peaks, with a lane for each tile.
        scales: `1/N`, whether the loss is even, what undoes the scaling of the batch, and the
            tiles' gains.
    """
    n = tiles.first.n
    summed, peaks = sums
    per_photon, has_even_loss, unscale, gain = scales
    inputs, adjoints, cross = own.pulses

    _set_moment(n, summed, moments.CROSS, own.work)
    multiply(n, own.work, own.u, own.spare)  # `Σ x (Uᵀδ)ᵀ`, which both meshes need
    multiply(n, own.v, own.spare, cross)
    weight = _set_moment(n, summed, moments.X_SECOND, inputs)  # `Σ |x|² |δ|²`
    transform(n, own.v, inputs, own.work, inputs)
    _set_moment(n, summed, moments.DELTA_BY_X, adjoints)
    multiply(n, adjoints, own.u, own.work)
    for port in range(n):
        power = real(entry(n, inputs, port, port)) + weight * per_photon
        for k in range(n):
            power = power + real(entry(n, own.work, k, port) * conj(entry(n, own.u, k, port)))
        spread = square_root(positive(power * (0.5 * per_photon)))
        found = mul_add(spread, get_real(drawn[1], port), real(entry(n, cross, port, port)))
        put_real(drawn[1], port, found * unscale)

    scale_rows(n, own.amplitudes, cross, cross)
    scale_rows(n, own.amplitudes, inputs, inputs)
    adjoint(n, inputs, own.work)
    scale_rows(n, own.amplitudes, own.work, inputs)
    pulses = _set_moment(n, summed, moments.DELTA_SECOND, adjoints)
    light = TrimLight(per_photon, has_even_loss, pulses, weight, gain * unscale)
    second_peaks = get_real(peaks, 2), get_real(peaks, 3)
    measure(tiles.second, tables.second, own, False, second_peaks, light, drawn[2])

    multiply(n, own.spare, own.p, cross)
    _set_moment(n, summed, moments.X_FIRST, inputs)
    _set_moment(n, summed, moments.DELTA_FIRST, adjoints)
    transform(n, own.q, adjoints, own.work, adjoints)
    first_peaks = get_real(peaks, 0), get_real(peaks, 1)
    measure(tiles.first, tables.first, own, True, first_peaks, light, drawn[0])


@allocating
def _trim(given: Any, part: int) -> None:
    tiles, batch, per_photon, has_even_loss, seed, out, width, taken, token = given
    units = tiles.units
    model = units.values
    n = tiles.first.n
    lanes = lanes_of(model)
    pairs = n * (n + 1) // 2
    whole = whole_chunk(tiles.first, units)
    tables = new_tile_tables(tiles)
    own = new_work(tiles.first, model)
    fields = new_fields(whole, model)
    no_tape = new_vectors(0, model)
    forms = new_vectors(FORMS * pairs, model)
    x = new_vectors(n * CHUNK_VECTORS, model)
    chunk = x, new_vectors(n * CHUNK_VECTORS, model), new_vectors(WEIGHTS * CHUNK_VECTORS, model)
    rows = np.empty((lanes, MOMENTS * pairs), model.dtype)
    summed = new_vectors(MOMENTS * pairs, model)
    tile_peaks = new_vectors(PEAKS, model)
    peaks = new_vectors(PEAKS, model)
    size = out.first.length
    drawn = new_vectors(size, model), new_vectors(n, model), new_vectors(size, model)
    cones = (
        sweeps.light_cone(tiles.first, units, n, True, False),
        sweeps.light_cone(tiles.second, units, n, True, False),
    )
    uniform = np.empty(2 * LANES)
    is_first = True
    start = width * fetch_and_increment(taken, 0)
    while start < tiles.first.size:
        group = Group(start, min(width, tiles.first.size - start))
        fill_tile_tables(tiles, group, is_first, tables)
        is_first = False
        for mesh in range(2):
            stack, table = (tiles.second, tables.second) if mesh else (tiles.first, tables.first)
            for first in range(0, n, whole.size):
                columns = chunk_at(whole, first, n)
                load_chunk(units, group, n, columns, fields)
                sweeps.forward_pass(stack, table, cones[mesh], columns, False, fields, no_tape)
                write_columns(n, columns, fields, 2, own.u if mesh else own.v)
        gain = _normalize(n, tables.values, own.amplitudes)
        _set_forms(n, own, forms)
        clear(rows)
        clear(peaks)
        for lane in range(group.size):
            clear(tile_peaks)
            for first in range(0, batch.x.shape[2], CHUNK_VECTORS * lanes):
                if is_cancelled(token):
                    return
                place = start + lane, lane, first
                moments.add_chunk(n, batch, place, forms, chunk, (rows, tile_peaks))
            for at in range(PEAKS * lanes):
                peak = at // lanes * lanes + lane
                peaks[peak] = max(peaks[peak], tile_peaks[at])
        to_lanes(rows_of(rows), Group(0, lanes), 0, MOMENTS * pairs, summed, 0)
        for kind in range(3):
            clear(drawn[kind])
            if seed >= 0:
                fill_normal(seed, (3 * start + kind) * size, 3 * size, uniform, drawn[kind])
        scales = per_photon, has_even_loss, 1 / (batch.x_scale * batch.delta_scale), gain
        _measure_tiles(tiles, tables, own, (summed, peaks), scales, drawn)
        for kind in range(3):
            to_rows(drawn[kind], 0, group, 0, out[kind].length, out[kind])
        start = width * fetch_and_increment(taken, 0)


@kernel
def trim(
    tiles: TileStack,
    batch: TileBatch,
    per_photon: float,
    has_even_loss: bool,
    seed: int,
    out: Readings,
    width: int,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Set `out` to the measured derivatives of `Σ δ·Re(W x)`.

    Args:
        per_photon: `1/N`, or 0 for no shot noise.
        has_even_loss: Whether all waveguides in a column have the same loss, or none.
        seed: Of the noise. A negative one gives the mean.
        width: The tiles in a group. Fewer than the lanes let threads share a layer with few tiles.
    """
    given = tiles, batch, per_photon, has_even_loss, seed, out, width, np.zeros(1, np.int64), token
    parallel_for(slot, _trim, given, parts, token)
