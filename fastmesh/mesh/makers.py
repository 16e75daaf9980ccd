"""The functions that make a new mesh."""

import numpy as np
from numpy.typing import DTypeLike

from .. import _checks
from .._checks import Seed
from .core import Mesh, assemble, check_size
from .haar import haar_phases
from .hardware import Hardware
from .layout import Layout


def _random(layout: Layout, seed: Seed, dtype: DTypeLike) -> Mesh:
    expected = f"dtype must be complex128 or complex64, got {dtype!r}"
    try:
        checked = np.dtype(dtype)
    except TypeError:
        raise TypeError(expected) from None
    if checked not in (np.complex128, np.complex64):
        raise ValueError(expected)
    rng = _checks.generator(seed)
    check_size(layout)
    return assemble(Hardware(layout), haar_phases(layout, rng), checked)


def clements(
    n: int, depth: int | None = None, seed: Seed = None, dtype: DTypeLike = np.complex128
) -> Mesh:
    """A rectangular mesh with `n` ports and `depth` columns (default `n`).

    Its phases are random: from `depth = n` on, `W` is a Haar-random unitary.
    """
    n = _checks.integer("n", n, 1)
    depth = n if depth is None else _checks.integer("depth", depth, 0)
    return _random(Layout("clements", n, depth), seed, dtype)


def reck(n: int, *, seed: Seed = None, dtype: DTypeLike = np.complex128) -> Mesh:
    """A triangular mesh with `n` ports and `2n − 3` columns, set to a Haar-random unitary."""
    return _random(Layout.full("reck", _checks.integer("n", n, 1)), seed, dtype)
