"""Small meshes as a handler for XLA's foreign function interface, with no Python on the way.

The structures are those of `xla/ffi/api/c_api.h`, read as 8-byte words. `interop/_ffi.py` reads
the same ones from Python. The call's one attribute is a string of bytes that holds the mesh:
`HEADER` integers, its splitter errors, gains, offsets and elements, and the message for bad phases.
"""

import numpy as np

from ..simd.access import LANES
from ..simd.jit import allocating, inline
from ..simd.pointers import call_address, words_at
from . import blocks, ensemble
from .cell import Array

HEADER = 12
"""n, the MZIs, the cell, its couplers, dense and the chips; the rows of the four tables; the
sizes of the room and the scratch."""

_EXTENSION, _API, _STAGE, _ARGUMENTS, _RESULTS, _ATTRIBUTES = 1, 2, 4, 9, 14, 20  # in a frame
_RESULT_COUNT, _EXECUTE, _METADATA, _CREATE_ERROR, _INVALID = 12, 3, 1, 6, 3
_TYPE, _DATA, _RANK, _SHAPE = 2, 3, 4, 5  # in a buffer
_F32, _C64, _C128, _LOW = 11, 15, 18, 2**32 - 1


@inline
def _word(address: int, index: int) -> int:
    return words_at(address, index + 1, np.int64)[index]


@inline
def _is_single(buffer: int) -> bool:
    return _word(buffer, _TYPE) & _LOW == _F32 or _word(buffer, _TYPE) & _LOW == _C64


@inline
def _reals(buffer: int) -> int:
    count = 2 if _word(buffer, _TYPE) & _LOW == _C64 or _word(buffer, _TYPE) & _LOW == _C128 else 1
    for axis in range(_word(buffer, _RANK)):
        count *= _word(_word(buffer, _SHAPE), axis)
    return count


@inline
def _side(buffer: int, from_last: int) -> int:
    return _word(_word(buffer, _SHAPE), _word(buffer, _RANK) - from_last)


@allocating
def _doubles(buffer: int) -> Array:
    """The buffer itself, or a copy of one in single precision."""
    data, count = _word(buffer, _DATA), _reals(buffer)
    if not _is_single(buffer):
        return words_at(data, count, np.float64)
    copy, singles = np.empty(count), words_at(data, count, np.float32)
    for index in range(count):
        copy[index] = singles[index]
    return copy


@inline
def _deliver(values: Array, buffer: int) -> None:
    if _is_single(buffer):
        singles = words_at(_word(buffer, _DATA), len(values), np.float32)
        for index in range(len(values)):
            singles[index] = values[index]


def handle(frame: int) -> int:
    """`y` from phases and `x`, or the gradient and `Wᵀδ` from phases, `x`, `y` and `δ`."""
    extension = _word(frame, _EXTENSION)
    if extension and _word(extension, 1) & _LOW == _METADATA:
        metadata = words_at(_word(extension, 3), 5, np.int64)
        metadata[3], metadata[4] = 1 << 32, 0  # version 0.1, and no traits
        return 0
    if _word(frame, _STAGE) & _LOW != _EXECUTE:
        return 0
    start = _word(_word(_word(frame, _ATTRIBUTES), 0), 0)
    header = words_at(start, HEADER, np.int64)
    n, n_mzi, cell, couplers, dense, chips, flawed, lossy, shifted, count, room_size, scratch = (
        header
    )
    errors = words_at(start + 8 * HEADER, flawed * couplers, np.float64)
    start += 8 * (HEADER + errors.size)
    gains = words_at(start, 2 * lossy, np.float64)
    offsets = words_at(start + 16 * lossy, shifted, np.float64)
    start += 16 * lossy + 8 * shifted
    elements = words_at(start, 4 * count, np.int32)

    arguments, results = _word(frame, _ARGUMENTS), _word(frame, _RESULTS)
    phases, x = _doubles(_word(arguments, 0)), _doubles(_word(arguments, 1))
    for phase in phases:
        if phase - phase != 0:
            error = np.zeros(4, np.int64)
            error[0], error[2], error[3] = 28, start + 16 * count, _INVALID
            return call_address(_word(_word(frame, _API), _CREATE_ERROR), error)

    size, samples = _side(_word(arguments, 0), 1), _side(_word(arguments, 1), 2)
    first, pulling = _doubles(_word(results, 0)), _word(frame, _RESULT_COUNT) == 2
    y, delta, gradient, gamma = first, first[:0], first[:0], first[:0]
    if pulling:
        y, delta = _doubles(_word(arguments, 2)), _doubles(_word(arguments, 3))
        gradient, gamma = first, _doubles(_word(results, 1))
    room = np.zeros(room_size + scratch + LANES)
    skip = -np.int64(room.ctypes.data) // 8 % LANES
    mesh = blocks.Blocks(
        n,
        n_mzi,
        cell,
        dense > 0,
        elements.reshape(count, 4),
        np.empty((2 * couplers, (n_mzi + LANES) * (flawed > 0))),
        np.empty((0, 2)),
        offsets,
        room[skip + scratch :],
        room[skip : skip + scratch],
    )
    ensemble.run(
        mesh,
        0,
        chips,
        phases.reshape(-1, size),
        errors.reshape(1, flawed, couplers),
        gains.reshape(1, lossy, 2),
        x.reshape(-1, samples, 2 * n),
        y.reshape(-1, samples, 2 * n),
        delta.reshape(-1, samples, 2 * n),
        gradient.reshape(-1, size),
        gamma.reshape(-1, samples, 2 * n),
        False,
    )
    _deliver(first, _word(results, 0))
    if pulling:
        _deliver(gamma, _word(results, 1))
    return 0
