"""What a laboratory can do with a chip, and nothing more."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from _fastmesh import Array


@runtime_checkable
class Chip(Protocol):
    """A reciprocal device with `n` ports on each side and a power monitor after each shifter.

    Light is sent as a complex array of shape (pulses, n), one row after another. The readings
    refer to the latest such train of pulses. Power is `|amplitude|²`.
    """

    @property
    def n(self) -> int: ...

    def set_phases(self, phases: Array) -> None:
        """Drive the phase shifters, in radians."""

    def send_forward(self, fields: Array) -> None:
        """Send pulses in at the inputs."""

    def send_backward(self, fields: Array) -> None:
        """Send pulses in at the outputs."""

    def read_ports(self) -> Array:
        """The complex amplitudes that left on the far side: (pulses, n)."""

    def read_powers(self) -> Array:
        """The power at each shifter, summed over the pulses, in the order of the phases."""
