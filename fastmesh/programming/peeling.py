"""The 2×2 blocks of a shallow mesh, from its matrix, one column at a time.

Before an MZI, each of its waveguides carries light from only some of the inputs. Where those
sets differ, one rotation of the two rows of the matrix restores their zeros, and that is the MZI.
This is exact for butterflies of `log₂ n` columns, trees, and Clements meshes of up to `n/2`. For
other layouts, and for matrices out of reach, it gives a start for a descent.
"""

import numpy as np

from _fastmesh import Array
from ..mesh import Layout


def peeled(layout: Layout, unitary: Array) -> tuple[Array, Array]:
    """Each MZI's block, and the diagonal that follows them all, for one chip."""
    lit_by = np.eye(layout.n, dtype=np.int8)
    differences = []
    first = np.full((layout.n, 2), -1)
    for start, pairs in zip(layout.offsets, layout.columns(), strict=False):
        differences.append(lit_by[pairs[:, 1]] - lit_by[pairs[:, 0]])
        lit_by[pairs] = lit_by[pairs].max(axis=1, keepdims=True)
        mzi, side = np.nonzero(first[pairs, 0] < 0)
        first[pairs[mzi, side]] = np.column_stack([start + mzi, side])
    rest = unitary.copy()
    blocks = np.empty((layout.n_mzi, 2, 2), complex)
    for column, pairs in reversed([*enumerate(layout.columns())]):
        rows = rest[pairs]
        found = np.linalg.eigh(rows * differences.pop()[:, None] @ rows.conj().swapaxes(1, 2))[1]
        blocks[layout.offsets[column] : layout.offsets[column + 1]] = found
        rest[pairs] = found.conj().swapaxes(1, 2) @ rows
    # What is left is a phase on each input, which joins the first block that it meets.
    phasors = np.exp(1j * np.angle(rest.diagonal()))
    met = first[:, 0] >= 0
    blocks[first[met, 0], :, first[met, 1]] *= phasors[met, None]
    return blocks[None], np.where(met, 1, phasors)[None]
