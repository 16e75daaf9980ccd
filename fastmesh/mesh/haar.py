"""Phases that make a mesh a Haar-random unitary, drawn directly in O(n²).

Under the Haar measure every γ and φ is uniform, and all phases are independent. The power
`t = cos²(θ/2)` that an MZI sends across has the density `k·t^(k−1)`, where `k + n + 1` is the
number of inputs that can reach the MZI plus the number of outputs that it can reach.
"""

import numpy as np

from .._checks import Array
from .layout import Layout

_CHUNK = 2**16  # MZIs drawn at a time, so that temporary arrays stay small


def _exponents(layout: Layout, mzi: Array) -> Array:
    n = layout.n
    column = np.searchsorted(layout.offsets, mzi, side="right") - 1
    port = column % 2 + 2 * (mzi - layout.offsets[column])
    if layout.kind == "reck":
        return np.asarray(port + 1)

    def reach(columns: Array) -> Array:
        return np.asarray(np.minimum(port + 1 + columns, n - 1) - np.maximum(port - columns, 0) + 1)

    # A shallower mesh is the start of a full one. In a deeper one the first n columns are
    # Haar-random already, and whatever follows them keeps that so.
    return np.where(column < n, reach(column) + reach(n - 1 - column) - n - 1, 1)


def haar_phases(layout: Layout, rng: np.random.Generator) -> Array:
    phases = rng.random(layout.n_phases)
    theta = phases[layout.n : layout.n + layout.n_mzi]
    for start in range(0, layout.n_mzi, _CHUNK):
        chunk = theta[start : start + _CHUNK]
        exponents = _exponents(layout, np.arange(start, start + chunk.size))
        chunk[:] = np.arccos(chunk ** (0.5 / exponents)) / np.pi
    phases *= 2 * np.pi
    return phases
