"""Which ports each column of a mesh couples."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from .._checks import Array, frozen

Kind = Literal["clements", "reck"]


@dataclass(frozen=True)
class Layout:
    """Column `c` couples ports `(p, p + 1)` for `p = c % 2, c % 2 + 2, …`.

    A Clements column runs to the last port. Reck columns grow from port 0 and shrink again,
    which makes a triangle of `2n − 3` columns with its apex at the last port.
    """

    kind: Kind
    n: int
    depth: int

    @classmethod
    def full(cls, kind: Kind, n: int) -> "Layout":
        """The layout with `n²` phases, which reaches every unitary."""
        return cls(kind, n, n if kind == "clements" else max(2 * n - 3, 0))

    @cached_property
    def offsets(self) -> Array:
        """Number of the first MZI of each column and of one empty column more, then the total."""
        column = np.arange(self.depth, dtype=np.int64)
        if self.kind == "clements":
            sizes = (self.n - column % 2) // 2
        else:
            sizes = np.minimum(column, self.depth - 1 - column) // 2 + 1
        return frozen(np.cumsum(np.concatenate([[0], sizes, [0]]), dtype=np.int64))

    @cached_property
    def n_mzi(self) -> int:
        if self.kind == "reck":
            return self.n * (self.n - 1) // 2
        return self.depth // 2 * (self.n - 1) + self.depth % 2 * (self.n // 2)

    @cached_property
    def n_phases(self) -> int:
        return self.n + 2 * self.n_mzi

    def positions(self) -> tuple[Array, Array]:
        """The column and the upper port of every MZI."""
        column = np.repeat(np.arange(self.depth), np.diff(self.offsets[:-1]))
        return column, column % 2 + 2 * (np.arange(self.n_mzi) - self.offsets[column])
