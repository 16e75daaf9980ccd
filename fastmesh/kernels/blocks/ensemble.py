"""The same pass through many small chips, one after another."""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import LANES, load, store
from ...simd.buffers import LINE, aligned, clear
from ...simd.jit import inline, kernel, routine
from ...simd.trig import phasor
from ...simd.vector import imag, real
from ...simd.views import onward, window
from . import single

_RUN = 1056  # samples at a time: whole blocks of a product's rows, and whole vectors
_CHECK_EVERY = 2**14


class Chips(NamedTuple):
    """The last three have a leading axis of chips, which has length 1 if they share it."""

    n: int
    n_mzi: int
    cell: int
    dense: bool
    elements: Array
    offsets: Array
    phases: Array
    errors: Array
    gains: Array


class Light(NamedTuple):
    """Each has a leading axis of chips, which they may share for `x`."""

    x: Array
    y: Array
    """A result, unless there is a `delta` to pull back from it."""
    delta: Array
    gradient: Array
    gamma: Array


@routine
def fill_splitters(errors: Array, table: Array) -> None:
    """The table that `cell.splitter` reads, from (MZIs, couplers) errors within `PHASE_LIMIT`."""
    row = table.shape[1]
    for coupler in range(errors.shape[1]):
        for mzi in range(row):
            error = errors[mzi, coupler] if mzi < len(errors) else 0.0
            table[np.uint64(2 * coupler), mzi] = math.pi / 4 + error
        for at in range(2 * coupler * row, (2 * coupler + 1) * row, LANES):
            count = (2 * coupler + 1) * row - at
            turn = phasor(load(table, at, count))
            store(table, at, count, real(turn))
            store(table, at + row, count, imag(turn))


@inline
def _run(
    chips: Chips,
    light: Light,
    start: int,
    stop: int,
    transposed: bool,
    memory: Array,
    splitters: Array,
    token: Array,
) -> None:
    n, n_mzi, cell, dense, elements, offsets, phases, errors, gains = chips
    (x, y, delta, gradient, gamma), scratch = light, single.scratch_size(n)
    _, samples, width = y.shape
    room = onward(memory, scratch)
    clear(room)
    unchecked = 0  # entries of fields and MZIs that were handled since the token was last asked
    for chip in range(start, stop):
        if errors.size and (chip == start or len(errors) > 1):
            fill_splitters(errors[chip % len(errors)], splitters)
        mesh = single.Blocks(
            n,
            n_mzi,
            cell,
            dense,
            window(elements, (0, len(elements), 4)),
            splitters,
            window(gains, (chip % len(gains) * gains[0].size, gains.shape[1], 2)),
            window(offsets, (0, offsets.size)),
            room,
            window(memory, (0, scratch)),
        )
        own = window(phases, (chip % len(phases) * phases.shape[1], phases.shape[1]))
        single.begin(mesh, own, delta.size > 0)
        for first in range(0, samples, _RUN):
            rows = min(_RUN, samples - first)
            unchecked += rows * width + n_mzi
            if unchecked > _CHECK_EVERY:
                unchecked = 0
                if is_cancelled(token):
                    return
            fields = window(x, ((chip % len(x) * samples + first) * width, rows, width))
            place = (chip * samples + first) * width, rows, width
            if delta.size:
                out, adjoint = window(y, place), window(delta, place)
                single.backward(mesh, fields, out, adjoint, window(gamma, place))
            else:
                single.forward(mesh, fields, window(y, place))
        if delta.size:
            single.end(mesh, gradient[chip])
        elif transposed:
            single.swap_axes(y[chip], y[chip])


@kernel
def run(chips: Chips, light: Light, start: int, stop: int, transposed: bool, token: Array) -> None:
    """For chips `start` to `stop − 1`. If asked, a square `y` is `transposed`.

    A helper does the work, so that the views of each chip count no references.
    """
    size = single.scratch_size(chips.n) + single.room_size(
        chips.n, len(chips.elements), chips.dense
    )
    memory = aligned(size, np.float64, LINE, 0)
    row = (chips.n_mzi + LANES) * (chips.errors.size > 0)
    splitters = np.empty((2 * chips.errors.shape[2], row))
    _run(chips, light, start, stop, transposed, memory, splitters, token)
