"""A mesh as the kernels see it.

Light crosses a mesh in `depth + 1` *steps*. Step `c` applies a diagonal, then the MZIs of
column `c`. The diagonal is the input phase screen for step 0, and the loss of column `c − 1`
for the others. The last step has no MZIs.

Kernels that vectorize along a column keep per-port values in *planes*: the even ports, then
the odd ports, each padded so that a whole vector can be read from any port. The upper ports
of a column's MZIs are then adjacent, and so are the lower ones.
"""

import math
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from ..simd.access import LANES, load, spread
from ..simd.jit import inline
from ..simd.trig import phasor
from ..simd.vector import Vec

Array: TypeAlias = NDArray[Any]

_BALANCED = math.sqrt(0.5)


class Circuit(NamedTuple):
    n: int
    plane: int
    """Length of a plane, `plane_length(n)`."""
    offsets: Array
    """Number of the first MZI of each step, then the number of MZIs."""
    phases: Array
    """All γ, θ and φ, none larger than `PHASE_LIMIT`."""
    splitters: Array
    """(4, n_mzi): cos and sin of π/4 + α₁, then of π/4 + α₂. Empty if all are ideal."""
    transmission: Array
    """(depth, plane): the amplitude that each column lets through. Empty without loss."""


def plane_length(n: int) -> int:
    return 2 * ((n + 1) // 2 + LANES)


@inline
def place(circuit: Circuit, port: int) -> int:
    """Position of a port in a plane."""
    return (port & 1) * (circuit.plane >> 1) + (port >> 1)


@inline
def column_of(circuit: Circuit, step: int) -> tuple[int, int, int, int]:
    """A step's first MZI, its number of MZIs, and the places of that MZI's two ports."""
    first = circuit.offsets[step]
    port = step & 1
    return first, circuit.offsets[step + 1] - first, place(circuit, port), place(circuit, port + 1)


@inline
def shifters_of(circuit: Circuit, mzi: int) -> tuple[int, int]:
    """Positions of an MZI's θ and φ among the phases."""
    theta = circuit.n + mzi
    return theta, theta + ((circuit.phases.size - circuit.n) >> 1)


@inline
def phasors(circuit: Circuit, mzi: int, count: int) -> tuple[Vec, Vec]:
    """`exp(iθ)` and `exp(iφ)` of a vector of MZIs."""
    theta, phi = shifters_of(circuit, mzi)
    return phasor(load(circuit.phases, theta, count)), phasor(load(circuit.phases, phi, count))


@inline
def splitter(circuit: Circuit, which: int, mzi: int, count: int) -> tuple[Vec, Vec]:
    """`c` and `s` in `B = [[c, is], [is, c]]` for the first (0) or second (1) splitters."""
    table = circuit.splitters
    total = table.shape[1]
    if total == 0:
        return spread(_BALANCED), spread(_BALANCED)
    position = 2 * which * total + mzi
    return load(table, position, count), load(table, position + total, count)
