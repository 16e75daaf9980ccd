"""The linear map of `programming/coordinates.py`, and its transpose.

Vectors hold `n` numbers, then one for each θ, then one for each φ. An MZI has two moves: θ, and a
*twist*. A row of `cells` has what each takes from the upper input, the lower triangle of the matrix
from its two coordinates to the moves, and what the twist gives to φ. What a move gives, it takes
from the two inputs together. `order` lists the MZIs from the screen outwards.
"""

from _fastmesh import Array
from ...simd.jit import kernel


@kernel
def to_phases(pairs: Array, order: Array, cells: Array, vector: Array) -> None:
    """In place. Each cell takes what is pending on its far side, and leaves its own excess."""
    count = len(pairs)
    n = len(vector) - 2 * count
    for mzi in order[::-1]:
        upper, lower, first, second = pairs[mzi, 0], pairs[mzi, 1], n + mzi, n + count + mzi
        theta = cells[mzi, 2] * vector[first]
        twist = cells[mzi, 3] * vector[first] + cells[mzi, 4] * vector[second]
        common, above = vector[lower], theta * cells[mzi, 0] + twist * cells[mzi, 1]
        phi = cells[mzi, 5] * twist
        vector[first], vector[second] = theta, phi + vector[upper] - common
        vector[upper], vector[lower] = common - above, common - (theta + phi - above)


@kernel
def from_gradient(pairs: Array, order: Array, cells: Array, vector: Array) -> None:
    """In place."""
    count = len(pairs)
    n = len(vector) - 2 * count
    for mzi in order:
        upper, lower, first, second = pairs[mzi, 0], pairs[mzi, 1], n + mzi, n + count + mzi
        above, below, outer = vector[upper], vector[lower], vector[second]
        theta = vector[first] - below - (above - below) * cells[mzi, 0]
        twist = cells[mzi, 5] * (outer - below) - (above - below) * cells[mzi, 1]
        vector[first] = cells[mzi, 2] * theta + cells[mzi, 3] * twist
        vector[second] = cells[mzi, 4] * twist
        vector[upper], vector[lower] = outer, above + below - outer
