"""Coordinates in which a mesh's cells move its matrix independently.

Most MZIs of a large mesh nearly cross, so the phases along one path through it act almost alike,
and a descent in the phases crawls. Here each cell has two moves that mostly mix its own two
waveguides: θ, and a *twist* of the phase of its weaker path alone. They are scaled to mix at one
rate, whatever the splitting ratio. The phases that a move leaves on the waveguides are taken back
by the cells towards the screen, and `n` more coordinates turn the ports at the far end. Over
random phases neither path is the weaker, and the twist is the phase between the inputs.

It needs a cell whose φ is at one end, and so can take any phase difference there exactly.
"""

import numpy as np

from _fastmesh import Array
from ..kernels.cell import MZI
from ..kernels.factoring import steering
from ..mesh import Mesh, hardware_of

_AVERAGE = 0.5, 0.5, 2**0.5, 0, 2**0.5, 0
"""A row of the table of `kernels/factoring/steering.py`, for a cell at random phases."""

_DAMPING = 1e-2, 1e-3  # of θ and φ, where they lose their hold on the splitting


def _cells(mesh: Mesh, way: int) -> Array:
    """The table of `kernels/factoring/steering.py` at a mesh's phases. `way` is −1 if its cells are
    mirrored.

    `tt`, `tp` and `pp` are the 2×2 Gram matrix of how fast θ and the twist mix the two waveguides.
    The table has a triangular factor of its inverse.
    """
    angles = np.pi / 4 + mesh.splitter_error.T[::way]
    c1, c2 = np.cos(angles)
    s1, s2 = np.sin(angles)
    phase_factor = np.exp(1j * hardware_of(mesh).architecture.split(mesh.phases)[1])
    bar, cross = c1 * c2 * phase_factor - s1 * s2, s1 * c2 * phase_factor + c1 * s2
    by_theta, by_phi = c1 * s1, bar.conj() * cross  # how each mixes the two inputs
    power = abs(bar) ** 2
    tt, pp = 2 * by_theta**2 + _DAMPING[0], 2 * np.minimum(power, 1 - power) + _DAMPING[1]
    tp = 2 * by_theta * by_phi.real
    first = 1 / np.sqrt(tt - tp**2 / pp)
    columns = c1**2, power > 0.5, first, -first * tp / pp, 1 / np.sqrt(pp), np.ones(len(c1))
    return np.column_stack(columns)


class Coordinates:
    """Around the phases of a mesh without offsets, or `on_average` over all phases.

    For other cells they are the phases themselves.
    """

    def __init__(self, mesh: Mesh, on_average: bool = False) -> None:
        design = hardware_of(mesh).architecture
        way = -1 if design.cell.screen == "output" else 1
        self._tables = None
        if design.cell.elements[::way] == MZI:
            cells = np.tile(_AVERAGE, (mesh.n_mzi, 1)) if on_average else _cells(mesh, way)
            self._tables = design.layout.pairs(), np.arange(mesh.n_mzi)[::way].copy(), cells

    def change(self, coordinates: Array) -> Array:
        """Of the phases."""
        vector = coordinates.copy()
        if self._tables:
            steering.to_phases(*self._tables, vector)
        return vector

    def slope(self, gradient: Array) -> Array:
        """By the coordinates. The gradient by the phases is used up."""
        if self._tables:
            steering.from_gradient(*self._tables, gradient)
        return gradient
