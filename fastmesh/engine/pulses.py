"""Comparing a model with a record of pulses, which are split over threads."""

import numpy as np

from _fastmesh import Array
from ..kernels.gates import pulses
from ..simd.access import LANES
from . import threads
from .sweeps import aligned

_GATE_WORK = 2


def _in_vectors(rows: Array) -> Array:
    """Pulses are padded with dark ones."""
    parts = [rows.real, rows.imag] if rows.dtype.kind == "c" else [rows]
    count, width = -(-len(rows) // LANES), rows.shape[1]
    packed = aligned((count, width, len(parts), LANES), np.dtype(float))
    for index, part in enumerate(parts):
        padded = np.pad(part, [(0, count * LANES - len(rows)), (0, 0)])
        packed[:, :, index] = padded.reshape(count, LANES, width).swapaxes(1, 2)
    return packed


class Misfit:
    """Its parameters, as `Architecture.gates` numbers them: offsets, errors, loss in nepers."""

    def __init__(self, gates: Array, couplers: int, drives: Array, *readings: Array) -> None:
        """Arrays have a row per pulse. The readings are the last three of a `pulses.Record`."""
        self.gates, self.shifters, self.angles = gates, drives.shape[1], drives.shape[1] + couplers
        self.record = pulses.Record(*map(_in_vectors, (np.exp(1j * drives), *readings)))

    def __call__(
        self, parameters: Array, at_monitors: bool, at_ports: bool, gates: int | None = None
    ) -> tuple[float, Array]:
        """Half the squared errors, and their gradient. Only the first `gates` count, if given."""
        factors, angles = np.zeros((len(parameters), 2)), parameters[: self.angles].copy()
        angles[self.shifters :] += np.pi / 4
        factors[: self.angles, 0], factors[: self.angles, 1] = np.cos(angles), np.sin(angles)
        factors[self.angles :, 0] = np.exp(-parameters[self.angles :].clip(-30, 30))
        used, (count, n) = self.gates[:gates], self.record.sent.shape[:2]
        shares = threads.shares(count, 1, _GATE_WORK * LANES * count * len(used), count)

        def task(part: int) -> Array:
            state, sums = (
                aligned((rows, LANES), np.dtype(float)) for rows in (4 * n, len(factors))
            )
            sums[:], share = 0, shares[part]
            value = pulses.misfit(
                used,
                factors,
                self.record,
                at_monitors,
                at_ports,
                share.start,
                share.stop,
                state,
                sums,
            )
            return np.append(value, np.einsum("ij->i", sums))

        total = threads.total(threads.run(task, len(shares)))
        return float(total[0]), total[1:]
