"""The functions that make a new mesh. Its phases are random, and Haar-random if it is universal."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from _fastmesh import Seed, checks
from . import layout as layouts
from .architecture import architecture
from .cells import cell_named
from .core import Mesh, assemble, checked_dtype
from .haar import haar_phases
from .hardware import Hardware
from .layout import Layout


def _random(layout: Layout, cell: str, seed: Seed, dtype: DTypeLike) -> Mesh:
    checked, rng = checked_dtype(dtype), checks.generator(seed)
    design = architecture(layout, cell_named(cell))
    return assemble(Hardware(design), haar_phases(design, rng), checked)


def clements(
    n: int,
    depth: int | None = None,
    seed: Seed = None,
    dtype: DTypeLike = np.complex128,
    *,
    cell: str = "mzi",
) -> Mesh:
    """A rectangular mesh with `n` ports and `depth` columns. From the default `n` on, universal."""
    n = checks.integer("n", n, 1)
    depth = n if depth is None else checks.integer("depth", depth, 0)
    return _random(layouts.named("clements", n, depth), cell, seed, dtype)


def reck(n: int, *, cell: str = "mzi", seed: Seed = None, dtype: DTypeLike = np.complex128) -> Mesh:
    """A universal triangular mesh with `n` ports and `2n − 3` columns."""
    return _random(layouts.full("reck", checks.integer("n", n, 1)), cell, seed, dtype)


def butterfly(
    n: int,
    *,
    universal: bool = False,
    cell: str = "mzi",
    seed: Seed = None,
    dtype: DTypeLike = np.complex128,
) -> Mesh:
    """The FFT's `log₂ n` columns, or the `n − 1` of a universal butterfly. `n` is a power of 2."""
    n = checks.integer("n", n, 1)
    depth = n - 1 if checks.flag("universal", universal) else n.bit_length() - 1
    return _random(layouts.named("butterfly", n, depth), cell, seed, dtype)


def from_columns(
    n: int,
    columns: Iterable[Iterable[ArrayLike]],
    *,
    cell: str = "mzi",
    seed: Seed = None,
    dtype: DTypeLike = np.complex128,
) -> Mesh:
    """A mesh with any columns, each a list of disjoint pairs of ports `(upper, lower)`."""
    return _random(layouts.from_columns(n, columns), cell, seed, dtype)
