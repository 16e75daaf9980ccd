"""The same pass through many small chips, one after another."""

import math

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, store, window
from ...simd.jit import kernel, routine
from ...simd.trig import phasor
from ...simd.vector import imag, real
from . import single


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
def run(
    mesh: single.Blocks,
    start: int,
    stop: int,
    phases: Array,
    errors: Array,
    gains: Array,
    x: Array,
    y: Array,
    delta: Array,
    gradient: Array,
    gamma: Array,
    transposed: bool,
) -> None:
    """For chips `start` to `stop − 1`, set `y`, or if `delta` is not empty, pull it back from `y`.

    Every array has a leading axis of chips, which has length 1 if they share it. If asked,
    a square `y` is `transposed`.
    """
    for chip in range(start, stop):
        if errors.size and (chip == start or len(errors) > 1):
            fill_splitters(errors[min(chip, len(errors) - 1)], mesh.splitters)
        own = window(gains, (min(chip, len(gains) - 1) * gains[0].size, gains.shape[1], 2))
        one = single.Blocks(
            mesh.n,
            mesh.n_mzi,
            mesh.cell,
            mesh.dense,
            mesh.elements,
            mesh.splitters,
            own,
            mesh.offsets,
            mesh.room,
            mesh.scratch,
        )
        single.begin(
            one,
            window(phases, (min(chip, len(phases) - 1) * phases.shape[1], phases.shape[1])),
            delta.size > 0,
        )
        fields, out = (
            window(x, (min(chip, len(x) - 1) * y[0].size, y.shape[1], y.shape[2])),
            y[chip],
        )
        if delta.size:
            single.backward(
                one,
                fields,
                out,
                window(delta, (chip * out.size, len(out), out.shape[1])),
                gamma[chip],
            )
            single.end(one, gradient[chip])
            continue
        single.forward(one, fields, out)
        if transposed:
            single.swap_axes(out, out)
