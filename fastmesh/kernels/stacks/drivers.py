"""From the phases that are set to those that the heaters reach, for a row of phases for each mesh.

A heater can only add phase, so the phase is first taken within one turn. The driver rounds it, the
heater's gain multiplies it, and each heater then gets a share of the heat of its neighbours. Noise
comes last. The vectors run along a row, so one large mesh is served as well as many small ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array
from ...parallel.spinning import parallel_for
from ...parallel.tokens import is_cancelled
from ...simd.access import lanes_of, load, store
from ...simd.jit import allocating, inline, kernel
from ...simd.vector import Vec, floor, mul_add, nearest

_TURN = 2 * math.pi

_SLACK = 2.0**-16
"""A phase within this share of a turn below 0 stays there. Real matrices have phases of exactly 0,
and rounding errors must not decide whether their heaters are cold or at full power."""

_CHECKED_PHASES = 2**14
"""The phases between two checks of the cancellation token."""


class Heaters(NamedTuple):
    """What stands between a number and a phase shift. Arrays are (meshes, phases), or empty."""

    steps: float
    """The driver's steps in one turn. 0 means that it is exact."""
    gains: Array
    crosstalk: float
    neighbours: Array
    """(phases, 3): the heaters next to each. The number of phases stands for none."""
    noise: Array
    """In radians."""


@inline
def _driven(heaters: Heaters, phases: Vec) -> Vec:
    """Within one turn, and rounded to the driver's steps."""
    if heaters.steps:
        turns = nearest(phases * (heaters.steps / _TURN)) * (1 / heaters.steps)
        return (turns - floor(turns)) * _TURN
    if heaters.crosstalk or heaters.gains.size:
        return mul_add(floor(mul_add(phases, 1 / _TURN, _SLACK)), -_TURN, phases)
    return phases


@inline
def _sum_neighbours(neighbours: Array, values: Array, sums: Array) -> None:
    for k in range(len(neighbours)):
        first, second, third = neighbours[k, 0], neighbours[k, 1], neighbours[k, 2]
        sums[k] = values[first] + values[second] + values[third]


@allocating
def _reach(given: Any, part: int) -> None:
    heaters, phases, transposed, out, parts, token = given
    meshes, size = phases.shape
    own = np.zeros(size + 1, phases.dtype)  # the last stays 0, for a neighbour that is missing
    beside = np.zeros(size, phases.dtype)
    for mesh in range(meshes * part // parts, meshes * (part + 1) // parts):
        if mesh % (1 + _CHECKED_PHASES // size) == 0 and is_cancelled(token):
            return
        row = mesh * size
        for at in range(0, size, lanes_of(phases)):
            value = load(phases, row + at, size - at)
            if not transposed:
                value = _driven(heaters, value)
                if heaters.gains.size:
                    value = value * load(heaters.gains, row + at, size - at)
            store(own, at, size - at, value)
        if heaters.crosstalk:
            _sum_neighbours(heaters.neighbours, own, beside)
        for at in range(0, size, lanes_of(phases)):
            count = size - at
            value = mul_add(load(beside, at, count), heaters.crosstalk, load(own, at, count))
            if transposed and heaters.gains.size:
                value = value * load(heaters.gains, row + at, count)
            if not transposed and heaters.noise.size:
                value = value + load(heaters.noise, row + at, count)
            store(out, row + at, count, value)


@kernel
def reach(
    heaters: Heaters,
    phases: Array,
    transposed: bool,
    out: Array,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Set `out` to what the heaters reach.

    If it is `transposed`, `phases` holds a gradient by what they reach, and `out` gets that by what
    is set. Rounding has no useful derivative, so the gradient passes straight through it.
    """
    parallel_for(slot, _reach, (heaters, phases, transposed, out, parts, token), parts, token)
