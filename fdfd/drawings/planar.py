"""A drawn layer as a 2D problem, whose S-matrix refers to the drawn ends of its guides."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from _fastmesh import Array, checks
from ..doubts import held_back
from ..geometry.raster import rasterize, smooth
from ..geometry.shapes import Shape
from ..grid.media import Smoothed
from ..grid.operator import bytes_needed
from ..ports.modes import step_of
from ..simulation import Simulation
from ..spectra.sweeping import sweep
from .leads import PML, End, with_leads
from .slab import slab_index

CELLS_PER_WAVELENGTH = 20


class Stack(NamedTuple):
    thickness: float
    core_index: float
    cladding_index: float
    polarization: str

    def index_at(self, wavelength: float) -> float:
        return slab_index(*self[:3], wavelength, self.polarization)

    def cell_size(self, wavelength: float) -> float:
        finest = wavelength / self.index_at(wavelength) / CELLS_PER_WAVELENGTH
        return math.floor(finest * 1000) / 1000 or finest


class Planar:
    """The slab's index stands for the layer's thickness."""

    def __init__(
        self, shape: Shape, ends: list[End], stack: Stack, margin: float, dl: float
    ) -> None:
        if dl > (narrowest := min(end.width for end in ends)) / 2:
            raise ValueError(
                f"cells of {dl:g} cannot resolve a guide of width {narrowest:g}; "
                "--band and --dl are in micrometres"
            )
        self.device, self.stack, self.dl = with_leads(shape, ends, margin, dl), stack, dl
        self.cells = nx, ny = tuple(round(side / dl) for side in self.device.size)
        checks.memory(bytes_needed((nx, ny), True), f"a grid of {nx:,} × {ny:,} cells")

    def eps(self, wavelength: float) -> Array | Smoothed:
        core = [(self.device.shape, self.stack.index_at(wavelength) ** 2)]
        grid = self.device.size, self.dl, self.stack.cladding_index**2
        return (smooth if self.stack.polarization == "TE" else rasterize)(core, *grid)

    def simulation(self, wavelength: float) -> Simulation:
        field = "Hz" if self.stack.polarization == "TE" else "Ez"
        with held_back():  # a sweep says it all
            return Simulation(self.eps(wavelength), wavelength, self.dl, PML, field)

    def spectrum(
        self, sim: Simulation, band: Array, tolerance: float, progress: Callable[[float], object]
    ) -> Array:
        """For rising wavelengths. `sim` is left at one of the band's."""
        try:
            s = sweep(sim, band, self.device.ports, tolerance, eps=self.eps, progress=progress)
        except ValueError as error:
            if "ports[" not in str(error):
                raise
            raise ValueError(
                f"{error}. Here ports[0] is port 1, and a port reaches --margin beyond its guide, "
                "or most of the way to the next one"
            ) from None
        back = np.exp(-1j * self._lead_phases(sim, band))
        return np.asarray(s * (back[:, :, None] * back[:, None, :]))

    def _lead_phases(self, sim: Simulation, band: Array) -> Array:
        """The phase of each lead, from its port to the guide's end: (wavelengths, ports)."""
        (low, high), steps = band[[0, -1]], []
        nodes = np.unique((low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, 5)))
        with held_back():
            for wavelength in nodes:
                sim.update(self.eps(wavelength), wavelength)
                steps.append([step_of(sim.mode(port)).real for port in self.device.ports])
        fits = (
            Chebyshev.fit(nodes, y, len(nodes) - 1, (low / 2, high)) for y in np.transpose(steps)
        )
        return np.asarray(np.transpose([fit(band) for fit in fits]) * self.device.leads / self.dl)
