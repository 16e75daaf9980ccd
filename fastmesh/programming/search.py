"""A descent on the distance from a mesh's matrix to a target, up to one positive factor."""

import math
from collections.abc import Callable

import numpy as np

from _fastmesh import Array
from ..mesh import Mesh, engine_of
from .coordinates import Coordinates
from .descent import descend, dot

_ROUND = 400  # steps in one set of coordinates
_SETTLED = 1e-6
"""A descent ends once ten steps lower the squared error by less than this share."""


class Search:
    """Keeps the best mesh that it has seen. Meshes are complex128, and have no offsets.

    The target may have only the first columns. `each_step` is called after each evaluation, and
    may end the search by raising.
    """

    def __init__(self, target: Array, each_step: Callable[[], None] = lambda: None) -> None:
        wanted = target.T / np.abs(target).max()
        self._wanted = (
            np.ascontiguousarray(wanted / np.linalg.norm(wanted), complex).view(float).ravel()
        )
        self._units = np.eye(len(wanted), len(target), dtype=complex)
        self._each_step = each_step
        self.best: Mesh | None = None
        self.error = math.inf
        self.steps = 0

    def _compare(self, mesh: Mesh, y: Array) -> tuple[float, Array]:
        """The squared error, and its adjoint."""
        parts = y.view(float).ravel()
        power = dot(parts, parts)
        overlap = dot(parts, self._wanted)
        if not power > 1e-290:
            raise ValueError("no light passes the mesh, so it cannot be programmed; check loss_db")
        scale = overlap / power
        residual = scale * parts - self._wanted
        if (square := dot(residual, residual)) < self.error**2:
            self.best, self.error = mesh, math.sqrt(square)
            if scale < 0:  # half a turn of the screen puts that right
                self.best = mesh.with_phases(
                    mesh.phases + np.pi * (np.arange(mesh.phases.size) < mesh.n)
                )
        residual *= 2 * scale
        return square, residual.view(complex).conj().reshape(y.shape)

    def consider(self, mesh: Mesh) -> None:
        """Keep it if it is the best so far."""
        self._compare(mesh, engine_of(mesh).forward(self._units))

    def _round(self, start: Mesh, steps: int) -> tuple[Mesh, bool]:
        coordinates = Coordinates(start)
        phases = start.phases

        def objective(place: Array) -> tuple[float, Array]:
            mesh = start.with_phases(phases + coordinates.change(place))
            y, pullback = engine_of(mesh).vjp(self._units)
            square, adjoint = self._compare(mesh, y)
            self.steps += 1
            self._each_step()
            return square, coordinates.slope(pullback(adjoint)[0])

        place, settled = descend(objective, np.zeros(phases.size), steps, _SETTLED)
        return start.with_phases(phases + coordinates.change(place)), settled

    def descend(self, start: Mesh, steps: int) -> None:
        """To the nearest minimum, or until `steps` have been taken in all."""
        settled = False
        while not settled and self.steps < steps:
            start, settled = self._round(start, min(_ROUND, steps - self.steps))
