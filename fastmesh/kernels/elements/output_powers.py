"""The output powers for one lit input, when every record meets other phases, and their derivatives.

Arrays have a row for each shifter or port, and a column for each record. The records are a whole
number of `CHUNK`s.
"""

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, get, load, load_doubles, put, store
from ...simd.jit import allocating, kernel
from ...simd.trig import phasor
from ...simd.vector import conj, power
from ...simd.views import window
from .pulse_misfit import WIDTH
from .walk import PITCH, Elements, PerSample, backward_pass, forward_pass, without_directions

CHUNK = WIDTH * LANES
"""The records that pass the mesh together."""


@allocating
def _new_rows(count: int, parts: int) -> Array:
    """`count` rows for one chunk, of real numbers if `parts` is 1, or of complex ones if
    it is 2.
    """
    return np.empty((count, 1, WIDTH, parts, LANES))


@allocating
def _per_sample(phases: Array, first: int, drives: Array, slopes: Array) -> PerSample:
    """Fill `drives` with the phasors of the chunk that starts at the record `first`."""
    for row in range(len(phases)):
        for vector in range(WIDTH):
            angle = load_doubles(phases, row * phases.shape[1] + first + vector * LANES)
            put(drives, (row * WIDTH + vector) * PITCH, phasor(angle))
    return PerSample(drives, window(drives, (0, 0, 0, 0, 0, 0)), slopes)


@kernel
def forward(elements: Elements, phases: Array, ports: Array, fields: Array, powers: Array) -> None:
    """Set the output `powers`, and the `fields` that `backward` starts from.

    Args:
        phases: (shifters, records): what the drives add to the elements' own phases, in radians.
        ports: (records,): the input that gets unit power.
        fields: Flat, and twice the size of `powers`.
        powers: (n, records).
    """
    n = len(powers)
    drives = _new_rows(len(phases), 2)
    for first in range(0, len(ports), CHUNK):
        own = window(fields, (2 * n * first, n, 1, WIDTH, 2, LANES))
        for at in range(own.size):
            own.flat[at] = 0.0
        for pulse_arrays in range(CHUNK):
            own[ports[first + pulse_arrays], 0, pulse_arrays // LANES, 0, pulse_arrays % LANES] = (
                1.0
            )
        per_sample = _per_sample(phases, first, drives, drives[:0])
        forward_pass(without_directions(elements), per_sample, False, own, own[:0])
        for at in range(n * WIDTH):
            place = at // WIDTH * len(ports) + first + at % WIDTH * LANES
            store(powers, place, LANES, power(get(own, at * PITCH)))


@kernel
def backward(
    elements: Elements, phases: Array, fields: Array, weights: Array, slopes: Array
) -> None:
    """Set `slopes` to each record's derivatives of `Σ weights·powers`.

    Args:
        fields: As `forward` left them.
        weights: (n, records).
        slopes: (parameters, records), for the first parameters: the shifters, and then the
            couplers.
    """
    n, records = weights.shape
    sums = np.zeros(len(elements.factors))
    drives = _new_rows(len(phases), 2)
    sample_slopes = _new_rows(len(slopes), 1)
    scratch = _new_rows(2 * n, 2)
    shape = n, 1, WIDTH, 2, LANES
    own = window(scratch, (0, *shape))
    adjoints = window(scratch, (scratch.size // 2, *shape))
    for first in range(0, records, CHUNK):
        for at in range(n * WIDTH):
            field = get(fields, 2 * n * first + at * PITCH)
            weight = load(weights, at // WIDTH * records + first + at % WIDTH * LANES, LANES)
            put(own, at * PITCH, field)
            put(adjoints, at * PITCH, conj(field) * (weight + weight))
        backward_pass(
            without_directions(elements),
            _per_sample(phases, first, drives, sample_slopes),
            own,
            adjoints,
            scratch[:0],
            sums,
        )
        for at in range(len(slopes) * WIDTH):
            place = at // WIDTH * records + first + at % WIDTH * LANES
            store(slopes, place, LANES, load(sample_slopes, at * LANES, LANES))
