"""Ports: launching a guided mode one way, and reading the one that comes back.

A port sits on a face of the grid. Its source fills the line of cells on each side, such that
the mode appears in front and nothing behind. By reciprocity the same vector, times a constant,
reads the outgoing amplitude, so a symmetric matrix gives `S = Sᵀ` to rounding.
"""

import cmath
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array
from .modes import Mode, guided_mode, step_of, weight_of
from .operator import Operator

DIRECTIONS = ("+x", "-x", "+y", "-y")


@dataclass(frozen=True)
class Port:
    """A line across a straight guide. `direction` points into the device.

    `mode` counts the guided modes from 0. Phases refer to the grid line nearest to `center`.
    """

    center: tuple[float, float]
    width: float
    direction: str
    mode: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", _checks.point("center", self.center))
        object.__setattr__(self, "width", _checks.length("width", self.width))
        object.__setattr__(self, "mode", _checks.count("mode", self.mode))
        _checks.choice("direction", self.direction, DIRECTIONS)


class Line:
    """Where a port lies on a grid."""

    def __init__(self, operator: Operator, port: Port, name: str = "port") -> None:
        if not isinstance(port, Port):
            raise TypeError(f"{name} must be a fdfd.Port, got {port!r}")
        self.operator, self.port, self.label = operator, port, f"{name}, {port}"
        self.axis = axis = "xy".index(port.direction[1])
        self.sign = 1 if port.direction[0] == "+" else -1
        dl, across = operator.dl, port.center[1 - axis]
        # The small shift keeps rounding from deciding the ties that round numbers produce.
        self.face, low, high = (
            math.floor(np.clip(position / dl, -(2**53), 2**53) + 0.5 + 1e-6)
            for position in (port.center[axis], across - port.width / 2, across + port.width / 2)
        )
        self.window = slice(low, high)
        self.front, self.back = (self.face, self.face - 1)[:: self.sign]
        for along, start, stop in ((axis, self.face - 1, self.face + 1), (1 - axis, low, high)):
            cells, pml = operator.shape[along], operator.pml[along]
            if start < pml or stop > cells - pml:
                where = "off the grid" if start < 0 or stop > cells else "in the PML"
                raise ValueError(
                    f"{self.label}: it lies {where}, at {'xy'[along]} = {start * dl:g} to "
                    f"{stop * dl:g}; the interior is {pml * dl:g} to {(cells - pml) * dl:g}"
                )
        if high - low < 3:
            raise ValueError(f"{self.label}: it is too narrow, under three cells of dl = {dl:g}")

    def cut(self, array: Array, position: int | slice) -> Array:
        """A view of an array over the grid, across the port's width at a position along it."""
        index = (position, self.window) if self.axis == 0 else (self.window, position)
        return array[..., index[0], index[1]]

    def cells(self, position: int) -> Array:
        """Flat numbers of the cells that `cut` takes."""
        across, ny = np.arange(self.window.start, self.window.stop), self.operator.shape[1]
        return position * ny + across if self.axis == 0 else across * ny + position

    def mode(self) -> Mode:
        operator = self.operator
        front, back = (self.cut(operator.eps, position) for position in (self.front, self.back))
        if np.abs(front - back).max() > 0.02 * np.abs(front).max():
            message = f"{self.label}: the guide is not straight there, so its readings are inexact"
            warnings.warn(message, stacklevel=4)
        try:
            return guided_mode(
                (front + back) / 2, self.port.mode, operator.k0, operator.dl, operator.polarization
            )
        except ValueError as error:
            raise ValueError(f"{self.label}: {error}") from None


def lines_of(operator: Operator, ports: Iterable[Port], name: str = "ports") -> list[Line]:
    if not np.iterable(ports):
        raise TypeError(f"{name} must be a list of fdfd.Port, got {ports!r}")
    lines = [Line(operator, port, f"{name}[{index}]") for index, port in enumerate(ports)]
    if not lines:
        raise ValueError(f"{name} must hold at least one port, got none")
    return lines


def readout(operator: Operator) -> complex:
    """The factor that turns a source into a reader of the outgoing amplitude."""
    return 1j * operator.dl**2 / (4 * operator.k0)


class Scattering(NamedTuple):
    """An S-matrix, and what its derivative needs: each port's field under `A` and under `Aᵀ`."""

    operator: Operator
    s: Array
    forward: Array
    backward: Array

    def push(self, change: Array) -> Array:
        """The change of `S` for this change of ε."""
        sensitivity = self.operator.sensitivity
        sums = [[np.sum(change * sensitivity(f, b)) for f in self.forward] for b in self.backward]
        return np.asarray(readout(self.operator) * np.array(sums))

    def pull(self, delta: ArrayLike) -> Array:
        """The complex `Σ δ·∂S/∂ε` per cell."""
        weights = readout(self.operator) * _checks.exact("delta", delta, self.s.shape)
        return self.operator.sensitivity(self.forward, np.tensordot(weights.T, self.backward, 1))


class Ports:
    """Several ports on one grid, as sparse rows."""

    def __init__(self, operator: Operator, lines: list[Line]) -> None:
        self.operator, self.lines = operator, lines
        self.readout = readout(operator)
        sources, launched = [], []
        for line in lines:
            mode = line.mode()
            half = cmath.exp(0.5j * step_of(mode))
            current = weight_of(mode) * mode.profile / operator.dl**2
            front = self._row(line, line.front, current / half)
            sources.append(front - self._row(line, line.back, current * half))
            launched.append(self._row(line, line.front, mode.profile * half))
        self.sources = sp.vstack(sources, format="csr")
        self.echo = self.readout * (self.sources @ sp.vstack(launched).T).toarray()
        """What each port reads of a wave that is launched on its own line, and must ignore."""
        self._check_distinct()

    def _row(self, line: Line, position: int, values: Array) -> Any:
        shape = 1, self.operator.eps.size
        return sp.csr_array((values, line.cells(position), [0, len(values)]), shape)

    def _check_distinct(self) -> None:
        own = np.sqrt(np.abs(self.echo.diagonal()))
        overlap = np.abs(self.echo) / np.outer(own, own)
        for (i, first), (j, second) in combinations(enumerate(self.lines), 2):
            if max(overlap[i, j], overlap[j, i]) > 0.01:
                raise ValueError(f"{first.label} overlaps {second.label}")

    def source(self, amplitudes: Array) -> Array:
        """The right-hand sides that launch amplitudes of shape (..., ports)."""
        shape = (*amplitudes.shape[:-1], *self.operator.shape)
        _checks.memory(80 * math.prod(shape), f"fields of shape {shape}")
        rows = sp.csr_array(amplitudes.reshape(-1, len(self.lines))) @ self.sources
        return np.asarray(rows.toarray().reshape(shape))

    def read(self, fields: Array, launched: Array) -> Array:
        """Outgoing amplitudes, (..., ports), of the fields that `launched` produced."""
        flat = fields.reshape(-1, self.operator.eps.size)
        readings = np.array([self.sources @ field for field in flat]).reshape(launched.shape)
        return np.asarray(self.readout * readings - launched @ self.echo.T)
