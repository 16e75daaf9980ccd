"""A Clements mesh of Mach-Zehnder interferometers, drawn as waveguides."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from functools import cache

import shapely

from _fastmesh import Array, checks
from ..geometry import shapes
from ..geometry.raster import rasterize
from ..grid.operator import bytes_needed
from ..ports.lines import Port
from ..ports.modes import step_of
from ..simulation import Simulation

_PML = 15
"""Its thickness in cells."""

_LEAD = 5  # cells from the PML to a port, and from there to the first part
_BALANCE = 1e-4  # how near a coupler's angle is brought to π/4, in radians


@dataclass(frozen=True)
class Platform:
    """The guides and the grid. All lengths along x, and the pitch, are whole cells."""

    wavelength: float
    dl: float
    core: float
    cladding: float
    width: float
    gap: float
    pitch: int
    bend: float

    def height(self, port: int, n: int) -> float:
        """The y of a guide. Port 0 is at the top."""
        return (_PML + 1 + (n - 0.5 - port) * self.pitch) * self.dl

    def draw(self, n: int, cells: int, starts: list[tuple[int, int]], length: float) -> Array:
        """`n` guides, with a coupler at each (first cell, upper port) of `starts`."""
        dl = self.dl
        parts = []
        reached = [0.0] * n
        sizes = {"gap": self.gap, "pitch": self.pitch * dl, "bend": self.bend, "width": self.width}

        def straight(port: int, x: float) -> None:
            y = self.height(port, n)
            if x > reached[port] + 1e-9 * dl:
                parts.append(shapes.guide((reached[port], y), (x, y), self.width))

        for cell, port in sorted(starts):
            middle = self.height(port, n) - self.pitch * dl / 2
            parts.append(shapes.coupler((cell * dl, middle), length=length, **sizes))
            for arm in (port, port + 1):
                straight(arm, cell * dl)
                reached[arm] = cell * dl + 2 * self.bend + length
        for port in range(n):
            straight(port, cells * dl)
        size = cells * dl, (n * self.pitch + 2 * _PML + 2) * dl
        return rasterize([(shapely.union_all(parts), self.core)], size, dl, self.cladding)

    def ports(self, n: int, cells: int) -> tuple[tuple[Port, ...], tuple[Port, ...]]:
        def side(cell: int, direction: str) -> tuple[Port, ...]:
            x = cell * self.dl
            width = self.pitch * self.dl
            return tuple(Port((x, self.height(port, n)), width, direction) for port in range(n))

        return side(_PML + _LEAD, "+x"), side(cells - _PML - _LEAD, "-x")

    def span(self, length: float) -> int:
        """Cells that a coupler takes along x."""
        return math.ceil((2 * self.bend + length) / self.dl)


def _coupling(platform: Platform, length: float) -> tuple[float, float]:
    """Simulate one coupler. Gives its angle, and its common phase beyond a straight guide's."""
    cells = platform.span(length) + 2 * (_PML + 2 * _LEAD)
    eps = platform.draw(2, cells, [(_PML + 2 * _LEAD, 0)], length)
    inputs, outputs = platform.ports(2, cells)
    with Simulation(eps, platform.wavelength, platform.dl, _PML) as sim:
        bar, cross = sim.s_matrix([*inputs, *outputs])[2:, 0]
        straight = cmath.exp(1j * step_of(sim.mode(inputs[0])) * (cells - 2 * (_PML + _LEAD)))
    even, odd = bar + cross, bar - cross
    angle = cmath.phase(even / odd) % (2 * math.pi) / 2
    return angle, cmath.phase(even * cmath.exp(-1j * angle) / straight)


@cache
def balanced_coupler(platform: Platform) -> tuple[float, float]:
    """The length that splits 50:50, by the secant method, and the common phase at that length."""
    lengths = [platform.dl, platform.wavelength / 2]
    angles = [_coupling(platform, lengths[0])[0]]
    if angles[0] > math.pi / 4:
        raise ValueError(f"gap {platform.gap:g} is too small: the bends alone couple over 50%")
    for _ in range(12):
        angle, phase = _coupling(platform, lengths[-1])
        if abs(angle - math.pi / 4) < _BALANCE:
            return lengths[-1], phase
        rate = (angle - angles[-1]) / (lengths[-1] - lengths[-2])
        angles.append(angle)
        lengths.append(lengths[-1] + (math.pi / 4 - angle) / rate)
        if not 0 < lengths[-1] < 200 * platform.wavelength:
            break
    raise ValueError(f"no coupler with gap {platform.gap:g} splits 50:50; try a smaller gap")


