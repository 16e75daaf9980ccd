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


def _random(layout: Layout, cell: str, seed: Seed, dtype: DTypeLike, spread: bool = False) -> Mesh:
    checked = checked_dtype(dtype)
    rng = checks.generator(seed)
    design = architecture(layout, cell_named(cell))
    return assemble(Hardware(design), haar_phases(design, rng, spread), checked)


def clements(
    n: int,
    depth: int | None = None,
    seed: Seed = None,
    dtype: DTypeLike = np.complex128,
    *,
    cell: str = "mzi",
    start: str = "haar",
) -> Mesh:
    """A rectangular mesh with `n` ports and `depth` columns. From the default `n` on, universal.

    Column `c` joins the ports `p` and `p + 1` for `p = c % 2, c % 2 + 2, …`. A universal mesh
    starts as a Haar-random unitary, drawn as phases in O(n²). One with fewer columns is the start
    of such a mesh.

    Args:
        seed: An integer or a NumPy generator.
        dtype: That of its fields: complex128 or complex64.
        cell: `"mzi"`, `"mzi-input"`, `"3-mzi"` or `"symmetric"`.
        start: What the columns after the first `n` do. With `"haar"` they split the light at
            uniformly random ratios. With `"spread"` every `n` columns are a Haar-random mesh of
            their own, which trains far better. Both give a Haar-random matrix.
    """
    n = checks.integer("n", n, 1)
    depth = n if depth is None else checks.integer("depth", depth, 0)
    checks.choice("start", start, ("haar", "spread"))
    return _random(layouts.named("clements", n, depth), cell, seed, dtype, start == "spread")


def reck(n: int, *, cell: str = "mzi", seed: Seed = None, dtype: DTypeLike = np.complex128) -> Mesh:
    """A universal triangular mesh with `n` ports and `2n − 3` columns.

    Column `c` is that of `clements`, up to the port `p = min(c, 2n − 4 − c)`.
    """
    return _random(layouts.full("reck", checks.integer("n", n, 1)), cell, seed, dtype)


def butterfly(
    n: int,
    *,
    universal: bool = False,
    cell: str = "mzi",
    seed: Seed = None,
    dtype: DTypeLike = np.complex128,
) -> Mesh:
    """The FFT's `log₂ n` columns, or the `n − 1` of a universal butterfly. `n` is a power of 2.

    Column `c` of the FFT joins `p` and `p XOR 2ᶜ`. In the universal one, its stride is the largest
    power of 2 that divides `c + 1`.
    """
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
    """A mesh with any columns, each a list of disjoint pairs of ports `(upper, lower)`.

    The ports of a pair need not be neighbours, and its shifters are on the first. Columns that
    spell out a named universal layout, or any universal arrangement of `n(n − 1)/2` neighbouring
    pairs, start as a Haar-random unitary. Others get random phases.
    """
    return _random(layouts.from_columns(n, columns), cell, seed, dtype)
