"""Entry points through which Python reaches the routines that compiled code shares."""

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, lanes_of, load, store, store_split
from ...simd.jit import inline, kernel
from ...simd.trig import phasor
from ...simd.views import window
from .. import product
from ..blocks import ensemble
from ..network import activations, losses, steps

_RUN = 264  # whole blocks of three rows or of four
_FAR = 1024  # bytes in a row, beyond which the entries of a column evict each other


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
def _turn(fields: Array, out: Array) -> None:
    """The complex transpose, a cache line of samples at a time."""
    for first in range(0, len(fields), 4):
        for port in range(np.uint64(len(out))):
            for row in range(np.uint64(first), np.uint64(min(first + 4, len(fields)))):
                for part in range(np.uint64(2)):
                    out[port, row + row + part] = fields[row, port + port + part]


@kernel
def multiply(
    fields: Array, matrix: Array, out: Array, partners: Array, sums: Array, copy: Array
) -> None:
    """The complex `out = fields @ matrix` and `sums = partners.T @ fields`, and `copy = fields`.

    What is empty is left out. The samples go in runs, so that each is read from memory only once.
    """
    width, run = fields.shape[1], max(_RUN, _RUN * fields.shape[1] // 512)
    raw = np.empty((product.PANEL_BYTES + 64) // fields.itemsize, fields.dtype)
    start = (64 - np.int64(raw.ctypes.data) % 64) // fields.itemsize
    panel = window(raw, (start, 0))
    turned = np.empty(run * width * (sums.size > 0 and width * raw.itemsize > _FAR), raw.dtype)
    for first in range(0, len(fields), run):
        place = first * width, min(run, len(fields) - first), width
        part = window(fields, place)
        if copy.size:
            for at in range(place[0], place[0] + part.size, lanes_of(copy)):
                store(copy, at, copy.size - at, load(fields, at, copy.size - at))
        if out.size:
            right = window(matrix, (0, width >> 1, width))
            product.multiply(part, right, False, False, window(out, place), panel)
        if sums.size:
            left, total = window(partners, place), window(sums, (0, len(sums), width))
            if turned.size:
                left = window(turned, (0, len(sums), 2 * len(part)))
                _turn(window(partners, place), left)
            product.multiply(left, part, not turned.size, first > 0, total, panel)
    raw[0] = turned.size  # the windows do not keep these alive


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
