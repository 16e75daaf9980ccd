"""Entry points through which Python reaches the routines that compiled code shares."""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.crew import add_rows, share_of, share_out
from ...parallel.tokens import is_cancelled
from ...simd.access import LANES, lanes_of, load, store, store_split
from ...simd.buffers import LINE, aligned
from ...simd.jit import allocating, inline, kernel
from ...simd.trig import phasor
from ...simd.views import window
from ..blocks import ensemble
from ..network import activations, losses, steps
from ..products import narrow, wide

GRANULE, _RUN = 12, 252  # whole blocks of three, four or six rows


@kernel
def activate(kind: int, settings: activations.Settings, z: Array, y: Array, kept: Array) -> None:
    activations.activate(kind, settings, z, y, kept)


@kernel
def pull_back(
    kind: int, settings: activations.Settings, z: Array, kept: Array, adjoint: Array
) -> float:
    return activations.pull_back(kind, settings, z, kept, adjoint)


@kernel
def score(
    kind: int,
    settings: losses.Settings,
    output: Array,
    targets: Array,
    adjoint: Array,
    scratch: Array,
) -> float:
    return losses.score(kind, settings, 1 / len(output), output, targets, adjoint, scratch)


@kernel
def update(
    settings: tuple[float, float, float], rate: float, step: int, gradient: Array, state: Array
) -> bool:
    return steps.update(settings, rate, step, gradient, state)


@kernel
def fill_splitters(errors: Array, tables: Array) -> None:
    for chip in range(len(errors)):
        ensemble.fill_splitters(errors[chip], tables[chip])


@kernel
def fill_turns(phases: Array, turns: Array) -> None:
    for at in range(0, phases.size, LANES):
        store_split(turns, at, turns.shape[1], LANES, phasor(load(phases, at, phases.size - at)))


@inline
def _multiply(
    a: Array, b: Array, outer: bool, add: bool, out: Array, room: Array, token: Array
) -> None:
    if wide.pays(out):
        wide.multiply(a, b, outer, add, out, room, token)
    else:
        narrow.multiply(a, b, outer, add, out, room)


@allocating
def _multiply_share(given: Any, part: int) -> None:
    """The samples go in runs, so that each is read from memory only once."""
    fields, matrix, out, partners, sums, copy, others, token = given
    width, (start, stop) = fields.shape[1], share_of(len(fields), GRANULE, part, len(others) + 1)
    size = wide.ROOM if wide.pays(fields) else narrow.PANEL_BYTES // fields.itemsize
    room = aligned(size, fields.dtype, LINE, 0)
    total = window(sums, (0, len(sums), width))
    if part:
        total = window(others, ((part - 1) * sums.size, len(sums), width))
    for first in range(start, stop, _RUN):
        if is_cancelled(token):
            return
        place = first * width, min(_RUN, stop - first), width
        run, end = window(fields, place), (first + place[1]) * width
        if copy.size:
            for at in range(place[0], end, lanes_of(copy)):
                store(copy, at, end - at, load(fields, at, end - at))
        if out.size:
            right = window(matrix, (0, width >> 1, width))
            _multiply(run, right, False, False, window(out, place), room, token)
        if sums.size:
            _multiply(window(partners, place), run, True, first > start, total, room, token)


@kernel
def multiply(
    fields: Array,
    matrix: Array,
    out: Array,
    partners: Array,
    sums: Array,
    copy: Array,
    board: Array,
    parts: int,
    token: Array,
) -> None:
    """The complex `out = fields @ matrix` and `sums = partners.T @ fields`, and `copy = fields`.

    What is empty is left out. Each of the crew's `parts` must have a granule of samples.
    """
    others = np.empty((parts - 1, sums.size), sums.dtype)
    given = fields, matrix, out, partners, sums, copy, others, token
    share_out(board, _multiply_share, given, parts, token)
    add_rows(others, window(sums, (0, sums.size)), token)


@kernel
def copy_within(source: Array, limit: float, target: Array) -> bool:
    """Copy, and tell whether every value is within ±`limit`. NaN is not."""
    outside = 0
    for i in range(source.size):
        target[i] = source[i]
        outside += not abs(source[i]) <= limit
    return outside == 0


@kernel
def is_within(values: Array, limit: float) -> bool:
    outside = 0
    for i in range(values.size):
        outside += not abs(values[i]) <= limit
    return outside == 0
