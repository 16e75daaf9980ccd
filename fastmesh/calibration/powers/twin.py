"""A fitted model of a laboratory's chip."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, fields
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from ...engine import blas
from ...kernels.elements import output_powers
from ...mesh import Mesh
from .driving import Heating, bytes_needed, is_idle, nearest_drives, unseen
from .model import elements_of
from .records import RecordChunks, Records, checked_settings, fractions_of

_NOTABLE = 0.01
"""The distance from a target above which `program` warns."""


@dataclass(frozen=True, eq=False, repr=False)
class Twin:
    """A chip whose phases are `offsets + gains @ (d² + bends·d⁴)` for drives `d`.

    Make one with `fit_twin` or `measure_twin`. Powers cannot show the phases at the ports, so its
    matrix is the chip's only up to those.
    """

    design: Mesh
    """With the splitter errors and offsets that were found."""
    heaters: Array
    """For each channel, the place in `design.phases` that it drives."""
    limits: Array
    """(2, channels): the lowest and the highest drives."""
    gains: Array
    """(phases, channels). All but each heater's own entry is crosstalk."""
    bends: Array
    transmission: Array
    """Of each output with its detector, relative to the best. It is 0 for a dead one."""
    error: float
    """The mean of `½ Σ |p − q|` between `powers` and the shares that were read, on records that
    were held out. It includes their noise."""
    advice: str
    """Whether more records, less noise or another design would help; and any dead detector."""
    suspects: dict[int, str]
    """By channel, the heaters that are dead, or whose gain is over 30% from the usual one."""
    records: Records
    """The drives, ports and powers that it was fitted to."""
    names: tuple[str, ...] = field(default=())
    """Of the channels, if it came from a log with a header."""
    dark_levels: Array = field(default_factory=lambda: np.empty(0))
    """What each detector reads without light, in the units of the records. All are 0 unless the
    records show them clearly."""
    input_powers: Array = field(default_factory=lambda: np.empty(0))
    """For each input, the usual power of its light at the outputs, in those units and before their
    `transmission`. It weighs the light against the dark levels, and is 1 if there are none."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format version 4 have no dark levels."""
        Twin.__init__(self, **state)

    def __post_init__(self) -> None:
        for name, default in (("dark_levels", 0.0), ("input_powers", 1.0)):
            if not np.size(getattr(self, name)):
                object.__setattr__(self, name, np.full(self.design.n, default))
        for own in fields(self):
            if isinstance(value := getattr(self, own.name), np.ndarray):
                checks.frozen(value)

    def __repr__(self) -> str:
        kind = f"{self.design.layout}, n={self.design.n}"
        return f"<Twin {kind}, {len(self.heaters)} channels, error {self.error:.2%}>"

    def _phases(self, drives: Array) -> Array:
        return np.asarray((drives**2 + self.bends * drives**4) @ self.gains.T)

    def powers(self, drives: ArrayLike, ports: ArrayLike) -> Array:
        """What the detectors read, as shares that sum to 1: (records, n), or (n,) for one.

        That includes their dark levels. For the light alone, use `mesh`.
        """
        n = self.design.n
        design = self.design
        drives, ports = checked_settings(n, len(self.heaters), drives, ports)
        shape = np.broadcast_shapes(drives.shape[:-1], ports.shape)
        if 0 in shape:
            return np.empty((0, n))
        checks.memory(32 * math.prod(shape) * len(self.gains), "these powers", "pass fewer records")
        with blas.on_our_threads():
            phases = np.broadcast_to(self._phases(drives) % (2 * np.pi), (*shape, len(self.gains)))
        elements = elements_of(design, design.phase_offset, design.splitter_error)

        def chunk_powers(phases: Array, ports: Array) -> Array:
            powers = np.empty((n, len(ports)))
            output_powers.forward(elements, phases, ports, np.empty(2 * powers.size), powers)
            return powers

        lit_ports = np.broadcast_to(ports, shape).ravel()
        seen = RecordChunks(10 * design.n_mzi, np.atleast_2d(phases), lit_ports).rows(chunk_powers)
        light = seen * self.transmission * self.input_powers[lit_ports, None]
        return fractions_of(light + self.dark_levels).reshape(*shape, n)

    def mesh(self, drives: ArrayLike) -> Mesh:
        """The chip at these drives. The outputs' transmissions are loss after its last column."""
        values = checks.finite("drives", checks.vector("drives", drives, len(self.heaters)))
        design = self.design
        alive = self.transmission > 0
        passed = np.where(alive, self.transmission, np.median(self.transmission[alive]))
        loss = design.loss_db.copy()
        loss[-1] -= 10 * np.log10(passed)
        chip = design.with_hardware(design.splitter_error, loss, design.phase_offset)
        return chip.with_phases(self._phases(values.astype(float)))

    def _warn_of_guesses(self, target: Array) -> None:
        lit_ports = np.unique(self.records.ports)
        hidden = unseen(self.design, self.transmission, lit_ports, target)
        still = (np.ptp(abs(self.records.drives), axis=0) == 0) & (np.ptp(self.limits, axis=0) > 0)
        still &= ~is_idle(self.design, target.shape[1])[self.heaters]
        if count := len(np.union1d(hidden, self.heaters[still])):
            warnings.warn(
                f"the target depends on {count} shifters that the records cannot show, so the chip "
                "may miss it. An input was never lit, a heater never changed, detectors are dead, "
                "or the design has too few paths for powers to show its inner phases",
                stacklevel=3,
            )

    @overload
    def program(
        self, target: ArrayLike, *, seed: Seed = ..., return_error: Literal[False] = ...
    ) -> Array: ...
    @overload
    def program(
        self, target: ArrayLike, *, seed: Seed = ..., return_error: Literal[True]
    ) -> tuple[Array, float]: ...
    def program(
        self, target: ArrayLike, *, seed: Seed = 0, return_error: bool = False
    ) -> Array | tuple[Array, float]:
        """The drives within the limits that come nearest to `target`, with little heat.

        `target` has a row for each output, and a column for each of the first inputs. If it is real
        and has no negative entry, it holds the powers that the detectors should read above their
        dark levels, and the error is their mean `½ Σ |p − q|`. Otherwise it holds amplitudes, and
        the error is that of `fastmesh.program`, for the best phases at the ports and without their
        transmissions. A warning gives an error above 1%.

        No heater gets a whole turn more than it needs, and those that only turn a port's phase stay
        cold. Give amplitudes with no negative entry as a complex array.

        Args:
            seed: Of the random starts, which are tried if the heaters cannot reach `target`.
            return_error: Give `(drives, error)`.
        """
        checks.flag("return_error", return_error)
        wanted: Any = checks.finite("target", checks.numeric("target", target))
        wanted = wanted[:, None] if wanted.ndim == 1 else wanted
        n = self.design.n
        if wanted.ndim != 2 or not 1 <= wanted.shape[1] <= len(wanted) == n:
            raise ValueError(
                f"target must have the shape of the chip's matrix, {(n, n)}, or only its first "
                f"columns, got {np.shape(target)}"
            )
        if not (lit_by := wanted.any(axis=0)).all():
            raise ValueError(f"column {lit_by.argmin()} of target is all zeros")
        inputs = max(wanted.shape[1], len(np.unique(self.records.ports)))
        size = bytes_needed(self.design, inputs, len(self.heaters))
        checks.memory(size, "programming this twin", "use fastmesh.program on twin.design")
        self._warn_of_guesses(wanted)
        heating = Heating(self.heaters, self.limits, self.gains, self.bends)
        with blas.limited(1):
            found = nearest_drives(
                self.design, heating, self.transmission, wanted, checks.generator(seed)
            )
        if found[1] > _NOTABLE:
            warnings.warn(
                f"the heaters cannot reach target: the nearest found is {found[1]:.1%} off",
                stacklevel=2,
            )
        return found if return_error else found[0]
