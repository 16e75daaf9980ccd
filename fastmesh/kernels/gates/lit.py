"""The output powers for one lit input, when every record meets other phases.

Arrays have a row for each shifter or port, and a column for each record, in whole chunks.
"""

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, load_doubles, store
from ...simd.jit import allocating, kernel
from ...simd.trig import phasor
from ...simd.vector import conj, power
from ...simd.views import window
from .misfit import WIDTH
from .walk import PITCH, Gates, Pulses, advance, get, plain, put, retreat

CHUNK = WIDTH * LANES


@allocating
def _rows(count: int, parts: int) -> Array:
    return np.empty((count, 1, WIDTH, parts, LANES))


@allocating
def _driven(phases: Array, first: int, drives: Array, slopes: Array) -> Pulses:
    for row in range(len(phases)):
        for vector in range(WIDTH):
            angle = load_doubles(phases, row * phases.shape[1] + first + vector * LANES)
            put(drives, (row * WIDTH + vector) * PITCH, phasor(angle))
    return Pulses(drives, window(drives, (0, 0, 0, 0, 0, 0)), slopes)


@kernel
def shine(gates: Gates, phases: Array, ports: Array, fields: Array, powers: Array) -> None:
    """Set the `powers`, and for `look_back` the `fields`, which have twice their size."""
    n, drives = len(powers), _rows(len(phases), 2)
    for first in range(0, len(ports), CHUNK):
        own = window(fields, (2 * n * first, n, 1, WIDTH, 2, LANES))
        for at in range(own.size):
            own.flat[at] = 0.0
        for record in range(CHUNK):
            own[ports[first + record], 0, record // LANES, 0, record % LANES] = 1.0
        pulses = _driven(phases, first, drives, drives[:0])
        advance(plain(gates), pulses, False, own, own[:0])
        for at in range(n * WIDTH):
            place = at // WIDTH * len(ports) + first + at % WIDTH * LANES
            store(powers, place, LANES, power(get(own, at * PITCH)))


@kernel
def look_back(gates: Gates, phases: Array, fields: Array, weights: Array, slopes: Array) -> None:
    """For each record, the derivative of `Σ weights·powers` by the first parameters."""
    (n, records), sums = weights.shape, np.zeros(len(gates.factors))
    drives, found, room = _rows(len(phases), 2), _rows(len(slopes), 1), _rows(2 * n, 2)
    shape = n, 1, WIDTH, 2, LANES
    own, adjoints = window(room, (0, *shape)), window(room, (room.size // 2, *shape))
    for first in range(0, records, CHUNK):
        for at in range(n * WIDTH):
            field = get(fields, 2 * n * first + at * PITCH)
            weight = load(weights, at // WIDTH * records + first + at % WIDTH * LANES, LANES)
            put(own, at * PITCH, field)
            put(adjoints, at * PITCH, conj(field) * (weight + weight))
        retreat(plain(gates), _driven(phases, first, drives, found), own, adjoints, room[:0], sums)
        for at in range(len(slopes) * WIDTH):
            place = at // WIDTH * records + first + at % WIDTH * LANES
            store(slopes, place, LANES, load(found, at * LANES, LANES))
