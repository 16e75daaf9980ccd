"""Products of a batch of fields with a matrix, on our own threads."""

import numpy as np

from _fastmesh import Array
from ..kernels.entries import from_python
from . import threads

_SAMPLES = 8  # of a share, at least
_ENTRIES_PER_MZI = 2.2  # in time


def as_parts(fields: Array) -> Array:
    """Contiguous complex fields, seen as real and imaginary parts in turn."""
    return fields.view(np.float64 if fields.dtype == np.complex128 else np.float32)


def products(
    fields: Array, matrix: Array | None, partners: Array | None = None, copy: Array | None = None
) -> tuple[Array, Array]:
    """`fields @ matrix` and `partners.T @ fields`, each if asked for. `copy` gets `fields`."""
    (samples, n), parts = fields.shape, as_parts(fields)
    nothing = np.empty((0, 0), parts.dtype)
    out = nothing if matrix is None else np.empty_like(parts)
    wanted = (matrix is not None) + (partners is not None)
    shares = threads.shares(
        samples, _SAMPLES, int(wanted * samples * n * n / _ENTRIES_PER_MZI), samples
    )
    right, left, kept = (nothing if a is None else as_parts(a) for a in (matrix, partners, copy))

    def task(part: int) -> Array:
        share = shares[part]
        sums = nothing if partners is None else np.empty((n, 2 * n), parts.dtype)
        from_python.multiply(parts[share], right, out[share], left[share], sums, kept[share])
        return sums

    sums = threads.total(threads.run(task, len(shares)))
    return out.view(fields.dtype), sums.view(fields.dtype)
