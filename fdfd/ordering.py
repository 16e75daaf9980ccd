"""An elimination order for the five-point stencil, by nested dissection along diagonals.

The stencil has no diagonal links, so a diagonal line of cells separates the grid, with 1/√2 of
the cells per length that a straight line needs. On 600×300 cells this leaves a sixth less fill
than PARDISO's own orderings, and takes a fraction of their time.
"""

import numpy as np

from ._checks import Array


def _spaced_bits(count: int) -> Array:
    """The numbers 0 to `count − 1`, with a zero put in front of each bit."""
    numbers = np.arange(count, dtype=np.int64)
    return sum((((numbers >> b) & 1) << (2 * b) for b in range(count.bit_length())), 0 * numbers)


def dissection(shape: tuple[int, int], periodic: tuple[bool, bool]) -> Array:
    """Flat cell numbers, in the order in which to eliminate them.

    In the rotated coordinates `u = i + j` and `v = i − j`, interleaving the bits of `u` and `v`
    walks a quadtree. A cell whose `u` or `v` ends in `k` zeros lies on a separator of level `k`,
    and is put off until the walk has left the block that this separator splits.
    """
    nx, ny = shape
    i, j = np.arange(nx)[:, None], np.arange(ny)
    spaced = _spaced_bits(nx + ny + 2)
    u = 2 * spaced[i + j + 2]
    v = spaced[i - j + ny + ny % 2]  # the same parity as u, so that separators meet in cells
    lowest = np.maximum(u & -u, v & -v)
    key = 64 * (u | v | (2 * lowest - 1)) + np.frexp(lowest)[1]
    last = np.iinfo(np.int64).max
    if periodic[0]:  # the seam joins the two ends, so it goes last
        key[0, :] = last
    if periodic[1]:
        key[:, 0] = last
    return np.argsort(key, axis=None, kind="stable")
