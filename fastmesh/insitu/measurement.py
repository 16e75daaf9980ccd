"""The measurement set-up around a chip: a power budget, checked readings, and the measured loss."""

import math
import threading
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from .chip import Chip

_LOSSLESS = 1e-12
"""A chip whose output has the length of its input to within this is taken to have no loss."""

_SETTLED = 0.01  # the relative error to which the transmission is averaged
_MOST_REPEATS = 256
"""The most readings that are averaged for the transmission. They lower the noise sixteenfold."""


def norms(fields: Array) -> Array:
    """The length of each row, as a column. It is right even where the squares are not in range."""
    parts = fields.view(np.float64)
    with np.errstate(over="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", parts, parts))
    extreme = ~((lengths > 1e-140) & (lengths < 1e140))
    if extreme.any():
        lengths[extreme] = np.hypot.reduce(parts[extreme], axis=1)
    return np.asarray(lengths[:, None])


def rescaled(fields: Array, lengths: Array, wanted: Array | float) -> Array:
    """Rows of the given lengths, scaled to the wanted ones. Dark rows stay dark.

    Rows that are not finite are dark too, so that no driver is sent NaN. Their length still
    turns the result into NaN.
    """
    with np.errstate(invalid="ignore"):
        factor = wanted / np.where(lengths > 1e-300, lengths, np.inf)
        scaled = fields.view(np.float64) * factor
        scaled[~np.isfinite(factor * lengths)[:, 0]] = 0
    return np.asarray(scaled).view(np.complex128)


class MeasurementSetup:
    """Uses a chip through the `Chip` protocol alone. Hold `lock` for a whole procedure."""

    def __init__(self, chip: Chip, shifters: int, power: float) -> None:
        self.chip = chip
        self.shifters = shifters
        self.amplitude = math.sqrt(power)
        self.transmission: Array | float = 1.0
        """τ: the share of the input power that reaches each shifter's column."""
        self.lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def ports(self, sent: Array) -> Array:
        reading = checks.shaped(
            "chip.read_ports()", self.chip.read_ports(), sent.shape, "the light"
        )
        return np.array(reading, np.complex128, order="C")  # a driver may reuse its buffer

    def powers(self) -> Array:
        reading = self.chip.read_powers()
        return checks.vector("chip.read_powers()", reading, self.shifters).astype(float)

    def transmit(self, fields: Array, backward: bool = False) -> Array:
        """`W x` or `Wᵀ δ`, measured with each pulse at full power."""
        lengths = norms(fields)
        sent = rescaled(fields, lengths, self.amplitude)
        (self.chip.send_backward if backward else self.chip.send_forward)(sent)
        return self.ports(sent) * (lengths / self.amplitude)

    def measure_loss(self) -> None:
        """Find τ. If the loss is even, lighting each input in turn gives every shifter τ in all."""
        n = self.chip.n
        probe = np.exp(1j * np.arange(n)[None] ** 2) / math.sqrt(n)
        if abs(norms(self.transmit(probe))[0, 0] - 1) < _LOSSLESS:
            return
        total = np.zeros(self.shifters)
        squares = np.zeros(self.shifters)
        for count in range(1, _MOST_REPEATS + 1):
            self.chip.send_forward(self.amplitude * np.eye(n, dtype=complex))
            reading = self.powers() / self.amplitude**2
            total = total + reading
            squares = squares + reading**2
            mean = total / count
            error = np.mean(squares / count - mean**2) / max(count - 1, 1)
            if count > 1 and error <= (_SETTLED * mean.min()) ** 2:
                break
        if not (mean > 0).all():
            raise ValueError(
                f"no light was measured at phase shifter {np.argmin(mean > 0)}: "
                "the chip's loss or noise is too high for this power"
            )
        self.transmission = mean
