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
from .. import cell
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


_CHECKED_PRODUCTS = 2**20
"""The multiply-adds between two checks of the cancellation token."""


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
        cell.fill_splitters(errors[chip], tables[chip])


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
    if scratch.size == wide.SCRATCH_SIZE:
        wide.multiply(a, b, transpose_a, add, out, scratch, token)
    else:
        narrow.multiply(a, b, transpose_a, add, out, scratch)


@allocating
def _multiply_share(given: Any, part: int) -> None:
    """One thread's part of `multiply`.

    It takes some rows of one share's sums, and some of that share's samples for the rest. The
    samples go in runs, so that each is read from memory only once.
    """
    fields, matrix, out, partners, sums, copy, partial_sums, cuts, token = given
    shares, row_blocks, is_wide = cuts
    width = fields.shape[1]
    share = part // row_blocks
    start, stop = share_of(len(fields), GRANULE, share, shares)
    own_start, own_stop = share_of(len(fields), GRANULE, part, shares * row_blocks)
    top, bottom = share_of(len(sums), GRANULE, part % row_blocks, row_blocks)
    total = window(sums, (top * width, bottom - top, width))
    if share:
        total = window(partial_sums, ((share - 1) * sums.size + top * width, bottom - top, width))
    size = wide.SCRATCH_SIZE if is_wide else narrow.PANEL_BYTES // fields.itemsize
    scratch = aligned(size, fields.dtype, LINE, 0)
    for first in range(start, stop, _RUN):
        if is_cancelled(token):
            return
        last = min(first + _RUN, stop)
        low, high = max(first, own_start), min(last, own_stop)
        if copy.size:
            for at in range(low * width, high * width, lanes_of(copy)):
                store(copy, at, high * width - at, load(fields, at, high * width - at))
        if out.size and low < high:
            place = low * width, high - low, width
            right = window(matrix, (0, width >> 1, width))
            _multiply(
                window(fields, place), right, False, False, window(out, place), scratch, token
            )
        if total.size:
            run = window(fields, (first * width, last - first, width))
            left = window(partners, (first * width + 2 * top, last - first, width))
            _multiply(left, run, True, first > start, total, scratch, token)


@kernel
def multiply(
    fields: Array,
    matrix: Array,
    out: Array,
    partners: Array,
    sums: Array,
    copy: Array,
    shares: int,
    row_blocks: int,
    is_wide: bool,
    slot: Array,
    token: Array,
) -> None:
    """The complex `out = fields @ matrix` and `sums = partners.T @ fields`, and `copy = fields`.

    A result whose array is empty is left out.

    Args:
        shares: Of the samples. Each has at least a granule, and sums of its own.
        row_blocks: The number of threads that divide the rows of each share's sums.
        is_wide: Whether to use `wide.py`.
    """
    cuts = shares, row_blocks, is_wide
    partial_sums = np.empty((shares - 1, sums.size), sums.dtype)
    given = fields, matrix, out, partners, sums, copy, partial_sums, cuts, token
    parallel_for(slot, _multiply_share, given, shares * row_blocks, token)
    add_partial_sums(partial_sums, window(sums, (0, sums.size)), token)


@kernel
def multiply_each(
    a: Array, b: Array, transpose_a: bool, out: Array, start: int, token: Array
) -> None:
    """The complex `out[k] = a[start + k] @ b[start + k]`, or with `transpose_a` that of `a`'s
    transpose.

    All three are stacks of matrices, and a factor of which there is only one is shared.
    """
    scratch = aligned(narrow.PANEL_BYTES // a.itemsize, a.dtype, LINE, 0)
    checked = 1 + _CHECKED_PRODUCTS // (a[0].size * b.shape[2])
    for k in range(len(out)):
        if k % checked == 0 and is_cancelled(token):
            return
        left = window(a, ((start + k) % len(a) * a[0].size, a.shape[1], a.shape[2]))
        right = window(b, ((start + k) % len(b) * b[0].size, b.shape[1], b.shape[2]))
        narrow.multiply(left, right, transpose_a, False, out[k], scratch)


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
