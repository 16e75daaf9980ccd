"""Entry points through which Python reaches the routines that compiled code shares."""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.spinning import add_partial_sums, parallel_for, share_of
from ...parallel.tokens import is_cancelled
from ...simd.access import LANES, lanes_of, load, store, store_split
from ...simd.buffers import LINE, aligned
from ...simd.jit import allocating, inline, kernel
from ...simd.trig import phasor
from ...simd.views import window
from ..blocks import ensemble
from ..network import activations, losses, steps
from ..products import narrow, wide

GRANULE = 12
"""The samples of a product are shared out in multiples of this, which fill groups of three, four or
six rows.
"""

_RUN = 252
"""The samples that go through all products of a call before the next are read. It is a whole number
of granules.
"""


@kernel
def activate(
    kind: int, settings: activations.ActivationSettings, z: Array, y: Array, kept: Array
) -> None:
    activations.activate(kind, settings, z, y, kept)


@kernel
def pull_back(
    kind: int, settings: activations.ActivationSettings, z: Array, kept: Array, adjoint: Array
) -> float:
    return activations.pull_back(kind, settings, z, kept, adjoint)


@kernel
def score(
    kind: int,
    settings: losses.LossSettings,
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
    """For each chip, the table of `cell.splitter`, from errors of shape (chips, MZIs, couplers)."""
    for chip in range(len(errors)):
        ensemble.fill_splitters(errors[chip], tables[chip])


@kernel
def fill_phasors(phases: Array, phasors: Array) -> None:
    """Fill the array that `Circuit.phasors` holds."""
    for at in range(0, phases.size, LANES):
        store_split(
            phasors, at, phasors.shape[1], LANES, phasor(load(phases, at, phases.size - at))
        )


@inline
def _multiply(
    a: Array, b: Array, transpose_a: bool, add: bool, out: Array, scratch: Array, token: Array
) -> None:
    if wide.pays(out):
        wide.multiply(a, b, transpose_a, add, out, scratch, token)
    else:
        narrow.multiply(a, b, transpose_a, add, out, scratch)


@allocating
def _multiply_share(given: Any, part: int) -> None:
    """One thread's part of `multiply`. Its samples go in runs, so that each is read from memory
    only once.
    """
    fields, matrix, out, partners, sums, copy, partial_sums, token = given
    width = fields.shape[1]
    start, stop = share_of(len(fields), GRANULE, part, len(partial_sums) + 1)
    size = wide.SCRATCH_SIZE if wide.pays(fields) else narrow.PANEL_BYTES // fields.itemsize
    scratch = aligned(size, fields.dtype, LINE, 0)
    total = window(sums, (0, len(sums), width))
    if part:
        total = window(partial_sums, ((part - 1) * sums.size, len(sums), width))
    for first in range(start, stop, _RUN):
        if is_cancelled(token):
            return
        place = first * width, min(_RUN, stop - first), width
        run = window(fields, place)
        end = (first + place[1]) * width
        if copy.size:
            for at in range(place[0], end, lanes_of(copy)):
                store(copy, at, end - at, load(fields, at, end - at))
        if out.size:
            right = window(matrix, (0, width >> 1, width))
            _multiply(run, right, False, False, window(out, place), scratch, token)
        if sums.size:
            _multiply(window(partners, place), run, True, first > start, total, scratch, token)


@kernel
def multiply(
    fields: Array,
    matrix: Array,
    out: Array,
    partners: Array,
    sums: Array,
    copy: Array,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """The complex `out = fields @ matrix` and `sums = partners.T @ fields`, and `copy = fields`.

    A result whose array is empty is left out. The last three arguments are those of `parallel_for`,
    and each of the `parts` must get at least a granule of samples.
    """
    partial_sums = np.empty((parts - 1, sums.size), sums.dtype)
    given = fields, matrix, out, partners, sums, copy, partial_sums, token
    parallel_for(slot, _multiply_share, given, parts, token)
    add_partial_sums(partial_sums, window(sums, (0, sums.size)), token)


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
    """Whether every value is within ±`limit`. NaN is not."""
    outside = 0
    for i in range(values.size):
        outside += not abs(values[i]) <= limit
    return outside == 0
