"""The gradient that TRIM measures on each tile, drawn without sending a single pulse.

Each mesh of a tile is measured by itself, as `trim` in `insitu/gradients.py` does it, since light
cannot be reversed through the attenuators. For a mesh with the inputs `f` and the adjoints `d`:

1. Each `d` is sent backward with power 1. The monitors sum to `I_d`, and the ports give `r`.
2. Each `f` is sent as `f·|d|/2h`, where `h` is the largest `|f|·|d|`. The monitors sum to `I_f`.
3. That is sent again together with `−i·g·conj(r)`, where `1/2g` is the largest `|r|`, for `I_sum`.

The gradient is taken as `(I_sum − I_f − (gτ)²·I_d)·h/gτ`, where `τ` is the power at the shifter
when each input is lit in turn. It is biased where the loss is uneven. Every `I` follows from a
coherence matrix (`monitors.py`), and those follow from the moments of the batch (`moments.py`).

A pulse of power 1 has `N` photons. Each `I` then has the variance `I/N`. Each `r` is read with a
variance of `1/N` at each port, and that noise is sent back in step 3, where it adds to both the
mean and the variance. A sum over a batch counts many photons, so the result is drawn from a normal
distribution, for each shifter independently.

An attenuator's gradient is `Re Σ (V x)·(Uᵀδ)`, from the fields that are read between the meshes.
The noise of those readings reaches the meshes' gradients too. That is a small part of their
variance, and is taken as the same at every shifter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array
from ...parallel.primitives import fetch_and_increment
from ...parallel.spinning import parallel_for
from ...parallel.tokens import is_cancelled
from ...simd.access import LANES, get_real, lanes_of, put_real, zeros_of
from ...simd.buffers import clear
from ...simd.jit import allocating, inline, kernel, routine
from ...simd.normal import fill_normal
from ...simd.vector import Vec, absolute, conj, like, mul_add, real, select, square_root, times_i
from ..stacks import sweeps
from ..stacks.chunks import chunk_at, load_chunk, new_fields, whole_chunk
from ..stacks.lanes import Group, MeshRows, rows_of, to_lanes, to_rows
from ..stacks.tables import GroupTables, MeshStack, new_vectors
from . import moments, monitors
from .moments import CHUNK_VECTORS, FORMS, MOMENTS, PEAKS, WEIGHTS, TileBatch, darkness
from .squares import (
    adjoint,
    entry,
    multiply,
    scale_rows,
    set_entry,
    set_mirrored,
    times_adjoint,
    transform,
)
from .weights import TileStack, TileTables, fill_tile_tables, new_tile_tables, write_columns


class Readings(NamedTuple):
    """A row of numbers for each tile's first mesh, its attenuators and its second mesh."""

    first: MeshRows
    values: MeshRows
    second: MeshRows


class _Pulses(NamedTuple):
    """What is sent through one mesh. The matrices are used up."""

    inputs: Array
    """`Σ |d|² f f†`."""
    adjoints: Array
    """`Σ conj(d) dᵀ / |d|²`."""
    cross: Array
    """`Σ f γᵀ`, where `γ` is what `d` becomes at the inputs."""


class _TrimWork(NamedTuple):
    """One thread's arrays. All but the last two are matrices, as in `squares.py`."""

    v: Array
    u: Array
    p: Array
    """`diag(a)·V`."""
    q: Array
    """`diag(a)·U†`, which is the conjugate of `Q`."""
    pulses: _Pulses
    spare: Array
    work: Array
    amplitudes: Array
    """`a`."""
    powers: tuple[Array, Array, Array, Array]
    """Each has a vector for every shifter."""


@allocating
def _new_work(stack: MeshStack, model: Array) -> _TrimWork:
    squares = [new_vectors(2 * stack.n * stack.n, model) for _ in range(9)]
    rows = [new_vectors(stack.parameters.phases.length, model) for _ in range(4)]
    return _TrimWork(
        squares[0],
        squares[1],
        squares[2],
        squares[3],
        _Pulses(squares[4], squares[5], squares[6]),
        squares[7],
        squares[8],
        new_vectors(stack.n, model),
        (rows[0], rows[1], rows[2], rows[3]),
    )


@inline
def _positive(x: Vec) -> Vec:
    return select(-x > 0.0, 0.0, x)


