"""Products of a batch of fields with a matrix, on our own threads."""

import functools
from typing import Any

import numpy as np

from _fastmesh import Array
from ..kernels.entries import from_python
from ..parallel import cancellation, threads
from ..parallel.tokens import TOKEN_WORDS
from . import planning

_COPY_WORK = 30
"""The work of copying one entry that misses the cache. It only sets how often Ctrl-C is looked for.
"""

_NOTHING = {size: np.empty((0, 0), f"f{size}") for size in (4, 8)}
_kept_identity = functools.lru_cache(8)(np.eye)

_UNUSED = np.zeros(TOKEN_WORDS, np.int64)
"""The task slot and the token of a kernel that is too short to be shared or cancelled."""


def as_parts(fields: Array) -> Array:
    """Contiguous complex fields, seen as real and imaginary parts in turn."""
    return fields.view(np.float64 if fields.itemsize == 16 else np.float32)


def unit_vectors(n: int, dtype: np.dtype[Any]) -> Array:
    """The identity, which must not be changed. To make a small one costs as much as to sweep it."""
    return _kept_identity(n, n, 0, dtype) if n <= 64 else np.eye(n, dtype=dtype)


def transposed_copy(matrix: Array) -> Array:
    """In pieces, since NumPy takes over a second for thousands of ports."""
    out = np.empty_like(matrix)
    for rows in cancellation.pieces(0, len(matrix), _COPY_WORK * len(matrix)):
        out[rows] = matrix[:, rows].T
    return out


def products(
    fields: Array, matrix: Array | None, partners: Array | None = None, copy: Array | None = None
) -> tuple[Array, Array]:
    """`fields @ matrix` and `partners.T @ fields`, in one pass over the fields. One that is not
    asked for is empty.

    Args:
        fields: (samples, n), complex and C-contiguous, as are the others.
        matrix: (n, n), or None.
        partners: (samples, n), or None.
        copy: Unless it is None, it receives `fields`, while they are in the cache.
    """
    samples, n = fields.shape
    parts = as_parts(fields)
    out = right = left = sums = kept = _NOTHING[parts.itemsize]
    if matrix is not None:
        out = np.empty_like(parts)
        right = as_parts(matrix)
    if partners is not None:
        left = as_parts(partners)
        sums = np.empty((n, 2 * n), parts.dtype)
    if copy is not None:
        kept = as_parts(copy)
    # The sums are cut alike with or without a matrix, which gives `gradient` a pullback's bits.
    plan = planning.plan_products(n, samples, fields.itemsize, partners is not None)
    shares, row_blocks, is_wide, work = plan
    given = parts, right, out, left, sums, kept, shares, row_blocks, is_wide
    if plan is planning.SMALL_PRODUCTS:
        from_python.multiply(*given, _UNUSED, _UNUSED)
    else:
        cancellation.call(from_python.multiply, *given, threads.wake(shares * row_blocks, work))
    return out.view(fields.dtype), sums.view(fields.dtype)
