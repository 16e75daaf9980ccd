"""Derivatives of any order, by phases, splitter errors and loss alike.

A mesh is a list of *gates*: shifters, couplers and the loss of one waveguide. Each is `exp(p·G)`
for its parameter `p` and a symmetric `G`, so its transpose is itself. Moving `p` along `k`
directions by `Σ εⱼ·vⱼ`, with every `εⱼ² = 0`, multiplies it by `Π (1 + εⱼ·vⱼ·G)`. A *jet* holds the
field's coefficient of each product of the ε, numbered by the bits of those in it. The last one is
the mixed derivative along all directions.

Jets have shape (n, 2ᵏ, width, 2, lanes): vectors run across samples, real parts first.
"""

import math
from typing import NamedTuple

from _fastmesh import Array
from ...simd.access import LANES, lane_sum, load_split, spread, store_split
from ...simd.jit import inline, kernel, routine
from ...simd.vector import Vec, compose, mul_add, real

NEPERS_PER_DB = math.log(10) / 20
_PITCH = 2 * LANES


class Gates(NamedTuple):
    places: Array
    """(count, 3), in the order of the light: its two ports, or one port twice; its parameter."""
    first_loss: int
    """The parameters from this one on are losses."""
    factors: Array
    """(parameters, 2): `c` and `s` of `exp(p·G) = c + s·G`. Gates beyond it are left out."""
    directions: Array
    """(k, parameters)."""
    slots: Array
    """For each loss, where its input is kept, or −1 if undoing it is safe."""


@inline
def _generator(gates: Gates, index: int, scale: float) -> Vec:
    """The one value of `scale·G`: on its diagonal for one port, and off it for two."""
    if index >= gates.first_loss:
        return compose(spread(-NEPERS_PER_DB * scale), spread(0.0))
    return compose(spread(0.0), spread(scale))


@routine
def _apply(gates: Gates, gate: int, jets: Array, undo: bool) -> None:
    index, span = gates.places[gate, 2], jets.shape[2] * _PITCH
    row = jets.shape[1] * span
    top, bottom = gates.places[gate, 0] * row, gates.places[gate, 1] * row
    c, s, sign = gates.factors[index, 0], gates.factors[index, 1], -1.0 if undo else 1.0
    stay = spread(1 / c if undo and index >= gates.first_loss else c)
    move = _generator(gates, index, sign * s)
    for at in range(0, row, _PITCH):
        u, v = load_split(jets, top + at, LANES), load_split(jets, bottom + at, LANES)
        store_split(jets, top + at, LANES, LANES, mul_add(move, v, stay * u))
        if bottom != top:
            store_split(jets, bottom + at, LANES, LANES, mul_add(move, u, stay * v))
    for j in range(len(gates.directions)):
        if gates.directions[j, index] == 0:
            continue
        move, back = _generator(gates, index, sign * gates.directions[j, index]), span << j
        for term in range(jets.shape[1]):
            for at in range(term * span, (term + (term >> j & 1)) * span, _PITCH):
                for side in range(1 + (bottom != top)):
                    own, other = (bottom, top) if side else (top, bottom)
                    source = load_split(jets, other + at - back, LANES)
                    moved = mul_add(move, source, load_split(jets, own + at, LANES))
                    store_split(jets, own + at, LANES, LANES, moved)


@inline
def _slot(gates: Gates, gate: int) -> int:
    index = gates.places[gate, 2] - gates.first_loss
    return gates.slots[index] if index >= 0 else -1


@inline
def _copy_row(source: Array, start: int, target: Array, place: int, row: int) -> None:
    for at in range(0, row, _PITCH):
        value = load_split(source, start * row + at, LANES)
        store_split(target, place * row + at, LANES, LANES, value)


@kernel
def advance(gates: Gates, transposed: bool, jets: Array, kept: Array) -> None:
    """Through all gates. Unless `kept` is empty, it gets the rows that `retreat` needs."""
    count, row = len(gates.places), jets.size // len(jets)
    for done in range(count):
        gate = count - 1 - done if transposed else done
        if gates.places[gate, 2] < len(gates.factors):
            if kept.size and _slot(gates, gate) >= 0:
                _copy_row(jets, gates.places[gate, 0], kept, _slot(gates, gate), row)
            _apply(gates, gate, jets, False)


@kernel
def retreat(gates: Gates, jets: Array, adjoints: Array, kept: Array, gradient: Array) -> None:
    """Undo `advance`, carry the adjoints back, and add the last term of `Re δ·G·field`."""
    terms, span = jets.shape[1], jets.shape[2] * _PITCH
    for gate in range(len(gates.places) - 1, -1, -1):
        top, bottom, index = gates.places[gate, 0], gates.places[gate, 1], gates.places[gate, 2]
        if index >= len(gates.factors):
            continue
        total = compose(spread(0.0), spread(0.0))
        for side in range(1 + (bottom != top)):
            own, other = (bottom, top) if side else (top, bottom)
            for term in range(terms):
                first, second = (own * terms + term) * span, ((other + 1) * terms - 1 - term) * span
                for at in range(0, span, _PITCH):
                    field = load_split(jets, first + at, LANES)
                    total = mul_add(field, load_split(adjoints, second + at, LANES), total)
        gradient[index] += lane_sum(real(total * _generator(gates, index, 1.0)))
        _apply(gates, gate, adjoints, False)
        if _slot(gates, gate) >= 0:
            _copy_row(kept, _slot(gates, gate), jets, top, terms * span)
        else:
            _apply(gates, gate, jets, True)
