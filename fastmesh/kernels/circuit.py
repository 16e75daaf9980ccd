"""A mesh as the kernels see it.

Light crosses a mesh in `depth + 1` *steps*. Step `c` applies the loss of column `c − 1`, then
any *lone* shifters, which belong to no MZI, and then the MZIs of column `c`. The last step has
no MZIs. A phase screen is a step's worth of lone shifters.

Kernels that vectorize along a column keep per-port values in *planes*: the even ports, then
the odd ports, each padded so that a whole vector can be read from any port. Where a column joins
neighbours, its upper ports are then adjacent, and so are its lower ones. A *scattered* column's
ports are first copied to two spare stretches at the end of the plane, and afterwards back.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array, checks
from ..simd.access import LANES, load, load_split
from ..simd.jit import also_compiled, inline
from ..simd.trig import two_phasors
from ..simd.vector import Vec

FIRST_MZI, PAIRS, TOP, BOTTOM, LAG, LONES = range(6)
"""The columns of `Circuit.steps`: the number of the step's first MZI; where its pairs begin in
`ports`; the places of that MZI's two ports in a plane; its lag (see `strips`); and where its lone
shifters begin in `ports`."""

NO_TURNS = checks.frozen(np.empty((0, 0)))


class Circuit(NamedTuple):
    n: int
    plane: int
    """Length of a plane: two stretches, or four if any column is scattered."""
    cell: int
    steps: Array
    """(depth + 2, 6). The last row only ends the ranges of the one before."""
    ports: Array
    """Upper and lower port of each MZI, shared by equal columns. Then the port and the phase's
    number for each lone shifter."""
    phases: Array
    """None is larger than `PHASE_LIMIT`."""
    splitters: Array
    """The cosines and sines that `cell.splitter` reads."""
    transmission: Array
    """(depth, two stretches): the amplitude that each column lets through. Empty without loss."""
    turns: Array = NO_TURNS
    """(2, phases and a spare vector): their cosines and sines, unless it is empty."""


@also_compiled
def stretch_length(n: int) -> int:
    return (n + 1) // 2 + LANES


@inline
def place(circuit: Circuit, port: int) -> int:
    """Position of a port in a plane."""
    return (port & 1) * stretch_length(circuit.n) + (port >> 1)


@inline
def step_count(circuit: Circuit) -> int:
    return circuit.steps.shape[0] - 1


@inline
def entry(circuit: Circuit, step: int, which: int) -> int:
    return circuit.steps[np.uint64(step), np.uint64(which)]


@inline
def listed(circuit: Circuit, position: int) -> int:
    return int(circuit.ports[np.uint64(position)])


@inline
def column_of(circuit: Circuit, step: int) -> tuple[int, int, int, int]:
    """A step's first MZI, its number of MZIs, and the places of that MZI's two ports."""
    first = entry(circuit, step, FIRST_MZI)
    size = entry(circuit, step + 1, FIRST_MZI) - first
    return first, size, entry(circuit, step, TOP), entry(circuit, step, BOTTOM)


@inline
def is_scattered(circuit: Circuit, step: int) -> bool:
    return entry(circuit, step, TOP) >= 2 * stretch_length(circuit.n)


@inline
def lones_of(circuit: Circuit, step: int) -> tuple[int, int]:
    """The range in `ports` of a step's lone shifters, which take two entries each."""
    return entry(circuit, step, LONES), entry(circuit, step + 1, LONES)


@inline
def shifters_of(circuit: Circuit, mzi: int) -> tuple[int, int]:
    """Positions of an MZI's θ and φ among the phases."""
    theta = circuit.n + mzi
    return theta, theta + entry(circuit, step_count(circuit), FIRST_MZI)


@inline
def phasors(circuit: Circuit, theta: int, phi: int, count: int) -> tuple[Vec, Vec]:
    """`exp(iθ)` and `exp(iφ)` of a vector of MZIs, whose phases begin at these positions."""
    gap = circuit.turns.shape[1]
    if gap:
        return load_split(circuit.turns, theta, gap), load_split(circuit.turns, phi, gap)
    return two_phasors(load(circuit.phases, theta, count), load(circuit.phases, phi, count))


@inline
def line_up(circuit: Circuit, step: int, planes: Array, start: int, stop: int, back: bool) -> None:
    """For a scattered column, copy its ports to the spare stretches, or `back` from them.

    This is done in the planes `start` to `stop − 1`, which hold real and imaginary parts in turn.
    """
    _, size, top, bottom = column_of(circuit, step)
    if not is_scattered(circuit, step):
        return
    pairs, flat, plane = entry(circuit, step, PAIRS), planes.flat, circuit.plane
    for base in range(start * plane, stop * plane, 2 * plane):
        for side in range(2):
            spare = base + (bottom if side else top)
            for k in range(size):
                home = base + place(circuit, listed(circuit, pairs + 2 * k + side))
                source, target = (spare + k, home) if back else (home, spare + k)
                flat[np.uint64(target)] = flat[np.uint64(source)]
                flat[np.uint64(target + plane)] = flat[np.uint64(source + plane)]
