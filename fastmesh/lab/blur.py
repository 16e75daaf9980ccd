"""The misfit of a mesh with uncertain offsets, as `kernels/gates/blurred.py` computes it."""

import itertools
from typing import Any

import numpy as np

from _fastmesh import Array
from ..kernels.cell import BELOW, COUPLER, PHI
from ..kernels.gates import blurred
from ..mesh import Mesh, hardware_of
from .records import Blocks

_POWERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])  # of exp(iθ) and exp(iφ) in a cell's matrix
_FACTORS = [(1, 0), (0, 1), (1, 1), (1, -1)]
_PARTS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


def _tables(elements: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The `matrices`, `terms` and `values` of a `Blur`."""
    matrices = np.array([np.eye(2)] * 4, complex)
    for element in elements:
        if element == COUPLER:
            matrices = np.array([[1, 1j], [1j, 1]]) @ matrices / np.sqrt(2)
        else:  # each term has passed the shifter's wire, or the other
            wire = bool(element & BELOW)
            matrices[np.arange(4), np.where(_POWERS[:, element & PHI], not wire, wire) * 1] = 0
    table = np.zeros((9, 4, 4))
    for i, j in itertools.product(range(4), repeat=2):
        moved, change = matrices[i] @ _PARTS @ matrices[j].conj().T, tuple(_POWERS[i] - _POWERS[j])
        if i != j and change not in _FACTORS:  # the conjugate of another
            continue
        first = 1 + 2 * _FACTORS.index(change) if i != j else 0
        for part, unit in enumerate([1, 1j] if i != j else [0.5]):
            block = unit * moved + (unit * moved).conj().swapaxes(1, 2)
            table[first + part] += np.real(
                [block[:, 0, 0], block[:, 1, 1], block[:, 0, 1], -1j * block[:, 0, 1]]
            )
    used = abs(table) > 1e-9
    return matrices.astype("F").view("f"), np.argwhere(used).copy(), table[used].astype("f")


class BlurredMisfit:
    """Its *means* are those of the kernel, as complex numbers."""

    def __init__(self, design: Mesh, heaters: Array, heat: Array, ports: Array) -> None:
        architecture = hardware_of(design).architecture
        self.tables = architecture.elements(False), *_tables(architecture.cell.elements)
        self.heaters, self.heat, self.ports = heaters, heat.astype("f"), ports
        self.n, self.shifters = design.n, design.phases.size
        self.size, self.work = self.shifters + 2 * design.n_mzi, 4 * design.n * design.n_mzi
        cells = architecture.split(np.arange(self.shifters))[1:]
        self.cells = np.array([*cells, *np.arange(self.shifters, self.size).reshape(2, -1)])
        """(4, MZIs): where each cell's means are."""
        factor, after, before = self.tables[2].T
        self.needs_pairs = not np.any((factor > 0) & (factor < 5) & (after < 2) & (before < 2))
        """Whether neither shifter of a cell moves any power while the other is unknown."""
        blank = np.zeros((len(ports), design.n))
        self.read(blank, blank, np.ones(design.n))

    def read(self, shares: Array, weights: Array, efficiency: Array) -> None:
        self.efficiency = efficiency.astype("f")
        self.blocks = Blocks(
            self.work, self.heat, self.ports, shares.astype("f"), weights.astype("f")
        )

    def _pass(self, means: Array, gains: Array, *block: Array) -> tuple[float, Array, Array]:
        """For one block: the misfit, the powers, and the slopes by the means."""
        heat, ports, shares, weights = block
        phases, powers = np.zeros((self.shifters, len(ports)), "f"), np.empty_like(shares)
        phases[self.heaters] = gains.astype("f")[:, None] * heat
        blur = blurred.Blur._make([*self.tables, means.astype("F").view("f").reshape(-1, 2)])
        slopes, readings = (
            np.empty((self.size, 2, len(ports)), "f"),
            (shares, weights, self.efficiency),
        )
        return blurred.misfit(blur, phases, ports, readings, powers, slopes), powers, slopes

    def walked(self) -> Array:
        """Each record's powers if nothing is known."""
        nothing = np.zeros(self.size), np.zeros(len(self.heaters))
        return self.blocks.rows(lambda *block: self._pass(*nothing, *block)[1])

    def waves(self, means: Array, gains: Array, rows: Array) -> Array:
        """The slopes by these means, record by record."""

        def slopes(*block: Array) -> Array:
            parts = self._pass(means, gains, *block)[2][rows]
            return np.asarray(parts[:, 0] + 1j * parts[:, 1])

        return self.blocks.rows(slopes)

    def __call__(self, means: Array, gains: Array) -> tuple[float, Array, Array]:
        """The misfit, and its gradients by the means and by the gains."""
        turned = np.column_stack([means.imag, means.real]).astype("f")[:, None]
        theta, phi, total, difference = self.cells

        def task(heat: Array, *rest: Array) -> tuple[Any, ...]:
            value, _, slopes = self._pass(means, gains, heat, *rest)
            by_phase = -(turned @ slopes)[:, 0]
            by_phase[theta] += by_phase[total] + by_phase[difference]
            by_phase[phi] += by_phase[total] - by_phase[difference]
            return value, slopes.sum(axis=2), np.einsum("ij,ij->i", by_phase[self.heaters], heat)

        value, by_mean, by_gain = self.blocks.total(task)
        return value, by_mean[:, 0] - 1j * by_mean[:, 1].astype(float), by_gain.astype(float)
