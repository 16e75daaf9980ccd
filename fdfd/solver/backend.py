"""What `Solver` asks of a factorization library."""

from typing import Any, Protocol

import numpy as np

from _fastmesh import Array


class SolverError(np.linalg.LinAlgError):
    """The system is singular, or too ill-conditioned to be solved accurately."""


class Backend(Protocol):
    """Matrices are complex CSR, with sorted indices and every diagonal entry stored."""

    name: str

    def analyze(self, matrix: Any) -> None:
        """Prepare for matrices with this pattern."""

    def factorize(self, matrix: Any) -> bool:
        """Factorize, and tell whether the pivots leave it in doubt that the matrix is regular."""

    def solve(self, rows: Array, transpose: bool) -> Array:
        """Solve for each row of a C-contiguous complex array."""

    def release(self) -> None:
        """Free the analysis and the factors."""


def rows_of(matrix: Any) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
