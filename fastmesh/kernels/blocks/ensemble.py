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

_RUN = 1056
"""The samples that are handled at a time. It is a whole number of vectors, and of a product's
blocks of rows.
"""

_CHECK_EVERY = 2**14
"""The entries of fields and MZIs between two checks of the cancellation token, which make some
microseconds.
"""


class Chips(NamedTuple):
    """Chips of one design. The first six fields are as in `single.BlockMesh`, and all chips share
    them.

    The last three have a leading axis of chips, whose length is 1 if the chips share them too.
    """

    n: int
    n_mzi: int
    cell: int
    dense: bool
    blocks: Array
    offsets: Array
    phases: Array
    """(chips, phases)."""
    errors: Array
    """(chips, MZIs, couplers): the splitter errors in radians. It is empty if there are none."""
    attenuation: Array
    """(chips, blocks, 2). It is empty without loss."""


class ChipFields(NamedTuple):
    """The arrays of one pass. Fields have the shape (chips, samples, 2n), and all chips may share
    `x`.

    If `delta` is empty, the pass goes forward and sets `y`. Otherwise it goes backward from `y`,
    and sets `gamma` and the `gradient`, whose shape is (chips, phases).
    """

    x: Array
    y: Array
    """A result, unless there is a `delta` to pull back from it."""
    delta: Array
    gradient: Array
    gamma: Array


@routine
def fill_splitters(errors: Array, table: Array) -> None:
    """Fill the table that `cell.splitter` reads, from (MZIs, couplers) errors within
    `PHASE_LIMIT`.
    """
    row = table.shape[1]
    for coupler in range(errors.shape[1]):
        for mzi in range(row):
            error = errors[mzi, coupler] if mzi < len(errors) else 0.0
            table[np.uint64(2 * coupler), mzi] = math.pi / 4 + error
        for at in range(2 * coupler * row, (2 * coupler + 1) * row, LANES):
            count = (2 * coupler + 1) * row - at
            phase_factor = phasor(load(table, at, count))
            store(table, at, count, real(phase_factor))
            store(table, at + row, count, imag(phase_factor))


@inline
def _run(
    chips: Chips,
    chip_fields: ChipFields,
    start: int,
    stop: int,
    transposed: bool,
    memory: Array,
    splitters: Array,
    token: Array,
) -> None:
    n, n_mzi, cell, dense, blocks, offsets, phases, errors, attenuation = chips
    x, y, delta, gradient, gamma = chip_fields
    scratch = single.scratch_size(n)
    _, samples, width = y.shape
    storage = onward(memory, scratch)
    clear(storage)
    unchecked = 0  # entries of fields and MZIs that were handled since the token was last asked
    for chip in range(start, stop):
        if errors.size and (chip == start or len(errors) > 1):
            fill_splitters(errors[chip % len(errors)], splitters)
        mesh = single.BlockMesh(
            n,
            n_mzi,
            cell,
            dense,
            window(blocks, (0, len(blocks), 4)),
            splitters,
            window(
                attenuation,
                (chip % len(attenuation) * attenuation[0].size, attenuation.shape[1], 2),
            ),
            window(offsets, (0, offsets.size)),
            storage,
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
                out = window(y, place)
                adjoint = window(delta, place)
                single.backward(mesh, fields, out, adjoint, window(gamma, place))
            else:
                single.forward(mesh, fields, window(y, place))
        if delta.size:
            single.end(mesh, gradient[chip])
        elif transposed:
            single.swap_axes(y[chip], y[chip])


@kernel
def run(
    chips: Chips, chip_fields: ChipFields, start: int, stop: int, transposed: bool, token: Array
) -> None:
    """Do the pass for chips `start` to `stop − 1`. If asked, each square `y` is `transposed`.

    A helper does the work, so that the views of each chip count no references.
    """
    size = single.scratch_size(chips.n) + single.storage_size(
        chips.n, len(chips.blocks), chips.dense
    )
    memory = aligned(size, np.float64, LINE, 0)
    row = (chips.n_mzi + LANES) * (chips.errors.size > 0)
    splitters = np.empty((2 * chips.errors.shape[2], row))
    _run(chips, chip_fields, start, stop, transposed, memory, splitters, token)
