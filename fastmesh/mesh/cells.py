"""The cells: what stands at each pair of ports. A new one needs only an entry here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from _fastmesh import Array, checks
from ..kernels.cell import BELOW, COUPLER, MZI, PHI, THETA


@dataclass(frozen=True)
class Cell:
    name: str
    elements: tuple[int, ...]
    """In the order in which light meets them: couplers, and each of θ and φ once."""
    screen: Literal["input", "output", "both"]
    """With both, a column that leaves the first or last waveguide idle has a shifter on it."""
    like_mzi: Callable[[Array, Array], tuple[Array, Array]] = lambda theta, phi: (theta, phi)
    """θ and φ that split light as the plain MZI does with these. It serves the random start."""

    @property
    def couplers(self) -> int:
        return self.elements.count(COUPLER)

    @property
    def stations(self) -> Array:
        """Where along a column, from 0 to 1, each element is."""
        return np.asarray((np.arange(len(self.elements)) + 1) / (len(self.elements) + 0.8))


def _before_a_coupler(theta: Array, phi: Array) -> tuple[Array, Array]:
    """Take the MZI's first column back through the third coupler, and aim at that."""
    upper, lower = np.exp(1j * phi) * np.sin(theta / 2), np.cos(theta / 2)
    upper, lower = upper - 1j * lower, lower - 1j * upper
    return 2 * np.arctan2(np.abs(upper), np.abs(lower)), np.angle(upper * lower.conj()) % (
        2 * np.pi
    )


def _on_both_arms(theta: Array, phi: Array) -> tuple[Array, Array]:
    return (theta + phi) % (2 * np.pi), phi


CELLS = {
    cell.name: cell
    for cell in [
        Cell("mzi", MZI, "input"),
        Cell("mzi-input", (PHI, COUPLER, THETA, COUPLER), "output"),
        Cell("3-mzi", (COUPLER, THETA, COUPLER, PHI, COUPLER), "input", _before_a_coupler),
        Cell("symmetric", (COUPLER, THETA, PHI + BELOW, COUPLER), "both", _on_both_arms),
    ]
}


def cell_named(name: Any) -> Cell:
    checks.choice("cell", name, tuple(CELLS))
    return CELLS[name]
