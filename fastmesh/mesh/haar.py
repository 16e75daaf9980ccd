"""Random phases, drawn directly, that make a universal mesh a Haar-random unitary.

Under the Haar measure every phase but θ is uniform, so only the splitting ratios need care.

On neighbouring ports they are independent. Number the waveguides, and let every MZI swap its
two. The power `t = cos²(θ/2)` that an MZI sends across then has the density `k·t^(k−1)`, where
`k` is the difference of the numbers that it swaps. The layout is universal if it can reverse them.

A butterfly's middle column holds the singular values of a quarter of the matrix, and its two
halves are smaller butterflies. Edelman and Sutton (Found. Comput. Math. 8, 259, 2008) give a
bidiagonal matrix with those singular values.
"""

import numpy as np

from _fastmesh import Array
from ..engine import blas
from .architecture import Architecture
from .layout import Layout

_CHUNK = 2**16  # MZIs handled at a time, so that temporary arrays stay small


def _exponents(layout: Layout, spread: bool) -> Array:
    """`k` for each MZI: 1 where any ratio will do, and 0 where it must let the light pass.

    If they are to `spread` the mixing, the numbering starts again whenever it has been reversed.
    """
    exponents = np.ones(layout.n_mzi, np.int32)
    n = layout.n
    if (np.abs(layout.table[:, 0] - layout.table[:, 1]) != 1).any():
        return exponents
    numbers = np.arange(n)
    swaps_left = n * (n - 1) // 2
    for first, pairs in zip(layout.offsets.tolist(), layout.columns(), strict=False):
        if not swaps_left:  # it is Haar-random by now, and whatever follows keeps that so
            if not spread:
                break
            numbers = np.arange(n)
            swaps_left = n * (n - 1) // 2
        upper = pairs.min(axis=1)
        above, below = numbers[upper], numbers[upper + 1]
        exponents[first : first + len(pairs)] = np.maximum(below - above, 0)
        numbers[upper], numbers[upper + 1] = np.maximum(above, below), np.minimum(above, below)
        swaps_left -= int(np.count_nonzero(below > above))
    return np.maximum(exponents, 1) if swaps_left else exponents


def _corner_singular_values(size: int, count: int, rng: np.random.Generator) -> Array:
    """(count, size): those of the upper left quarter of Haar-random unitaries, in random order."""
    k = np.arange(size, 0, -1)
    main = rng.beta(k, k, (count, size))
    side = rng.beta(k[1:], k[1:] + 1, (count, size - 1))
    bidiagonal = np.zeros((count, size, size))
    i = np.arange(size)
    bidiagonal[:, i, i] = np.sqrt(main * np.column_stack([np.ones(count), 1 - side]))
    bidiagonal[:, i[:-1], i[1:]] = np.sqrt((1 - main[:, :-1]) * side)
    with blas.on_our_threads():
        return rng.permuted(np.linalg.svd(bidiagonal, compute_uv=False).clip(0, 1), axis=1)


def haar_phases(
    architecture: Architecture, rng: np.random.Generator, spread: bool = False
) -> Array:
    layout = architecture.layout
    phases = rng.random(architecture.n_phases)
    _, theta, phi = architecture.split(phases)
    if layout.name == "butterfly" and layout.depth == layout.n - 1:
        crossing = theta.reshape(layout.depth, layout.n // 2)
        for stride in (2**level for level in range(1, layout.n.bit_length() - 1)):
            columns = crossing[stride - 1 :: 2 * stride]
            values = _corner_singular_values(stride, columns.size // stride, rng)
            columns[...] = values.reshape(columns.shape) ** 2
    exponents = _exponents(layout, spread)
    for start in range(0, layout.n_mzi, _CHUNK):
        chunk = theta[start : start + _CHUNK]
        k = exponents[start : start + _CHUNK]
        chunk[:] = np.arccos(chunk ** (0.5 / np.maximum(k, 1)) * (k > 0)) / np.pi
    phases *= 2 * np.pi
    for start in range(0, layout.n_mzi, _CHUNK):
        part = slice(start, start + _CHUNK)
        theta[part], phi[part] = architecture.cell.like_mzi(theta[part], phi[part])
    return phases
