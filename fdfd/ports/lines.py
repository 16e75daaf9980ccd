"""Ports: where each lies on a grid, and which mode it stands for."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from _fastmesh import Array, checks
from _fastmesh.threads import cached_property
from ..grid.operator import Operator
from . import modes
from .modes import Mode

DIRECTIONS = ("+x", "-x", "+y", "-y")


@dataclass(frozen=True)
class Port:
    """A line across a straight guide, or a whole periodic axis. `direction` points into the device.

    `mode` counts the guided modes, or the plane waves that travel, from 0. Phases refer to the
    grid line nearest to `center`.

    `direction` is `"+x"`, `"-x"`, `"+y"` or `"-y"`. Several modes may share one line. They count
    down from the highest index, and the first lobe of each is positive, however small, so that `S`
    is continuous in the wavelength. A port must lie outside the PML and hold 99.9% of its mode's
    power; otherwise it is refused by name, as is a mode past cut-off.

    A port that spans a periodic axis in one material launches and reads plane waves. Order `m` has
    the wave vector `bloch + 2πm/period` along the port, both in and out, and phase 0 at `center`.
    Order 0 comes first, and the others from the most nearly normal. `S` is not symmetric for
    oblique orders.
    """

    center: tuple[float, float]
    width: float
    direction: str
    mode: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", checks.point("center", self.center))
        object.__setattr__(self, "width", checks.positive("width", self.width))
        object.__setattr__(self, "mode", checks.integer("mode", self.mode))
        checks.choice("direction", self.direction, DIRECTIONS)


class Line:
    """Where a port lies on a grid."""

    def __init__(self, operator: Operator, port: Port, name: str = "port") -> None:
        if not isinstance(port, Port):
            raise TypeError(f"{name} must be a fdfd.Port, got {port!r}")
        self.operator = operator
        self.port = port
        self.label = f"{name}, {port}"
        self.axis = axis = "xy".index(port.direction[1])
        self.sign = 1 if port.direction[0] == "+" else -1
        dl = operator.dl
        across = port.center[1 - axis]
        # The small shift keeps rounding from deciding the ties that round numbers produce.
        self.face, low, high = (
            math.floor(np.clip(position / dl, -(2**53), 2**53) + 0.5 + 1e-6)
            for position in (port.center[axis], across - port.width / 2, across + port.width / 2)
        )
        cells = operator.shape[1 - axis]
        self.spans_period = not operator.pml[1 - axis] and high - low >= cells
        if self.spans_period:
            low, high = 0, cells
        self.window = slice(low, high)
        self.front, self.back = (self.face, self.face - 1)[:: self.sign]
        for along, start, stop in ((axis, self.face - 1, self.face + 1), (1 - axis, low, high)):
            cells = operator.shape[along]
            pml = operator.pml[along]
            if start < pml or stop > cells - pml:
                where = "off the grid" if start < 0 or stop > cells else "in the PML"
                raise ValueError(
                    f"{self.label}: it lies {where}, at {'xy'[along]} = {start * dl:g} to "
                    f"{stop * dl:g}; the interior is {pml * dl:g} to {(cells - pml) * dl:g}"
                )
        if high - low < 3 and not self.spans_period:
            raise ValueError(f"{self.label}: it is too narrow, under three cells of dl = {dl:g}")

    def cut(self, array: Array, position: int | slice) -> Array:
        """A view of an array over the grid, across the port's width at a position along it."""
        index = (position, self.window) if self.axis == 0 else (self.window, position)
        return array[..., index[0], index[1]]

    def cells(self, position: int) -> Array:
        """Flat numbers of the cells that `cut` takes."""
        across = np.arange(self.window.start, self.window.stop)
        ny = self.operator.shape[1]
        return position * ny + across if self.axis == 0 else across * ny + position

    @cached_property
    def section(self) -> modes.Section:
        operator = self.operator
        both = slice(self.face - 1, self.face + 1)
        eps = self.cut(operator.eps, both).mean(axis=self.axis)
        edges = operator.edges
        extra = []
        if edges is not None:
            across = np.moveaxis(edges.faces[1 - self.axis], self.axis, 0)[both].mean(axis=0)
            extra = [
                self.cut(edges.faces[self.axis], self.face),
                across[self.window.start : self.window.stop + 1],
            ]
        plain = modes.section_of(eps, operator.polarization, *extra)
        return plain._replace(
            weight=plain.weight / operator.bloch_factor(self.axis),
            links=plain.links / operator.bloch_factor(1 - self.axis),
        )

    @property
    def is_plane(self) -> bool:
        eps = self.section.eps
        open_ended = self.spans_period and not self.operator.bloch[self.axis]
        return open_ended and bool(np.abs(eps - eps[0]).max() <= 1e-9 * abs(eps[0]))

    @cached_property
    def guided(self) -> modes.Guided:
        return modes.guided_modes(self.section, self.operator.k0 * self.operator.dl)

    def count_modes(self) -> int:
        if self.is_plane:
            return len(modes.open_orders(self.operator, 1 - self.axis, self.section.eps[0]))
        self.mode()  # a port that misses its guide says so
        return len(self.guided.values)

    def mode(self) -> Mode:
        operator = self.operator
        port = self.port
        across = 1 - self.axis
        try:
            if self.is_plane:
                eps = self.section.eps[0]
                return modes.plane_wave(operator, across, eps, port.mode, port.center[across])
            return modes.guided_mode(self.section, self.guided, port.mode, operator.k0, operator.dl)
        except ValueError as error:
            hint = ""
            if not operator.pml[across] and not self.is_plane:
                period = operator.shape[across] * operator.dl
                hint = f". A port for plane waves spans the period, {period:g}, in one material"
            raise ValueError(f"{self.label}: {error}{hint}") from None


def lines_of(operator: Operator, ports: Iterable[Port], name: str = "ports") -> list[Line]:
    given = enumerate(checks.listed(name, ports, "fdfd.Port"))
    lines = [Line(operator, port, f"{name}[{index}]") for index, port in given]
    if not lines:
        raise ValueError(f"{name} must hold at least one port, got none")
    return lines
