"""The tiles of one layer as they were fabricated: their matrices, and three gradients."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from _fastmesh import Array, checks
from ..engine.tiles import TilePropagator
from ..mesh import (
    Architecture,
    Hardware,
    Imperfections,
    Mesh,
    architecture,
    cell_named,
    from_phases,
    stack_of,
)
from ..mesh import layout as layouts
from ..mesh.imperfections import (
    Fabrication,
    driver_steps,
    fabricate,
    reached,
    standard,
    with_optics,
)
from ..programming import decompose
from ..programming.cell_phases import wrapped


class TileSettings(NamedTuple):
    """What is set on the tiles, or a gradient by that. Its type is the precision of the work."""

    phases: Array
    """(2, tiles, phases): those of every `V`, which light meets first, and of every `U`."""
    values: Array
    """(tiles, ports): `σ`, the amplitude that each attenuator passes times its tile's gain."""


@functools.lru_cache(32)
def tile_design(ports: int, layout: str, cell: str) -> Architecture:
    """The design that both meshes of a tile share. One that is not universal is refused."""
    design = architecture(layouts.full(layout, ports), cell_named(cell))
    if layout != "clements":  # this refuses a cell that is not universal there
        decompose(np.eye(min(ports, 8)), layout, cell=cell)
    return design


@functools.lru_cache(32)
def _ideal_hardware(design: Architecture) -> Hardware:
    return Hardware(design)


@dataclass(frozen=True)
class TileChip:
    """The fixed hardware of one layer's tiles. Its methods say what they do at given settings.

    In each, `noise` holds standard normal numbers for the phases, or is None for no phase noise.
    """

    design: Architecture
    imperfections: Imperfections = Imperfections()  # noqa: RUF009 (it is frozen)
    fabrication: Fabrication = Fabrication()  # noqa: RUF009
    """Its leading axes are (2, tiles), as for the phases, or (2, 1) for what all tiles share."""

    def part(self, tiles: slice) -> TileChip:
        arrays = (a if a is None or a.shape[1] == 1 else a[:, tiles] for a in self.fabrication)
        return replace(self, fabrication=Fabrication(*arrays))

    def reached(self, settings: TileSettings, noise: Array | None = None) -> TileSettings:
        """What the heaters and the attenuators do at these settings."""
        phases, values = settings
        phases = reached(self.imperfections, self.design, phases, self.fabrication.gains, noise)
        if steps := driver_steps(self.imperfections):
            # An attenuator is an MZI that passes the amplitude cos(θ/2), and its driver rounds θ.
            gain = functools.reduce(np.maximum, abs(values).T)[:, None]
            half_angles = np.arccos(values / np.where(gain > 0, gain, 1))
            values = np.cos(np.round(half_angles * (steps / np.pi)) * (np.pi / steps)) * gain
        return TileSettings(phases, values)

    def matrices(
        self, settings: TileSettings, is_complex: bool, noise: Array | None = None
    ) -> Array:
        """(tiles, ports, ports): what each tile does to the field, or else its real part."""
        return self._engine(settings, noise).matrices(is_complex)

    def gradient(
        self, settings: TileSettings, adjoints: Array, noise: Array | None = None
    ) -> TileSettings:
        """That of `Re Σ adjoints·matrices`. It passes straight through the drivers' rounding."""
        by_reached, by_values = self._engine(settings, noise).pull_back(adjoints)
        gains = self.fabrication.gains
        by_phases = reached(self.imperfections, self.design, by_reached, gains, transposed=True)
        return TileSettings(by_phases, by_values)

    def trim(
        self,
        settings: TileSettings,
        x: Array,
        delta: Array,
        noise: Array | None = None,
        seed: int | None = None,
    ) -> TileSettings:
        """What the monitors give for the gradient of `Σ δ·Re(W x)` (see `TilePropagator.trim`).

        They measure the derivative by the phase that each heater reaches, and know nothing of its
        gain or its crosstalk.
        """
        engine = self._engine(settings, noise)
        has_even_loss = not self.imperfections.uneven_loss_db
        return TileSettings(*engine.trim(x, delta, self.imperfections.photons, has_even_loss, seed))

    def as_meshes(self, settings: TileSettings) -> tuple[Mesh, Array, Mesh]:
        """For a chip of one tile: its first mesh, its `σ` and its second mesh.

        The meshes have the phases that are set, and offsets that lead to those that are reached.
        """
        phases, values = self.reached(settings)
        offsets = np.angle(np.exp(1j * (phases.astype(float) - settings.phases)))

        def mesh(side: int) -> Mesh:
            ideal = from_phases(self.design, wrapped(settings.phases[side, 0]))
            drawn = Fabrication(
                *(None if array is None else array[side] for array in self.fabrication)
            )
            return with_optics(ideal.with_hardware(phase_offset=offsets[side, 0]), drawn)

        return mesh(0), values[0].astype(float), mesh(1)

    def _engine(self, settings: TileSettings, noise: Array | None) -> TilePropagator:
        phases, values = self.reached(settings, noise)
        checks.finite("attenuators", values)
        hardware = _ideal_hardware(self.design)
        dtype = np.result_type(phases.dtype, np.complex64)
        errors, loss_db, _ = self.fabrication
        given = {"phases": phases, "splitter_error": errors, "loss_db": loss_db}
        first, second = (
            stack_of(
                hardware,
                len(values),
                dtype,
                {k: v[side] for k, v in given.items() if v is not None},
            )
            for side in range(2)
        )
        return TilePropagator(first, values, second)


def drawn_chip(
    design: Architecture,
    imperfections: Imperfections,
    tiles: int,
    dtype: np.dtype[np.floating],
    stream: Callable[[int], np.random.Generator],
) -> TileChip:
    """`stream(k)` gives a generator of its own for the `k`-th field of a `Fabrication`."""

    def draw(kind: str) -> Array:
        return standard(kind, design, stream(Fabrication._fields.index(kind)), 2 * tiles)

    def by_side(array: Array | None) -> Array | None:
        if array is None or not array.size:
            return None
        both = array if len(array) > 1 else np.repeat(array, 2, axis=0)
        return both.astype(dtype).reshape(2, -1, *array.shape[1:])

    arrays = map(by_side, fabricate(imperfections, design, draw))
    return TileChip(design, imperfections, Fabrication(*arrays))
