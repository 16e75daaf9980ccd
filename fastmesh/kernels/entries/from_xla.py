"""Small meshes inside a program of JAX, with no Python on the way.

This is the work of a handler (see `_fastmesh/xla/handler.py`). The call's attribute holds the mesh:
a `HEADER`, its splitter errors, attenuation, offsets and blocks, and the message for bad phases.
Nothing in it depends on the CPU, since a compiled program may have come from another.
"""

from typing import Any

import numpy as np

from _fastmesh import Array
from _fastmesh.xla.abi import ATTRIBUTE, BUFFERS, MESSAGE
from ...simd.access import LANES
from ...simd.buffers import LINE, aligned, clear
from ...simd.jit import allocating, inline
from ...simd.views import window, words_at
from ..blocks import single
from ..cell import fill_splitters

HEADER = np.dtype(
    [
        *((name, np.int64) for name in ("n", "n_mzi", "cell", "couplers", "dense", "chips")),
        *((name, np.int64) for name in ("samples", "phases", "with_gradient")),
        # The rows of each table.
        *((name, np.int64) for name in ("errors", "attenuation", "offsets", "blocks")),
        ("reals", np.int64, 6),  # in each argument and result
        ("single", np.int64, 6),  # whether those are float32
    ]
)
_HEADER_BYTES = HEADER.itemsize
_PHASES, _X, _Y, _DELTA, _GRADIENT, _GAMMA = range(6)  # a forward pass has only the first three


@inline
def _end(array: Array) -> int:
    """The address just after an array, where the attribute's next table begins."""
    return int(np.int64(array.ctypes.data)) + array.nbytes


@allocating
def _doubles(call: Array, header: Any, which: int) -> Array:
    """The buffer itself, or a copy of one in single precision."""
    data = call[BUFFERS + which]
    count = header.reals[which]
    if not header.single[which]:
        return words_at(data, count, np.float64)
    copy = np.empty(count)
    singles = words_at(data, count, np.float32)
    for index in range(count):
        copy[index] = singles[index]
    return copy


@inline
def _deliver(call: Array, header: Any, which: int, values: Array) -> None:
    """Round a result into its buffer, if `_doubles` gave a copy and not the buffer itself."""
    if header.single[which]:
        singles = words_at(call[BUFFERS + which], len(values), np.float32)
        for index in range(len(values)):
            singles[index] = values[index]


@inline
def _run(
    mesh: single.BlockMesh, header: Any, phases: Array, fields: tuple[Array, ...], gradient: Array
) -> None:
    """Do the pass for each chip. They may share their `phases`, or the first of their `fields`."""
    x, y, delta, gamma = fields
    shape = header.samples, 2 * mesh.n
    size = shape[0] * shape[1]
    for chip in range(header.chips):
        own = window(phases, (chip * header.phases % phases.size, header.phases))
        single.begin(mesh, own, header.with_gradient > 0)
        inputs = window(x, (chip * size % x.size, *shape))
        place = chip * size, shape[0], shape[1]
        if header.with_gradient:
            single.backward(
                mesh, inputs, window(y, place), window(delta, place), window(gamma, place)
            )
            single.end(mesh, window(gradient, (chip * header.phases, header.phases)))
        else:
            single.forward(mesh, inputs, window(y, place))


def work(address: int) -> int:
    """`y` from phases and `x`, or the gradient and `Wᵀδ` from phases, `x`, `y` and `δ`."""
    call = words_at(address, BUFFERS + _GAMMA + 1, np.int64)
    header = words_at(call[ATTRIBUTE], 1, HEADER)[0]
    errors = words_at(call[ATTRIBUTE] + _HEADER_BYTES, header.errors * header.couplers, np.float64)
    attenuation = words_at(_end(errors), 2 * header.attenuation, np.float64)
    offsets = words_at(_end(attenuation), header.offsets, np.float64)
    blocks = words_at(_end(offsets), 4 * header.blocks, np.int32)

    phases = _doubles(call, header, _PHASES)
    x = _doubles(call, header, _X)
    y = _doubles(call, header, _Y)
    n = header.n
    for phase in phases:
        if phase - phase != 0:
            call[MESSAGE] = _end(blocks)
            return 0
    delta = y[:0]
    gradient = y[:0]
    gamma = y[:0]
    if header.with_gradient:
        delta = _doubles(call, header, _DELTA)
        gradient = _doubles(call, header, _GRADIENT)
        gamma = _doubles(call, header, _GAMMA)
    row = header.n_mzi + LANES if header.errors else 0
    splitters = np.empty((2 * header.couplers, row))
    if row:
        fill_splitters(window(errors, (0, header.errors, header.couplers)), splitters)
    storage = aligned(single.storage_size(n, header.blocks, header.dense > 0), np.float64, LINE, 0)
    clear(storage)
    mesh = single.BlockMesh(
        n,
        header.n_mzi,
        header.cell,
        header.dense > 0,
        window(blocks, (0, header.blocks, 4)),
        splitters,
        window(attenuation, (0, header.attenuation, 2)),
        offsets,
        storage,
        aligned(single.scratch_size(n), np.float64, LINE, 0),
    )
    _run(mesh, header, phases, (x, y, delta, gamma), gradient)
    if header.with_gradient:
        _deliver(call, header, _GRADIENT, gradient)
        _deliver(call, header, _GAMMA, gamma)
    else:
        _deliver(call, header, _Y, y)
    call[MESSAGE] = 0
    return 0
