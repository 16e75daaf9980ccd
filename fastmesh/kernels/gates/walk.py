"""There and back through a mesh as a list of *gates*: shifters, couplers and losses.

Each gate is `exp(p·G)` for its parameter `p` and a symmetric `G`, so its transpose is itself, and
the derivative by `p` is `Re δ·G·field` where it stands. The way back undoes each gate.

Moving `p` along `k` directions by `Σ εⱼ·vⱼ`, with every `εⱼ² = 0`, multiplies the gate by
`Π (1 + εⱼ·vⱼ·G)`. A *jet* holds the field's coefficient of each product of the ε, numbered by the
bits of those in it. The last one is the mixed derivative along all directions. With no direction,
a jet is the field.

Jets have shape (n, 2ᵏ, width, 2, lanes): vectors run across samples, real parts first.
"""

from typing import NamedTuple

from _fastmesh import Array
from ...simd.access import (
    LANES,
    lane_sum,
    load,
    load_split,
    spread,
    spread_pair,
    store,
    store_split,
)
from ...simd.jit import allocating, inline
from ...simd.vector import Vec, compose, conj, imag, mul_add, power, real
from ...simd.views import window
from ..cell import couple

TOP, BOTTOM, PARAMETER = range(3)
"""The columns of `Gates.places`. A gate on one port has it twice."""

PITCH = 2 * LANES


class Gates(NamedTuple):
    places: Array
    """(count, 3), in the order of the light."""
    first_loss: int
    """The parameters from this one on are losses, in nepers."""
    factors: Array
    """(parameters, 2): an angle's cosine and sine, or the amplitude that passes a loss and 0.
    Gates beyond it are left out."""
    directions: Array
    """(k, parameters)."""
    slots: Array
    """For each loss, where its input is kept, or −1 if undoing it is safe. It may be empty."""


class Pulses(NamedTuple):
    """For samples that each meet other phases. Each array has a row per shifter, or is empty."""

    drives: Array
    """(shifters, 1, width, 2, lanes): a further `exp(i·phase)`."""
    powers: Array
    """(shifters, 1, width, 1, lanes): what was read there. The misfit joins the way back."""
    slopes: Array
    """Like it, but with rows for couplers too: the way back leaves each sample's gradient here."""


@inline
def get(array: Array, at: int) -> Vec:
    return load_split(array, at, LANES)


@inline
def put(array: Array, at: int, value: Vec) -> None:
    store_split(array, at, LANES, LANES, value)


@allocating
def plain(gates: Gates) -> Gates:
    """Constants let LLVM drop what only jets need."""
    none = window(gates.directions, (0, 0, 0)), window(gates.slots, (0, 0))
    return Gates(gates.places, gates.first_loss, gates.factors, none[0], none[1])


@inline
def _gate(gates: Gates, gate: int, row: int) -> tuple[int, int, int]:
    """The positions of its two rows, and its parameter."""
    places = gates.places
    return places[gate, TOP] * row, places[gate, BOTTOM] * row, places[gate, PARAMETER]


@inline
def _generator(gates: Gates, index: int, scale: float) -> Vec:
    """The one value of `scale·G`: on its diagonal for one port, and off it for two."""
    if index >= gates.first_loss:
        return compose(spread(-scale), spread(0.0))
    return compose(spread(0.0), spread(scale))


@inline
def _along_directions(gates: Gates, gate: int, jets: Array, sign: float) -> None:
    span = jets.shape[2] * PITCH
    top, bottom, index = _gate(gates, gate, jets.shape[1] * span)
    for j in range(len(gates.directions)):
        move, back = _generator(gates, index, sign * gates.directions[j, index]), span << j
        for term in range(jets.shape[1] * (gates.directions[j, index] != 0)):
            for at in range(term * span, (term + (term >> j & 1)) * span, PITCH):
                put(
                    jets,
                    top + at,
                    mul_add(move, get(jets, bottom + at - back), get(jets, top + at)),
                )
                if bottom != top:
                    lower = mul_add(move, get(jets, top + at - back), get(jets, bottom + at))
                    put(jets, bottom + at, lower)


@inline
def _slot(gates: Gates, index: int) -> int:
    loss = index - gates.first_loss
    return gates.slots[loss] if 0 <= loss < len(gates.slots) else -1