@inline
def _inverse(x: Vec) -> Vec:
    """0 where there is no light. NaN stays."""
    return select(like(x, darkness(x)) > x, 0.0, 1.0 / x)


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
def _set_forms(n: int, own: _TrimWork, forms: Array) -> None:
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
def _measure(
    stack: MeshStack,
    tables: GroupTables,
    own: _TrimWork,
    peaks: tuple[Vec, Vec],
    light: tuple[float, Vec, Vec, Vec],
    drawn: Array,
) -> None:
    """Turn a standard normal vector for each shifter, in `drawn`, into its measured gradient.

    Args:
        peaks: `h²`, and the largest `|r|²` without noise.
        light: `1/N`; the number of pulses in each step; the variance that the readings between
            the meshes add, if there is no loss; and a factor for the result.
    """
    n = stack.n
    inputs, adjoints, cross = own.pulses
    backward, forward, fringe, passed = own.powers
    per_photon, pulses, from_between, scale = light
    # Noise lengthens every `r`, and the longest of many by some standard deviations more.
    luck = square_root(like(pulses, per_photon) * _logarithm(pulses, passed))
    longest = square_root(peaks[1] + n * per_photon) + luck
    g = 0.5 * square_root(_inverse(longest * longest))
    over_2h = 0.5 * square_root(_inverse(peaks[0]))
    monitors.send(stack, tables, True, adjoints, backward)
    for i in range(n):  # `adjoints` now holds `Σ conj(r) rᵀ`, and gets what step 3 adds to step 2
        for j in range(i + 1):
            beat = times_i(entry(n, cross, i, j) - conj(entry(n, cross, j, i))) * over_2h
            set_mirrored(n, adjoints, i, j, mul_add(entry(n, adjoints, i, j), g, beat) * g)
    monitors.send(stack, tables, False, adjoints, fringe)
    monitors.send(stack, tables, False, inputs, forward)
    if tables.attenuation.size:
        clear(inputs)
        for port in range(n):
            set_entry(n, inputs, port, port, zeros_of(inputs) + 1.0)
        monitors.send(stack, tables, False, inputs, passed)
    for k in range(stack.parameters.phases.length):
        tau = get_real(passed, k) if tables.attenuation.size else like(g, 1.0)
        i_d = get_real(backward, k)
        i_f = get_real(forward, k) * over_2h * over_2h
        echo = g * g * tau * per_photon  # the power of one pulse's noise from the ports
        background = g * g * tau * tau
        mean = get_real(fringe, k) + pulses * echo - background * i_d
        i_sum = _positive(i_f + get_real(fringe, k))
        counted = i_sum + pulses * echo + i_f + background * background * i_d
        variance = counted * per_photon + echo * (2.0 * i_sum + pulses * echo)
        factor = square_root(peaks[0]) * _inverse(g * tau)
        spread = square_root(_positive(variance * factor * factor + from_between * peaks[1]))
        put_real(drawn, k, mul_add(spread, get_real(drawn, k), mean * factor) * scale)


@inline
def _logarithm(counts: Vec, work: Array) -> Vec:
    """Of numbers that are taken as at least 1."""
    put_real(work, 0, counts)
    for lane in range(lanes_of(work)):
        work[lane] = math.log(max(work[lane], 1.0))
    return get_real(work, 0)


@routine
def _measure_tiles(
    tiles: TileStack,
    tables: TileTables,
    own: _TrimWork,
    sums: tuple[Array, Array],
    scales: tuple[float, float, Vec],
    drawn: tuple[Array, Array, Array],
) -> None:
    """Turn standard normal vectors for a group, in the order of `Readings`, into its gradients.

    Args:
        sums: The moments and the peaks, with a lane for each tile.
        scales: `1/N`, what undoes the scaling of the batch, and the tiles' gains.
    """
    n = tiles.first.n
    summed, peaks = sums
    per_photon, unscale, gain = scales
    inputs, adjoints, cross = own.pulses

    _set_moment(n, summed, moments.CROSS, own.work)
    multiply(n, own.work, own.u, own.spare)  # `Σ x (Uᵀδ)ᵀ`, which both meshes need
    multiply(n, own.v, own.spare, cross)
    weight = _set_moment(n, summed, moments.X_SECOND, inputs)  # `Σ |x|² |δ|²`
    transform(n, own.v, inputs, own.work, inputs)
    _set_moment(n, summed, moments.DELTA_BY_X, adjoints)
    multiply(n, adjoints, own.u, own.work)
    mean_square = real(zeros_of(summed))
    for port in range(n):
        power = real(entry(n, inputs, port, port)) + weight * per_photon
        for k in range(n):
            power = power + real(entry(n, own.work, k, port) * conj(entry(n, own.u, k, port)))
        spread = square_root(_positive(power * (0.5 * per_photon)))
        found = mul_add(spread, get_real(drawn[1], port), real(entry(n, cross, port, port)))
        put_real(drawn[1], port, found * unscale)
        amplitude = get_real(own.amplitudes, port)
        mean_square = mul_add(amplitude, amplitude * (1 / n), mean_square)

    scale_rows(n, own.amplitudes, cross, cross)
    scale_rows(n, own.amplitudes, inputs, inputs)
    adjoint(n, inputs, own.work)
    scale_rows(n, own.amplitudes, own.work, inputs)
    pulses = _set_moment(n, summed, moments.DELTA_SECOND, adjoints)
    light = per_photon, pulses, weight * mean_square * (0.5 * per_photon / n), gain * unscale
    second_peaks = get_real(peaks, 2), get_real(peaks, 3)
    _measure(tiles.second, tables.second, own, second_peaks, light, drawn[2])

    multiply(n, own.spare, own.p, cross)
    _set_moment(n, summed, moments.X_FIRST, inputs)
    _set_moment(n, summed, moments.DELTA_FIRST, adjoints)
    transform(n, own.q, adjoints, own.work, adjoints)
    first_peaks = get_real(peaks, 0), get_real(peaks, 1)
    _measure(tiles.first, tables.first, own, first_peaks, light, drawn[0])


@allocating
def _trim(given: Any, part: int) -> None:
    tiles, batch, per_photon, seed, out, width, taken, token = given
    units = tiles.units
    model = units.values
    n = tiles.first.n
    lanes = lanes_of(model)
    pairs = n * (n + 1) // 2
    whole = whole_chunk(tiles.first, units)
    tables = new_tile_tables(tiles)
    own = _new_work(tiles.first, model)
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
        scales = per_photon, 1 / (batch.x_scale * batch.delta_scale), gain
        _measure_tiles(tiles, tables, own, (summed, peaks), scales, drawn)
        for kind in range(3):
            to_rows(drawn[kind], 0, group, 0, out[kind].length, out[kind])
        start = width * fetch_and_increment(taken, 0)


@kernel
def trim(
    tiles: TileStack,
    batch: TileBatch,
    per_photon: float,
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
        seed: Of the noise. A negative one gives the mean.
        width: The tiles in a group. Fewer than the lanes let threads share a layer with few tiles.
    """
    given = tiles, batch, per_photon, seed, out, width, np.zeros(1, np.int64), token
    parallel_for(slot, _trim, given, parts, token)
