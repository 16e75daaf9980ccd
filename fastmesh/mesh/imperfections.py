"""A fabrication process, the chips that are drawn from it, and what their heaters do."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array, checks
from ..engine.stacks import reach
from ..kernels.stacks.drivers import Heaters
from .architecture import Architecture
from .core import Mesh, hardware_of

_MOST_BITS = 53
"""A finer driver rounds nothing that a float can hold."""


@dataclass(frozen=True, repr=False)
class Imperfections:
    """What a process and its electronics do to a chip. A seed then draws one chip from it.

    `SimulatedChip`, `monte_carlo` and `fastmesh.interop.torch.convert` take it. Each kind has its
    own random numbers, so turning one on does not change the others.

    A heater can only add phase. So with `phase_bits`, `gain_std` or `crosstalk`, each phase is
    first taken in [0, 2π). It is then rounded, multiplied by its gain, and given its crosstalk and
    its noise, in that order.

    Args:
        splitter_std: The standard deviation of each coupler's fixed error, in radians. 0.02 is
            usual, and moves the split by 2% of the power.
        gain_std: That of the fixed factor, about 1, by which each heater multiplies its phase.
        crosstalk: The share of each heater's phase that reaches the heaters above and below it,
            and the other heater of its MZI.
        phase_bits: The resolution of the drivers over 2π. None means exact.
        photons: Those that are detected in a pulse of full power. This sets the shot noise, and
            None means none.
        loss_db: The loss of every waveguide in each column.
        uneven_loss_db: Each waveguide loses a fixed further amount in each column, uniform from 0
            to this.
        phase_noise: The standard deviation of an error of each phase that is new for each pass,
            in radians.
    """

    splitter_std: float = 0.0
    gain_std: float = 0.0
    crosstalk: float = 0.0
    phase_bits: int | None = None
    photons: float | None = None
    _: KW_ONLY
    loss_db: float = 0.0
    uneven_loss_db: float = 0.0
    phase_noise: float = 0.0

    def __post_init__(self) -> None:
        own = vars(self)
        for name in ("splitter_std", "gain_std", "loss_db", "uneven_loss_db", "phase_noise"):
            own[name] = checks.not_negative(name, own[name])
        own["crosstalk"] = checks.fraction("crosstalk", self.crosstalk)
        if self.phase_bits is not None:
            own["phase_bits"] = checks.integer("phase_bits", self.phase_bits, 1)
        if self.photons is not None:
            own["photons"] = checks.positive("photons", self.photons)

    def __repr__(self) -> str:
        given = (f"{name}={value:g}" for name, value in vars(self).items() if value)
        return f"Imperfections({', '.join(given)})"


def combined(imperfections: Imperfections | None, **keywords: Any) -> Imperfections:
    """For a function that takes some of the fields as keywords too. None means ideal."""
    if imperfections is None:
        return Imperfections(**keywords)
    checks.instance("imperfections", imperfections, Imperfections, "Imperfections(0.02)")
    given = {name: value for name, value in vars(Imperfections(**keywords)).items() if value}
    for name, value in given.items():
        if getattr(imperfections, name) not in (0, None, value):
            raise ValueError(
                f"{name} is given twice: as {getattr(imperfections, name):g} in imperfections, and "
                f"as {value:g} by a keyword"
            )
    return dataclasses.replace(imperfections, **given)


class Fabrication(NamedTuple):
    """The fixed imperfections of some meshes. Each is None, or has leading axes for the meshes."""

    splitter_error: Array | None = None
    loss_db: Array | None = None
    """Its leading axis has the length 1 if all meshes have the same loss."""
    gains: Array | None = None


def standard(kind: str, design: Architecture, rng: np.random.Generator, meshes: int = 1) -> Array:
    """The random numbers for a field of `Fabrication`, or for the `"noise"`, before any scaling."""
    layout = design.layout
    if kind == "loss_db":
        return rng.random((meshes, layout.depth, layout.n))
    if kind == "splitter_error":
        return rng.standard_normal((meshes, layout.n_mzi, design.cell.couplers))
    return rng.standard_normal((meshes, design.n_phases))


def fabricate(
    imperfections: Imperfections, design: Architecture, draw: Callable[[str], Array]
) -> Fabrication:
    """Draw meshes. `draw(kind)` gives their `standard` numbers, and is asked only for those that
    are needed.
    """
    errors = loss_db = gains = None
    if imperfections.splitter_std:
        errors = imperfections.splitter_std * draw("splitter_error")
    if imperfections.uneven_loss_db:
        loss_db = imperfections.loss_db + imperfections.uneven_loss_db * draw("loss_db")
    elif imperfections.loss_db:
        loss_db = np.full((1, design.layout.depth, design.layout.n), imperfections.loss_db)
    if imperfections.gain_std:
        gains = 1 + imperfections.gain_std * draw("gains")
    return Fabrication(errors, loss_db, gains)


def with_optics(mesh: Mesh, fabrication: Fabrication) -> Mesh:
    """The mesh with the further splitter errors and loss of one drawn mesh."""
    errors, loss_db, _ = fabrication
    if errors is None and loss_db is None:
        return mesh
    return mesh.with_hardware(
        mesh.splitter_error + (0 if errors is None else errors[0]),
        mesh.loss_db + (0 if loss_db is None else loss_db[0]),
        mesh.phase_offset if hardware_of(mesh).offsets.size else 0,
    )


def driver_steps(imperfections: Imperfections) -> float:
    """The steps in one turn, or 0 for exact drivers."""
    return 2.0 ** min(imperfections.phase_bits, _MOST_BITS) if imperfections.phase_bits else 0.0


def reached(
    imperfections: Imperfections,
    design: Architecture,
    phases: Array,
    gains: Array | None,
    noise: Array | None = None,
    *,
    transposed: bool = False,
) -> Array:
    """The phases that the heaters reach when these are set, on the last axis.

    The result has their type, float32 or float64, and may be the same array.

    Args:
        gains: Those of a `Fabrication`, in the shape of the phases.
        noise: Standard normal numbers in that shape, or None to leave the noise out.
        transposed: Turn a gradient by the phases that are reached into that by those that are set.
    """
    steps = 0.0 if transposed else driver_steps(imperfections)
    if noise is not None:
        noise = noise * imperfections.phase_noise
    if gains is None and noise is None and not steps and not imperfections.crosstalk:
        return phases

    def rows(array: Array | None) -> Array:
        own = np.require(() if array is None else array, phases.dtype, ["C", "A"])
        return own.reshape(-1, design.n_phases)

    neighbours = design.neighbours if imperfections.crosstalk else np.empty((0, 3), np.uint32)
    heaters = Heaters(steps, rows(gains), imperfections.crosstalk, neighbours, rows(noise))
    return reach(heaters, rows(phases), transposed).reshape(phases.shape)
