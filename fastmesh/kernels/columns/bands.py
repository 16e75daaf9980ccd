"""The part of each column that lies in a chunk of a relay.

A *band* is a range of `port + step`, or None for everything. An MZI belongs where its lower port
does. If all MZIs join neighbours, nothing then depends on a band further down.
"""

from typing import Any, TypeAlias

from ...simd.access import prefetch
from ...simd.jit import inline
from ..circuit import PAIRS, Circuit, column_of, entry, listed, shifters_of, step_count

Band: TypeAlias = Any


@inline
def ports_in(circuit: Circuit, step: int, band: Band) -> tuple[int, int]:
    return min(max(band[0] - step, 0), circuit.n), min(max(band[1] - step, 0), circuit.n)


@inline
def mzis_in(circuit: Circuit, step: int, band: Band) -> tuple[int, int]:
    """Counted from the column's first."""
    size = column_of(circuit, step)[1]
    if band is None:
        return 0, size
    upper = step + listed(circuit, entry(circuit, step, PAIRS)) if size else 0
    return min(max((band[0] - upper) >> 1, 0), size), min(max((band[1] - upper) >> 1, 0), size)


@inline
def has_lone(circuit: Circuit, step: int, band: Band, position: int) -> bool:
    if band is None:
        return True
    return bool(band[0] <= listed(circuit, position) + step < band[1])


@inline
def next_in(circuit: Circuit, step: int, band: Band, backward: bool) -> tuple[int, int]:
    """The places of θ and φ of the band's first MZI, in the step that comes next."""
    if band is None:
        return 0, 0
    step = max(step - 1, 0) if backward else min(step + 1, step_count(circuit) - 1)
    return shifters_of(circuit, column_of(circuit, step)[0] + mzis_in(circuit, step, band)[0])


@inline
def prefetch_phasors(circuit: Circuit, theta: int, phi: int) -> None:
    """A band reads short runs of them, which the CPU does not foresee."""
    gap = circuit.turns.shape[1]
    if gap:
        for at in range(2):
            prefetch(circuit.turns, theta + at * gap)
            prefetch(circuit.turns, phi + at * gap)
    else:
        prefetch(circuit.phases, theta)
        prefetch(circuit.phases, phi)
