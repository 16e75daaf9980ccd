"""The part of each column that lies in a chunk of a relay.

A *band* is a range of `port + step`, or None for everything. An MZI belongs where its lower port
does. If all MZIs join neighbours, nothing then depends on a band further down.
"""

from typing import Any, TypeAlias

from ...simd.access import prefetch
from ...simd.jit import inline
from ..circuit import PAIRS, Circuit, column_of, entry, listed, step_count

Band: TypeAlias = Any

_AHEAD = 3  # steps, for a band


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
def way_ahead(circuit: Circuit, step: int, band: Band, backward: bool) -> int:
    """From this step's first MZI in the band to that of a step soon to come."""
    if band is None:
        return column_of(circuit, step)[1] * (-1 if backward else 1)
    later = max(step - _AHEAD, 0) if backward else min(step + _AHEAD, step_count(circuit) - 1)
    here = column_of(circuit, step)[0] + mzis_in(circuit, step, band)[0]
    return column_of(circuit, later)[0] + mzis_in(circuit, later, band)[0] - here


@inline
def prefetch_phasors(circuit: Circuit, theta: int, phi: int) -> None:
    """They are read in runs too short for the CPU to foresee."""
    gap = circuit.turns.shape[1]
    if gap:
        for at in range(2):
            prefetch(circuit.turns, theta + at * gap)
            prefetch(circuit.turns, phi + at * gap)
    else:
        prefetch(circuit.phases, theta)
        prefetch(circuit.phases, phi)
