"""How far a model is from a chip's amplitudes and monitors, when every pulse met other phases."""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, broadcast, get, lane_sum, put
from ...simd.jit import kernel
from ...simd.vector import conj, power
from ...simd.views import window
from .walk import PITCH, Elements, PerSample, backward_pass, forward_pass, without_directions

WIDTH = 4
"""The vectors in a chunk of pulses. They share the cost of reading an element."""


class PulseArrays(NamedTuple):
    """Each array is a stack of chunks of pulses, and a chunk is laid out as in `walk.py`."""

    drives: Array
    """The phasors of the phases that were set."""
    sent: Array
    """The fields at the inputs."""
    received: Array
    """The fields that were read at the outputs."""
    powers: Array
    """What the monitors read."""


@kernel
def misfit(
    elements: Elements,
    pulse_arrays: PulseArrays,
    at_monitors: bool,
    at_ports: bool,
    scratch: Array,
    gradient: Array,
) -> float:
    """Half the sum of the squared errors. Its gradient by all parameters is added to `gradient`.

    Args:
        at_monitors: Whether the errors of the monitors' powers count.
        at_ports: Whether those of the fields at the outputs count.
        scratch: Two chunks of fields.
    """
    # constants let LLVM unroll the walk
    shape = scratch.shape[1], 1, WIDTH, 2, LANES
    total = 0.0
    fields = window(scratch, (0, *shape))
    adjoints = window(scratch, (scratch.size // 2, *shape))
    bare = without_directions(elements)
    none = window(scratch, (0, 0, 0, 0, 0, 0))
    for chunk in range(len(pulse_arrays.sent)):
        powers = pulse_arrays.powers[chunk]
        squares = broadcast(0.0)
        per_sample = PerSample(
            pulse_arrays.drives[chunk], powers[: len(powers) * np.int64(at_monitors)], none
        )
        for at in range(0, fields.size, PITCH):
            put(fields, at, get(pulse_arrays.sent, chunk * fields.size + at))
        forward_pass(bare, per_sample, False, fields, fields[:0])
        for at in range(0, fields.size, PITCH):
            received = get(pulse_arrays.received, chunk * fields.size + at)
            error = (get(fields, at) - received) * (1.0 * at_ports)
            squares = squares + power(error)
            put(adjoints, at, conj(error))
        total += lane_sum(squares) + backward_pass(
            bare, per_sample, fields, adjoints, fields[:0], gradient
        )
    return 0.5 * total
