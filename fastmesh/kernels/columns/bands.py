"""The part of each column that lies in one chunk of a pipeline.

A *band* is a range `(low, high)` of `port + step`, and so runs across the mesh at a slant. An MZI
belongs to the band of its lower port. If all MZIs join neighbours, light moves by at most one port
in a step, so nothing in a band depends on a later band. The band None is the whole mesh, and Numba
compiles the tests for it away.
"""

from typing import Any, TypeAlias

from ...simd.access import prefetch
from ...simd.jit import inline
from ..circuit import PAIRS, Circuit, column_of, port_entry, step_count, step_entry

Band: TypeAlias = Any

_AHEAD = 3
"""How many steps ahead phases are prefetched. A band's part of one column is too short to hide the
wait.
"""


@inline
def ports_in(circuit: Circuit, step: int, band: Band) -> tuple[int, int]:
    """The range of this step's ports that lie in the band."""
    return min(max(band[0] - step, 0), circuit.n), min(max(band[1] - step, 0), circuit.n)


@inline
def mzis_in(circuit: Circuit, step: int, band: Band) -> tuple[int, int]:
    """The range of this step's MZIs that lie in the band, counted from the column's first."""
    size = column_of(circuit, step)[1]
    if band is None:
        return 0, size
    upper = step + port_entry(circuit, step_entry(circuit, step, PAIRS)) if size else 0
    return min(max((band[0] - upper) >> 1, 0), size), min(max((band[1] - upper) >> 1, 0), size)


@inline
def has_standalone(circuit: Circuit, step: int, band: Band, position: int) -> bool:
    """Whether the standalone shifter at this position in `circuit.ports` lies in the band."""
    if band is None:
        return True
    return bool(band[0] <= port_entry(circuit, position) + step < band[1])


@inline
def prefetch_distance(circuit: Circuit, step: int, band: Band, backward: bool) -> int:
    """The distance, in numbers of MZIs, from the band's start in this step to that in a step soon
    to come.
    """
    if band is None:
        return column_of(circuit, step)[1] * (-1 if backward else 1)
    later = max(step - _AHEAD, 0) if backward else min(step + _AHEAD, step_count(circuit) - 1)
    here = column_of(circuit, step)[0] + mzis_in(circuit, step, band)[0]
    return column_of(circuit, later)[0] + mzis_in(circuit, later, band)[0] - here


@inline
def prefetch_phasors(circuit: Circuit, theta: int, phi: int) -> None:
    """Start fetching what `mzi_phasors` will read. Its runs are too short for the CPU to
    foresee.
    """
    gap = circuit.phasors.shape[1]
    if gap:
        for at in range(2):
            prefetch(circuit.phasors, theta + at * gap)
            prefetch(circuit.phasors, phi + at * gap)
    else:
        prefetch(circuit.phases, theta)
        prefetch(circuit.phases, phi)
