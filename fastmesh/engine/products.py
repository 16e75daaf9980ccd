"""Products of a batch of fields with a matrix, on our own threads."""

import numpy as np

from _fastmesh import Array
from ..kernels.entries import from_python
from ..simd.access import LANES
from . import threads

_SAMPLES = 8  # of a share, at least
_ENTRIES_PER_WORK = 0.28 * LANES  # in the units of `threads.shares`
_NOTHING = {size: np.empty((0, 0), f"f{size}") for size in (4, 8)}


def as_parts(fields: Array) -> Array:
    """Contiguous complex fields, seen as real and imaginary parts in turn."""
    return fields.view(np.float64 if fields.itemsize == 16 else np.float32)


def products(
    fields: Array, matrix: Array | None, partners: Array | None = None, copy: Array | None = None
) -> tuple[Array, Array]:
    """`fields @ matrix` and `partners.T @ fields`, each if asked for. `copy` gets `fields`."""
    (samples, n), parts = fields.shape, as_parts(fields)
    out = right = left = kept = nothing = _NOTHING[parts.itemsize]
    if matrix is not None:
        out, right = np.empty_like(parts), as_parts(matrix)
    if partners is not None:
        left = as_parts(partners)
    if copy is not None:
        kept = as_parts(copy)
    entries = ((matrix is not None) + (partners is not None)) * samples * n * (n + 4)
    shares = threads.shares(samples, _SAMPLES, int(entries / _ENTRIES_PER_WORK), samples)

    def task(part: int) -> Array:
        share = shares[part]
        sums = nothing if partners is None else np.empty((n, 2 * n), parts.dtype)
        from_python.multiply(parts[share], right, out[share], left[share], sums, kept[share])
        return sums

    sums = threads.total(threads.run(task, len(shares)))
    return out.view(fields.dtype), sums.view(fields.dtype)
