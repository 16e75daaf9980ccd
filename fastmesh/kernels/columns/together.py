"""Few samples on several threads, which share the mesh as a relay."""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.relay import FINISHED, Relay, next_leg, report, wait
from ...simd.jit import kernel
from ..circuit import Circuit
from .derivatives import retreat_in
from .planes import advance_in, transpose_in

LEG_STEPS = 64  # so many repay handing the fields to another core


@kernel
def sweep(
    circuit: Circuit,
    start: int,
    stop: int,
    state: Any,
    adjoint: Any,
    both: Any,
    relay: Relay,
    token: Array,
) -> None:
    """`advance` a state, `transpose` an adjoint, or `retreat` with `both` and a gradient.

    Two of the three are None, and Numba compiles only what is left.
    """
    legs, bands = -((start - stop) // LEG_STEPS), (stop + circuit.n) // relay.chunk + 1
    backward, unread = state is None, np.empty((0, 0), np.complex128)
    leg = next_leg(relay, -1)
    while leg < legs:
        first = start + LEG_STEPS * (legs - 1 - leg if backward else leg)
        last = min(first + LEG_STEPS, stop)
        for done in range(bands):
            low = relay.chunk * (bands - 1 - done if backward else done)
            band = low, low + relay.chunk
            if band[1] <= first or low >= last + circuit.n:
                continue
            if not wait(relay, leg, done + 1, token):
                return
            if state is not None:
                advance_in(circuit, first, last, band, state, unread)
            if adjoint is not None:
                transpose_in(circuit, first, last, band, adjoint, unread)
            if both is not None:
                retreat_in(circuit, first, last, band, both[0], both[1], both[2])
            report(relay, leg, done + 1)
        report(relay, leg, FINISHED)
        leg = next_leg(relay, leg)
