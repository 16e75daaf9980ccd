"""How far a model of a chip is from the pulses that were sent through it."""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...engine.elements import ELEMENT_WORK, elements_at, packed
from ...engine.sweeps import aligned
from ...kernels.cell import NEPERS_PER_DB
from ...kernels.elements.pulse_misfit import WIDTH, PulseArrays, misfit
from ...mesh import Mesh, hardware_of
from ...parallel import threads

_MOST_NEPERS = 30
"""A descent may try any loss or gain. One such element still cannot overflow."""


class Pulses(NamedTuple):
    """Measurements, with a row for each pulse. The light that was sent has power 1."""

    phases: Array
    """(pulses, shifters): what the shifters were set to."""
    sent: Array
    """(pulses, n): the fields at the inputs."""
    received: Array
    """(pulses, n): the fields at the outputs."""
    powers: Array
    """(pulses, shifters): what the monitors read."""


def parameters_of(mesh: Mesh) -> Array:
    """A model's unknowns as one vector: the offsets, the splitter errors, and the loss in
    nepers.
    """
    parts = mesh.phase_offset, mesh.splitter_error, NEPERS_PER_DB * mesh.loss_db
    return np.concatenate(parts, axis=None)


class PulseMisfit:
    """The misfit to some pulses, as a function of the parameters of a design.

    Over random phases, every shifter of a lossless mesh sees `1/n` of the light on average. Each
    monitor's readings are scaled to that mean, so the monitors need no calibration of their own.
    """

    def __init__(self, design: Mesh, pulses: Pulses) -> None:
        self.places = hardware_of(design).architecture.elements
        self.shifters = design.phases.size
        self.first_loss = self.shifters + design.splitter_error.size
        self.count = len(pulses.phases)
        means = pulses.powers.mean(axis=0)
        relative = np.divide(pulses.powers, means, np.ones(pulses.powers.shape), where=means > 0)
        arrays = np.exp(1j * pulses.phases), pulses.sent, pulses.received, relative / design.n
        self.chunks = PulseArrays(*(packed(array, 1, WIDTH) for array in arrays))

    def __call__(
        self, parameters: Array, at_monitors: bool, at_ports: bool, end: int | None = None
    ) -> tuple[float, Array]:
        """Half the sum of the squared errors, and its gradient.

        Args:
            at_monitors: Whether the errors of the monitors' powers count.
            at_ports: Whether those of the fields at the outputs count.
            end: If it is given, light is followed only through this many elements.
        """
        angles = parameters[: self.first_loss].copy()
        angles[self.shifters :] += np.pi / 4
        nepers = parameters[self.first_loss :].clip(-_MOST_NEPERS, _MOST_NEPERS)
        elements = elements_at(self.places[:end], angles, nepers)
        chunks, *shape = self.chunks.sent.shape
        work = ELEMENT_WORK * self.count * len(elements.places)
        shares = threads.shares(chunks, 1, work, chunks)

        def task(part: int) -> Array:
            own = PulseArrays(*(array[shares[part]] for array in self.chunks))
            scratch = aligned((2, *shape), np.dtype(float))
            result = np.zeros(1 + len(parameters))  # the misfit, and then its gradient
            result[0] = misfit(elements, own, at_monitors, at_ports, scratch, result[1:])
            return result

        total = threads.total(threads.run(task, len(shares)))
        return float(total[0]), total[1:]
