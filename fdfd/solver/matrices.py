"""Checking a sparse matrix, and putting it in the one form that the back ends take."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from _fastmesh import Array
from .backend import rows_of


def _in_order(matrix: Any) -> Any:
    """Sorted, with duplicates summed, whatever the matrix claims of itself.

    SciPy 1.13.0 marks some unsorted rows as sorted, and PARDISO then corrupts the heap.
    """
    fresh = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
    fresh.sum_duplicates()
    return fresh


def canonical(matrix: Any) -> Any:
    """A complex CSR copy with sorted indices, no duplicates and every diagonal entry stored."""
    if not sp.issparse(matrix):
        raise TypeError(f"matrix must be a SciPy sparse matrix, got {type(matrix).__name__}")
    size = matrix.shape[0]
    if matrix.shape != (size, size) or size == 0:
        raise ValueError(f"matrix must be square and not empty, got shape {matrix.shape}")
    matrix = matrix.astype(np.complex128)  # a copy
    try:
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # an index out of range would crash the solver
    except ValueError as error:
        raise ValueError(f"matrix is malformed: {error}") from None
    matrix = _in_order(sp.csr_array(matrix))
    rows = rows_of(matrix)
    if not np.isfinite(matrix.data).all():
        k = np.argmin(np.isfinite(matrix.data))
        entry = f"matrix[{rows[k]}, {matrix.indices[k]}] is {matrix.data[k]}"
        raise ValueError(f"matrix must be finite, but {entry}")
    if np.count_nonzero(rows == matrix.indices) < size:
        diagonal = np.arange(size)
        places = np.append(rows, diagonal), np.append(matrix.indices, diagonal)
        matrix = sp.csr_array((np.append(matrix.data, np.zeros(size)), places), matrix.shape)
        matrix = _in_order(matrix)
    return matrix


def same_pattern(first: Any, second: Any) -> bool:
    return all(np.array_equal(getattr(first, a), getattr(second, a)) for a in ("indptr", "indices"))


def refilled(matrix: Any, known: Any) -> Any:
    """As `canonical`, for finite entries in the pattern of a canonical matrix. Or else None."""
    if not (sp.issparse(matrix) and matrix.format == "csr" and matrix.shape == known.shape):
        return None
    if matrix.data.shape != known.data.shape or not same_pattern(matrix, known):
        return None
    data = np.array(matrix.data, np.complex128)
    is_finite = np.isfinite(data.view(float)).all()
    return sp.csr_array((data, known.indices, known.indptr), known.shape) if is_finite else None


def mirror_of(matrix: Any) -> Array | None:
    """For each entry, the place of its mirror image. None if the pattern is not symmetric."""
    places = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
    turned = sp.csr_array((places, matrix.indices, matrix.indptr), matrix.shape).T.tocsr()
    return np.asarray(turned.data) if same_pattern(turned, matrix) else None


def is_symmetric(matrix: Any, mirror: Array | None) -> bool:
    """Whether `A = Aᵀ` up to rounding."""
    if mirror is not None and np.array_equal(
        matrix.data.take(mirror).view(float), matrix.data.view(float)
    ):
        return True
    difference = matrix - matrix.T
    return difference.nnz == 0 or bool((abs(difference) > 1e-15 * abs(matrix)).nnz == 0)