@inline
def _driven(pulses: Pulses, index: int, row: int, at: int, factor: Vec) -> Vec:
    return factor * get(pulses.drives, index * row + at) if index < len(pulses.drives) else factor


@inline
def _note(pulses: Pulses, index: int, row: int, at: int, product: Vec) -> None:
    if index < len(pulses.slopes):
        store(pulses.slopes, (index * row + at) >> 1, LANES, -imag(product))


@inline
def advance(gates: Gates, pulses: Pulses, transposed: bool, jets: Array, kept: Array) -> None:
    """Through all gates. Unless `kept` is empty, it gets the rows that `retreat` needs."""
    count, row = len(gates.places), jets.shape[1] * jets.shape[2] * PITCH
    for done in range(count):
        gate = count - 1 - done if transposed else done
        top, bottom, index = _gate(gates, gate, row)
        if index >= len(gates.factors):
            continue
        factor = spread_pair(gates.factors, 2 * index)
        if bottom != top:
            for at in range(0, row, PITCH):
                u, v = couple(
                    real(factor), imag(factor), get(jets, top + at), get(jets, bottom + at)
                )
                put(jets, top + at, u)
                put(jets, bottom + at, v)
        else:
            if kept.size and _slot(gates, index) >= 0:
                for at in range(0, row, PITCH):
                    put(kept, _slot(gates, index) * row + at, get(jets, top + at))
            for at in range(0, row, PITCH):
                put(jets, top + at, get(jets, top + at) * _driven(pulses, index, row, at, factor))
        if len(gates.directions):
            _along_directions(gates, gate, jets, 1.0)


@inline
def retreat(
    gates: Gates, pulses: Pulses, jets: Array, adjoints: Array, kept: Array, gradient: Array
) -> float:
    """Undo `advance`, carry the adjoints back, and add the last term of `Re δ·G·field`.

    It gives the squared errors of the powers, each weighted by the number of ports.
    """
    terms, span = jets.shape[1], jets.shape[2] * PITCH
    row, weight, squares = terms * span, 1.0 * len(jets), spread(0.0)
    for gate in range(len(gates.places) - 1, -1, -1):
        top, bottom, index = _gate(gates, gate, row)
        if index >= len(gates.factors):
            continue
        factor, total = spread_pair(gates.factors, 2 * index), compose(spread(0.0), spread(0.0))
        c, s = real(factor), imag(factor)
        for term in range(terms):
            mirror = (terms - 1 - 2 * term) * span  # to the term with all the other ε
            for at in range(term * span, (term + 1) * span, PITCH):
                u, du = get(jets, top + at), get(adjoints, top + at + mirror)
                if bottom != top:
                    v, dv = get(jets, bottom + at), get(adjoints, bottom + at + mirror)
                    total = mul_add(u, dv, mul_add(v, du, total))
                    _note(pulses, index, row, at, mul_add(u, dv, v * du))
                    (u, v), (du, dv) = couple(c, -s, u, v), couple(c, s, du, dv)
                    put(jets, bottom + at, v)
                    put(adjoints, bottom + at + mirror, dv)
                elif index >= gates.first_loss:
                    total, u, du = mul_add(u, du, total), u * (1.0 / c), du * c
                else:
                    total, turn = mul_add(u, du, total), _driven(pulses, index, row, at, factor)
                    _note(pulses, index, row, at, u * du)
                    if index < len(pulses.powers):
                        excess = power(u) - load(pulses.powers, (index * row + at) >> 1, LANES)
                        squares = mul_add(excess * weight, excess, squares)
                        du = mul_add(excess * (2 * weight), conj(u), du)
                    u, du = u * conj(turn), du * turn
                put(jets, top + at, u)
                put(adjoints, top + at + mirror, du)
        gradient[index] -= lane_sum(real(total) if index >= gates.first_loss else imag(total))
        if len(gates.directions):
            _along_directions(gates, gate, adjoints, 1.0)
            _along_directions(gates, gate, jets, -1.0)
        if _slot(gates, index) >= 0:
            for at in range(0, row, PITCH):
                put(jets, top + at, get(kept, _slot(gates, index) * row + at))
    return lane_sum(squares)
