"""A mesh as the kernels see it.

Light crosses a mesh in `depth + 1` *steps*. Step `c` applies the loss of column `c − 1`, then any
*standalone* shifters, which belong to no MZI, and then the MZIs of column `c`. The last step has no
MZIs. A phase screen is a step's worth of standalone shifters.

Kernels whose vectors run along a column keep one number for each port in a *plane*. Its first half
holds the even ports and its second half the odd ones:

    0 2 4 6 · · · ·   1 3 5 7 · · · ·

The dots are padding, which lets a whole vector be read from any port. A column that joins (0, 1),
(2, 3), … or (1, 2), (3, 4), … then has its upper ports side by side, and its lower ones too, so
each is one plain load. Any other column is *scattered*. Its ports are first copied to two spare
half planes at the end, and afterwards back.
"""

from typing import NamedTuple

import numpy as np

from _fastmesh import Array, checks
from ..simd.access import LANES, load, load_split
from ..simd.jit import also_compiled, inline
from ..simd.trig import two_phasors
from ..simd.vector import Vec

# The columns of `Circuit.steps`.
FIRST_MZI = 0
"""The number of the step's first MZI."""

PAIRS = 1
"""Where the ports of its MZIs begin in `Circuit.ports`."""

TOP = 2
"""The place in a plane of the first MZI's upper port. Those of the other MZIs follow it."""

BOTTOM = 3
"""The same for the lower ports."""

LAG = 4
"""By how many MZIs the column is shifted against the strips of `shears/strips.py`."""

STANDALONE = 5
"""Where its standalone shifters begin in `Circuit.ports`."""

NO_PHASORS = checks.frozen(np.empty((0, 0)))


class Circuit(NamedTuple):
    n: int
    """The number of ports."""
    plane: int
    """The length of a plane: two half planes, or four if any column is scattered."""
    cell: int
    """From `cell.encode`."""
    steps: Array
    """(depth + 2, 6). The last row only ends the ranges of the one before."""
    ports: Array
    """The upper and the lower port of each MZI, listed once for columns that are equal. After those
    come the port and the number of the phase for each standalone shifter.
    """
    phases: Array
    """In the order of `Mesh.phases`, with any offsets added. None is larger than `PHASE_LIMIT`."""
    splitters: Array
    """The cosines and sines that `cell.splitter` reads."""
    transmission: Array
    """(depth, two half planes): the share of the amplitude that passes after each column. It is
    empty without loss.
    """
    phasors: Array = NO_PHASORS
    """(2, phases + LANES): the cosines and the sines of the phases, or empty if they are not kept.
    """


@also_compiled
def half_plane(n: int) -> int:
    """The length of half a plane, with its padding."""
    return (n + 1) // 2 + LANES


@inline
def place(circuit: Circuit, port: int) -> int:
    """Position of a port in a plane."""
    return (port & 1) * half_plane(circuit.n) + (port >> 1)


@inline
def step_count(circuit: Circuit) -> int:
    return circuit.steps.shape[0] - 1


@inline
def step_entry(circuit: Circuit, step: int, which: int) -> int:
    """`circuit.steps[step, which]`."""
    return circuit.steps[np.uint64(step), np.uint64(which)]


@inline
def port_entry(circuit: Circuit, position: int) -> int:
    """`circuit.ports[position]`."""
    return int(circuit.ports[np.uint64(position)])


@inline
def column_of(circuit: Circuit, step: int) -> tuple[int, int, int, int]:
    """A step's first MZI, its number of MZIs, and the places of that MZI's two ports."""
    first = step_entry(circuit, step, FIRST_MZI)
    size = step_entry(circuit, step + 1, FIRST_MZI) - first
    return first, size, step_entry(circuit, step, TOP), step_entry(circuit, step, BOTTOM)


@inline
def is_scattered(circuit: Circuit, step: int) -> bool:
    return step_entry(circuit, step, TOP) >= 2 * half_plane(circuit.n)


@inline
def standalone_range(circuit: Circuit, step: int) -> tuple[int, int]:
    """The range in `ports` of a step's standalone shifters, which take two entries each."""
    return step_entry(circuit, step, STANDALONE), step_entry(circuit, step + 1, STANDALONE)


@inline
def shifters_of(circuit: Circuit, mzi: int) -> tuple[int, int]:
    """Positions of an MZI's θ and φ among the phases."""
    theta = circuit.n + mzi
    return theta, theta + step_entry(circuit, step_count(circuit), FIRST_MZI)


@inline
def mzi_phasors(circuit: Circuit, theta: int, phi: int, count: int) -> tuple[Vec, Vec]:
    """`exp(iθ)` and `exp(iφ)` of `count` MZIs, whose phases begin at the positions `theta` and
    `phi`.
    """
    gap = circuit.phasors.shape[1]
    if gap:
        return load_split(circuit.phasors, theta, gap), load_split(circuit.phasors, phi, gap)
    return two_phasors(load(circuit.phases, theta, count), load(circuit.phases, phi, count))


@inline
def gather_ports(
    circuit: Circuit, step: int, planes: Array, start: int, stop: int, back: bool
) -> None:
    """If the column is scattered, copy its ports to the spare half planes, or `back` from them.

    Args:
        planes: Planes one after another, which hold real and imaginary parts in turn.
        start: The first of them in which to do this.
        stop: The one after the last.
    """
    _, size, top, bottom = column_of(circuit, step)
    if not is_scattered(circuit, step):
        return
    pairs = step_entry(circuit, step, PAIRS)
    flat = planes.flat
    plane = circuit.plane
    for base in range(start * plane, stop * plane, 2 * plane):
        for side in range(2):
            spare = base + (bottom if side else top)
            for k in range(size):
                home = base + place(circuit, port_entry(circuit, pairs + 2 * k + side))
                source, target = (spare + k, home) if back else (home, spare + k)
                flat[np.uint64(target)] = flat[np.uint64(source)]
                flat[np.uint64(target + plane)] = flat[np.uint64(source + plane)]