@dataclass(frozen=True, eq=False)
class MziMesh:
    """A drawn mesh. Light runs along +x, and port 0 is at the top."""

    eps: Array
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    shifters: tuple[tuple[slice, slice], ...]
    """The cells of each phase shifter: all γ, then all θ, then all φ, as in a fastmesh mesh."""
    coupler_length: float
    _platform: Platform

    def __repr__(self) -> str:
        nx, ny = self.eps.shape
        count = len(self.shifters)
        return f"<MziMesh n={len(self.inputs)}, {count} shifters, {nx}×{ny} cells>"

    def simulation(self) -> Simulation:
        return Simulation(self.eps, self._platform.wavelength, self._platform.dl, _PML)


def mzi_positions(n: int) -> list[tuple[int, int]]:
    """The column and the upper port of each MZI."""
    return [(column, port) for column in range(n) for port in range(column % 2, n - 1, 2)]


def mzi_mesh(
    n: int,
    *,
    wavelength: float = 1.55,
    dl: float = 0.04,
    core_index: float = 2.85,
    cladding_index: float = 1.44,
    width: float = 0.3,
    gap: float = 0.22,
    pitch: float = 1.6,
    bend: float = 3.5,
    shifter: float = 4.0,
) -> MziMesh:
    """An n×n Clements mesh for Ez, with couplers tuned to 50:50 by simulation on this grid.

    `bend` and `shifter` are lengths along x. `pitch` and `shifter` are rounded to whole cells,
    so that all couplers fall on the grid alike. The defaults are in micrometres.
    """
    n = checks.integer("n", n, 1)
    sizes = {"wavelength": wavelength, "dl": dl, "width": width, "gap": gap, "pitch": pitch}
    sizes |= {"bend": bend, "shifter": shifter}
    for name, value in (
        *sizes.items(),
        ("core_index", core_index),
        ("cladding_index", cladding_index),
    ):
        checks.positive(name, value)
    if core_index <= cladding_index:
        raise ValueError(
            f"core_index must exceed cladding_index, got {core_index} ≤ {cladding_index}"
        )
    if dl > min(width, shifter):
        raise ValueError(f"dl = {dl:g} is larger than width or shifter; do their units differ?")
    rows = round(pitch / dl)
    arm = round(shifter / dl)
    least = n * 2 * (arm + round(2 * bend / dl)), n * rows
    checks.memory(bytes_needed(least, lean=True), f"simulating a mesh with n = {n} and dl = {dl:g}")
    platform = Platform(wavelength, dl, core_index**2, cladding_index**2, width, gap, rows, bend)
    length = balanced_coupler(platform)[0]

    # Along x: the γ shifters, then for each column a coupler, θ, a coupler and φ.
    origin = _PML + 2 * _LEAD
    stage = platform.span(length) + arm
    positions = mzi_positions(n)
    columns = positions[-1][0] + 1 if positions else 0
    cells = 2 * origin + arm + 2 * columns * stage
    stages = [(2 * column + half, port) for half in (0, 1) for column, port in positions]
    eps = platform.draw(n, cells, [(origin + arm + k * stage, port) for k, port in stages], length)
    eps.setflags(write=False)

    def region(k: int, port: int) -> tuple[slice, slice]:
        x, y = origin + (k + 1) * stage, platform.height(port, n)
        low, high = (y - width / 2) / dl, (y + width / 2) / dl
        return slice(x, x + arm), slice(math.floor(low + 1e-6), math.ceil(high - 1e-6))

    shifters = tuple(region(*place) for place in [*((-1, port) for port in range(n)), *stages])
    return MziMesh(eps, *platform.ports(n, cells), shifters, length, platform)


def platform_of(device: MziMesh) -> Platform:
    """The materials and sizes that a device was drawn with."""
    return device._platform
