"""The linear map of `programming/coordinates.py`, from its coordinates to phases, and its
transpose.

A `vector` holds `n` numbers for the ports, then one for each θ, and then one for each φ. Each MZI
has two *moves*: θ, and the *twist* that `coordinates.py` describes. `pairs` has each MZI's two
ports, and `order` lists the MZIs from the screen outwards. The columns of `cells` are:

| Columns | Hold |
| --- | --- |
| 0 and 1 | the phase that θ and the twist each take from the upper input, per radian |
| 2 to 4 | the lower triangle of the matrix from the MZI's two coordinates to its moves |
| 5 | the phase that the twist gives to φ, per radian |

Whatever phase a move gives to a shifter, it takes from the two inputs together.
"""

from _fastmesh import Array
from ...simd.jit import kernel


@kernel
def to_phases(pairs: Array, order: Array, cells: Array, vector: Array) -> None:
    """Turn coordinates into changes of the phases, in place.

    Going towards the screen, each cell takes on the phases that are pending on its far side, and
    leaves its own excess on its near side.
    """
    count = len(pairs)
    n = len(vector) - 2 * count
    for mzi in order[::-1]:
        upper = pairs[mzi, 0]
        lower = pairs[mzi, 1]
        first = n + mzi
        second = n + count + mzi
        theta = cells[mzi, 2] * vector[first]
        twist = cells[mzi, 3] * vector[first] + cells[mzi, 4] * vector[second]
        common = vector[lower]
        above = theta * cells[mzi, 0] + twist * cells[mzi, 1]
        phi = cells[mzi, 5] * twist
        vector[first], vector[second] = theta, phi + vector[upper] - common
        vector[upper], vector[lower] = common - above, common - (theta + phi - above)


@kernel
def from_gradient(pairs: Array, order: Array, cells: Array, vector: Array) -> None:
    """Turn a gradient by the phases into one by the coordinates, in place. It is the transpose of
    `to_phases`.
    """
    count = len(pairs)
    n = len(vector) - 2 * count
    for mzi in order:
        upper = pairs[mzi, 0]
        lower = pairs[mzi, 1]
        first = n + mzi
        second = n + count + mzi
        above = vector[upper]
        below = vector[lower]
        outer = vector[second]
        theta = vector[first] - below - (above - below) * cells[mzi, 0]
        twist = cells[mzi, 5] * (outer - below) - (above - below) * cells[mzi, 1]
        vector[first] = cells[mzi, 2] * theta + cells[mzi, 3] * twist
        vector[second] = cells[mzi, 4] * twist
        vector[upper], vector[lower] = outer, above + below - outer
