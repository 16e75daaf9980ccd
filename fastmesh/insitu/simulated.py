"""A simulated chip, whose flaws can be learned only by measuring it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from ..mesh import Imperfections, Mesh, engine_of, hardware_of, rows_of
from ..mesh.imperfections import combined, fabricate, reached, standard, with_optics

_POISSON_LIMIT = 1e12  # photon counts above this are drawn from a normal distribution


class SimulatedChip:
    """A `Chip` made of a mesh, with all its hardware, and of these flaws.

    Args:
        imperfections: The process from which it is drawn. Its splitter errors and loss add to the
            mesh's own, and its phase noise is drawn whenever the phases are set. `photons`,
            `uneven_loss_db`, `phase_bits` and `crosstalk` may also be given by themselves. A pulse
            of full power has the power 1.
        detector_noise: The standard deviation of each reading of each pulse: of the power at
            a shifter, and of the complex amplitude at a port.
        random_offset: Each shifter adds a fixed further phase, uniform from 0 to this.
        port_amplitude_error: The standard deviation of the fixed relative error of each port's
            modulator and of its receiver.
        port_phase_error: The same for their phases, in radians.
        seed: Seeds the fixed flaws and the noise.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        imperfections: Imperfections | None = None,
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
        self._imperfections = combined(
            imperfections,
            photons=photons,
            uneven_loss_db=uneven_loss_db,
            phase_bits=phase_bits,
            crosstalk=crosstalk,
        )
        self._photons = self._imperfections.photons or math.inf
        self._detector_noise = checks.not_negative("detector_noise", detector_noise)
        amplitude = checks.not_negative("port_amplitude_error", port_amplitude_error)
        phase = checks.not_negative("port_phase_error", port_phase_error)
        # A stream for each flaw, so that turning one on does not change the others.
        self._rng, ports, losses = checks.generator(seed).spawn(3)
        offsets, splitters, gains, self._phase_rng = losses.spawn(4)
        streams = {"splitter_error": splitters, "loss_db": losses, "gains": gains}
        design = hardware_of(mesh).architecture
        drawn = fabricate(
            self._imperfections, design, lambda kind: standard(kind, design, streams[kind])
        )
        self._gains = drawn.gains
        mesh = with_optics(mesh, drawn)
        if checks.not_negative("random_offset", random_offset):
            extra = offsets.uniform(0, random_offset, mesh.phases.size)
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_imperfections" not in state:  # released pickles hold the drivers' flaws by themselves
            flaws = Imperfections(crosstalk=state.pop("_crosstalk"), phase_bits=state.pop("_bits"))
            state.pop("_neighbours", None)
            state |= {"_imperfections": flaws, "_gains": None}
        vars(self).update(state)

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
        self._mesh = self._with_phases(phases, is_noisy=bool(self._imperfections.phase_noise))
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

    def _with_phases(self, phases: ArrayLike, is_noisy: bool) -> Mesh:
        """The mesh with what its heaters reach when these phases are set."""
        design = hardware_of(self._mesh).architecture
        given = checks.finite("phases", checks.vector("phases", phases, design.n_phases))
        noise = standard("noise", design, self._phase_rng) if is_noisy else None
        actual = reached(
            self._imperfections, design, given.astype(float, copy=False), self._gains, noise
        )
        is_same = np.array_equal(actual, self._mesh.phases)
        return self._mesh if is_same else self._mesh.with_phases(actual)


def true_mesh(chip: SimulatedChip, phases: ArrayLike) -> Mesh:
    """With the chip's flaws, and what its heaters reach at these phases, without their noise."""
    return chip._with_phases(phases, is_noisy=False)
