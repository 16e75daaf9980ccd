"""Work arrays inside kernels."""

from typing import Any

import numpy as np

from _fastmesh import Array
from .access import lanes_of, store, zeros_of
from .jit import allocating, inline
from .vector import real

LINE = 64
"""Bytes in a cache line. A store that straddles two takes twice as long."""


@allocating
def aligned(size: int, dtype: Any, period: int, shift: int) -> Array:
    """An empty array of `size` floats, whose address is `shift` bytes past a multiple of `period`
    bytes.
    """
    raw = np.empty(size + period // 4, dtype)
    start = (shift - np.int64(raw.ctypes.data)) % period // raw.itemsize
    return raw[start : start + size]


@inline
def clear(array: Array) -> None:
    """Fill a contiguous real array with zeros."""
    for at in range(0, array.size, lanes_of(array)):
        store(array, at, array.size - at, real(zeros_of(array)))
