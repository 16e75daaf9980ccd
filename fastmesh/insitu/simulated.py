"""A simulated chip, whose flaws can be learned only by measuring it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from _fastmesh.threads import cached_property
from ..mesh import Mesh, engine_of, hardware_of, rows_of

_POISSON_LIMIT = 1e12  # photon counts above this are drawn from a normal distribution


class SimulatedChip:
    """A `Chip` made of a mesh, with all its hardware, and of these flaws.

    Args:
        photons: Detected in a pulse of power 1. This sets the shot noise; None means none.
        detector_noise: The standard deviation of each reading of each pulse: of the power at
            a shifter, and of the complex amplitude at a port.
        uneven_loss_db: Each waveguide loses a fixed extra amount in each column, uniform from
            0 to this.
        random_offset: Each shifter adds a fixed further phase, uniform from 0 to this.
        port_amplitude_error: The standard deviation of the fixed relative error of each port's
            modulator and of its receiver.
        port_phase_error: The same for their phases, in radians.
        phase_bits: The resolution of the phase drivers over 2π. None means exact.
        crosstalk: The share of each heater's phase, taken in [0, 2π), that reaches the heaters
            above and below it and the other heater of its MZI.
        seed: Seeds the fixed flaws and the noise.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        photons: float | None = None,
        detector_noise: float = 0.0,
        uneven_loss_db: float = 0.0,
        random_offset: float = 0.0,
        port_amplitude_error: float = 0.0,
        port_phase_error: float = 0.0,
        phase_bits: int | None = None,
        crosstalk: float = 0.0,
        seed: Seed = None,
    ) -> None:
        checks.instance("mesh", mesh, Mesh, "clements(n)")
        self._photons = math.inf if photons is None else checks.positive("photons", photons)
        self._detector_noise = checks.not_negative("detector_noise", detector_noise)
        self._bits = None if phase_bits is None else checks.integer("phase_bits", phase_bits, 1)
        self._crosstalk = checks.fraction("crosstalk", crosstalk)
        amplitude = checks.not_negative("port_amplitude_error", port_amplitude_error)
        phase = checks.not_negative("port_phase_error", port_phase_error)
        # A stream for each flaw, so that turning one on does not change the others.
        self._rng, ports, losses = checks.generator(seed).spawn(3)
        if checks.not_negative("uneven_loss_db", uneven_loss_db):
            extra = losses.uniform(0, uneven_loss_db, mesh.loss_db.shape)
            mesh = mesh.with_hardware(mesh.splitter_error, mesh.loss_db + extra, mesh.phase_offset)
        if checks.not_negative("random_offset", random_offset):
            extra = losses.spawn(1)[0].uniform(0, random_offset, mesh.phases.size)
            mesh = mesh.with_hardware(mesh.splitter_error, mesh.loss_db, mesh.phase_offset + extra)
        self._port_gains = None  # by direction, then modulators and receivers
        if amplitude or phase:
            size, turn = ports.standard_normal((2, 2, 2, mesh.n))
            self._port_gains = (1 + amplitude * size) * np.exp(1j * phase * turn)
        self._mesh = mesh
        self._light: Array | None = None
        self._ports: Array | None = None
        self._backward = False
        self._measurements = 0
        self.set_phases(mesh.phases)

    def __repr__(self) -> str:
        """It does not show the flaws, which are to be learned by measuring."""
        mesh = self._mesh
        light = f", {self._photons:g} photons" * (self._photons < math.inf)
        return f"<SimulatedChip {mesh.layout}, n={mesh.n}{light}, {self._measurements} pulses sent>"

    @property
    def n(self) -> int:
        return self._mesh.n

    @property
    def measurements(self) -> int:
        """The number of pulses sent so far."""
        return self._measurements

    def set_phases(self, phases: ArrayLike) -> None:
        actual = checks.vector("phases", phases, self._mesh.phases.size)
        if self._bits or self._crosstalk:
            actual = checks.finite("phases", actual) % (2 * np.pi)
        if self._bits:
            levels = 2.0 ** min(self._bits, 53)
            actual = np.round(actual * (levels / (2 * np.pi))) % levels * (2 * np.pi / levels)
        if self._crosstalk:
            actual = actual + self._crosstalk * self._of_neighbours(actual)
        if not np.array_equal(actual, self._mesh.phases):
            self._mesh = self._mesh.with_phases(actual)
        self._light = self._ports = None

    def send_forward(self, fields: ArrayLike) -> None:
        self._send(fields, backward=False)

    def send_backward(self, fields: ArrayLike) -> None:
        self._send(fields, backward=True)

    def read_ports(self) -> Array:
        if self._ports is None:
            self._ports = (self._mesh.backward if self._backward else self._mesh)(self._sent())
        ports = self._ports.copy()
        if self._port_gains is not None:
            ports *= self._port_gains[int(self._backward), 1]
        # Reading amplitude and phase together costs one photon of noise.
        if variance := 1 / self._photons + self._detector_noise**2:
            noise = self._rng.standard_normal((len(ports), 2 * self.n)).view(complex)
            ports += math.sqrt(variance / 2) * noise
        return ports

    def read_powers(self) -> Array:
        light = self._sent()
        self._ports, powers = engine_of(self._mesh).monitor(light, self._backward)
        if self._photons < math.inf:
            mean = powers * self._photons
            few = mean < _POISSON_LIMIT
            counted = self._rng.poisson(np.where(few, mean, 0))
            powers = np.where(few, counted, self._rng.normal(mean, np.sqrt(mean))) / self._photons
        if self._detector_noise:
            powers += self._rng.normal(0, self._detector_noise * math.sqrt(len(light)), powers.size)
        return powers

    def _send(self, fields: ArrayLike, backward: bool) -> None:
        light = rows_of(self._mesh, "fields", fields)[0].copy()
        if self._port_gains is not None:
            light *= self._port_gains[int(backward), 0]
        self._light = light
        self._ports = None
        self._backward = backward
        self._measurements += len(light)

    def _sent(self) -> Array:
        if self._light is None:
            raise RuntimeError("there is nothing to read: send light after setting the phases")
        return self._light

    def _of_neighbours(self, phases: Array) -> Array:
        """For each heater, the sum of the phases next to it."""
        first, second = self._neighbours
        return np.bincount(first, phases[second], phases.size) + np.bincount(
            second, phases[first], phases.size
        )

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        """Pairs of heaters: the two of an MZI, and those next to each other across the chip."""
        design = hardware_of(self._mesh).architecture
        layout = design.layout
        standalone = design.standalone_phases
        _, theta, phi = design.split(np.arange(design.n_phases))
        columns = layout.column_numbers()
        order = np.lexsort((layout.pairs()[:, 0], columns))
        above, below = (side[np.diff(columns) == 0] for side in (order[:-1], order[1:]))
        beside = (np.diff(design.standalone_ports) == 1) & (np.diff(design.standalone_steps) == 0)
        return (
            np.concatenate([theta, theta[above], phi[above], standalone[:-1][beside]]),
            np.concatenate([phi, theta[below], phi[below], standalone[1:][beside]]),
        )


def true_mesh(chip: SimulatedChip) -> Mesh:
    """With the chip's flaws, and the phases that its heaters have reached."""
    return chip._mesh
