"""How far a model is from a chip's readings, when every pulse met other phases."""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, lane_sum, spread
from ...simd.jit import kernel
from ...simd.vector import conj, power
from ...simd.views import window
from .walk import PITCH, Gates, Pulses, advance, get, plain, put, retreat

WIDTH = 4
"""Vectors in a chunk of pulses."""


class Record(NamedTuple):
    """Each array is a stack of chunks of pulses, laid out as in `walk`."""

    drives: Array
    sent: Array
    received: Array
    powers: Array


@kernel
def misfit(
    gates: Gates, record: Record, at_monitors: bool, at_ports: bool, room: Array, gradient: Array
) -> float:
    """Half the squared errors. Their gradient is added. `room` holds two chunks of fields."""
    shape, total = (room.shape[1], 1, WIDTH, 2, LANES), 0.0  # constants let LLVM unroll the walk
    fields, adjoints = window(room, (0, *shape)), window(room, (room.size // 2, *shape))
    bare, none = plain(gates), window(room, (0, 0, 0, 0, 0, 0))
    for chunk in range(len(record.sent)):
        powers, squares = record.powers[chunk], spread(0.0)
        pulses = Pulses(record.drives[chunk], powers[: len(powers) * np.int64(at_monitors)], none)
        for at in range(0, fields.size, PITCH):
            put(fields, at, get(record.sent, chunk * fields.size + at))
        advance(bare, pulses, False, fields, fields[:0])
        for at in range(0, fields.size, PITCH):
            error = (get(fields, at) - get(record.received, chunk * fields.size + at)) * (
                1.0 * at_ports
            )
            squares = squares + power(error)
            put(adjoints, at, conj(error))
        total += lane_sum(squares) + retreat(bare, pulses, fields, adjoints, fields[:0], gradient)
    return 0.5 * total
