"""The layers of a chip, and the guides that are etched into them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from _fastmesh import Array, checks
from . import materials
from .materials import Material, index_of
from .slab import slab_index
from .vector_modes import Found, HalfGrid, graded

_CELLS_ACROSS = 50
"""The cells across the thinner side of the core, which sets the finest spacing."""

_CELLS_PER_WAVELENGTH = 30
"""The cells in a wavelength in the core, which sets the coarsest spacing."""

_REACH = 3  # wavelengths of cladding
_MOST_MODES = 64


@dataclass(frozen=True, eq=False)
class GuideMode:
    """A guided mode of a cross-section, as `Stack.modes` gives it."""

    index: float
    """The effective index."""
    group_index: float
    """With the materials' dispersion."""
    te_fraction: float
    """The share of `|Ex|²` in `|Ex|² + |Ey|²`: near 1 for TE, and near 0 for TM."""
    x: Array = field(repr=False)
    """The centres of the cells across the chip, from the guide's middle. They are uneven."""
    y: Array = field(repr=False)
    """The same upwards, from the core's bottom."""
    e: Array = field(repr=False)
    """`(Ex, Ey, Ez)`, of shape (3, x, y), for a wave `exp(iβz)`. The largest value is 1."""


@dataclass(frozen=True)
class Stack:
    """A core layer with what lies around it. Lengths are in micrometres, and walls are vertical.

    A material is `"silicon"`, `"oxide"`, `"nitride"`, `"air"`, a real index, or a function that
    gives one at a wavelength.

    Args:
        thickness: Of the core.
        core: Its material.
        cladding: The material below it, and by default all around.
        cover: The material above and beside it.
        slab: The thickness of core that the etch leaves everywhere, which makes ribs.
    """

    thickness: float = 0.22
    core: Material = "silicon"
    cladding: Material = "oxide"
    cover: Material | None = None
    slab: float = 0.0

    def __post_init__(self) -> None:
        if checks.not_negative("slab", self.slab) >= checks.positive("thickness", self.thickness):
            raise ValueError(f"slab must be under the thickness, {self.thickness}, got {self.slab}")
        for name in ("core", "cladding", "cover")[: 2 + (self.cover is not None)]:
            materials.check(name, getattr(self, name))

    def modes(self, width: float, wavelength: float = 1.55) -> list[GuideMode]:
        """The full-vector modes of a straight guide, the highest index first.

        A mode that leaks into the slab of a rib is left out.
        """
        wavelength = checks.positive("wavelength", wavelength)
        section = GuideSection(self, checks.positive("width", width), wavelength)
        modes = []
        sides = [(section.eps(w), w) for w in wavelength * np.array([1 - 1e-4, 1, 1 + 1e-4])]
        x, y = np.append(-section.centres[0][::-1], section.centres[0]), section.centres[1]
        for grid in section.grids.values():
            for mode in section.guided(grid, wavelength):
                group = grid.group_index(mode, sides)
                e = grid.field(mode, *sides[1])
                modes.append(GuideMode(mode.index, group, mode.te_fraction, x, y, e))
        return sorted(modes, key=lambda mode: -mode.index)


def indices(stack: Stack, wavelength: float) -> list[float]:
    """Of the core, the cladding and the cover."""
    cover = stack.cladding if stack.cover is None else stack.cover
    return [index_of(material, wavelength) for material in (stack.core, stack.cladding, cover)]


def layer_index(stack: Stack, wavelength: float, polarization: str, etched: bool = False) -> float:
    """Of light that travels in the whole layer, or in what the etch leaves of it."""
    core, below, above = indices(stack, wavelength)
    thickness = stack.slab if etched else stack.thickness
    try:
        return slab_index(thickness, core, below, wavelength, polarization, cover_index=above)
    except ValueError:
        if etched:
            return max(below, above)
        raise


class GuideSection:
    """One guide, or two with a `gap` between them, on a grid that suits `wavelength`."""

    def __init__(self, stack: Stack, width: float, wavelength: float, gap: float = 0) -> None:
        layer_index(stack, wavelength, "TE")  # says if the layer guides nothing
        self.stack = stack
        self.width = width
        coarsest = wavelength / indices(stack, wavelength)[0] / _CELLS_PER_WAVELENGTH
        finest = min(min(width, stack.thickness) / _CELLS_ACROSS, coarsest)
        if not 1e-3 < width / wavelength < 30:
            raise ValueError(f"a guide {width:g} um wide is out of range at {wavelength:g} um")
        walls = [gap / 2, gap / 2 + width] if gap else [width / 2]
        levels = sorted({0, stack.slab, stack.thickness})
        reach = _REACH * wavelength
        x = graded(walls, finest, max(coarsest, width / 60, gap / 60), reach, False)
        y = graded(levels, finest, coarsest, reach, True)
        self.grids = {even: HalfGrid(x, y, even) for even in (True, False)}
        self.centres = x, y = (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2
        top = np.where((gap / 2 < x) & (x < walls[-1]), stack.thickness, stack.slab)
        self._material = np.where(y < 0, 1, np.where(y < top[:, None], 0, 2))

    def eps(self, wavelength: float) -> Array:
        return np.square(indices(self.stack, wavelength))[self._material]

    def guided(self, grid: HalfGrid, wavelength: float) -> list[Found]:
        floor = layer_index(self.stack, wavelength, "TE", etched=True)
        count = 3
        top = layer_index(self.stack, wavelength, "TE")
        while (found := grid.modes(self.eps(wavelength), wavelength, top, count))[-1].index > floor:
            if (count := 2 * count) > _MOST_MODES:
                raise ValueError(f"a guide {self.width:g} um wide has over {_MOST_MODES} modes")
        return [mode for mode in found if mode.index > floor]

    def index(self, wavelength: float, polarization: str, odd: bool = False) -> float | None:
        """Of the first mode of a polarization, or the first that is `odd`, if it is guided."""
        grid = self.grids[(polarization == "TE") != odd]
        is_te = polarization == "TE"
        floor = layer_index(self.stack, wavelength, polarization, etched=True)
        top = layer_index(self.stack, wavelength, polarization)
        eps = self.eps(wavelength)
        for count in (1, 4, 16, _MOST_MODES):
            found = grid.modes(eps, wavelength, top, count)
            own = [mode.index for mode in found if (mode.te_fraction > 0.5) == is_te]
            if own or found[-1].index <= floor:
                return own[0] if own and own[0] > floor else None
        return None
