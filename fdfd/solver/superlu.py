"""SciPy's SuperLU, which needs no MKL. It cannot keep an analysis, only our own ordering."""

from typing import Any

import numpy as np

from _fastmesh import Array
from .backend import SolverError


class SuperLU:
    name = "superlu"

    def __init__(self, ordering: Array | None) -> None:
        """Without an ordering, SuperLU picks its own and pivots fully, which is safest."""
        self._ordering = ordering
        self._factors: Any = None

    def analyze(self, matrix: Any) -> None:
        self.release()

    def factorize(self, matrix: Any) -> bool:
        from scipy.sparse.linalg import splu

        self.release()
        options: dict[str, Any] = {}
        if self._ordering is not None:
            matrix = matrix[self._ordering][:, self._ordering]
            options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.001}
            options["options"] = {"SymmetricMode": True}
        try:
            self._factors = splu(matrix.tocsc(), **options)
        except RuntimeError as error:
            raise SolverError(f"SuperLU: {error}") from None
        return True  # it reports only pivots that are exactly zero

    def solve(self, rows: Array, transpose: bool) -> Array:
        order: Any = slice(None) if self._ordering is None else self._ordering
        solution = np.empty_like(rows)
        solution[:, order] = self._factors.solve(rows[:, order].T, "T" if transpose else "N").T
        return solution

    def release(self) -> None:
        self._factors = None
