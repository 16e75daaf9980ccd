"""The same pass through many small chips, one after another."""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, store
from ...simd.buffers import LINE, aligned, clear
from ...simd.jit import kernel, routine
from ...simd.trig import phasor
from ...simd.vector import imag, real
from ...simd.views import window
from . import single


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


@kernel
def run(chips: Chips, light: Light, start: int, stop: int, transposed: bool) -> None:
    """For chips `start` to `stop − 1`. If asked, a square `y` is `transposed`."""
    n, n_mzi, cell, dense, elements, offsets, phases, errors, gains = chips
    (x, y, delta, gradient, gamma), scratch = light, single.scratch_size(n)
    size, (_, samples, width) = single.room_size(n, len(elements), dense), y.shape
    memory = aligned(scratch + size, np.float64, LINE, 0)
    room = window(memory, (scratch, size))
    clear(room)
    splitters = np.empty((2 * errors.shape[2], (n_mzi + LANES) * (errors.size > 0)))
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
        fields, out = window(x, (chip % len(x) * y[0].size, samples, width)), y[chip]
        if delta.size:
            adjoint = window(delta, (chip * out.size, samples, width))
            single.backward(mesh, fields, out, adjoint, gamma[chip])
            single.end(mesh, gradient[chip])
            continue
        single.forward(mesh, fields, out)
        if transposed:
            single.swap_axes(out, out)
    memory[0] = 0  # the windows do not keep it alive
