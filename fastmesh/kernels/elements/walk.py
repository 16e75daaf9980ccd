"""The forward and the backward pass through a list of elements, on truncated Taylor series.

To differentiate along `k` directions `vⱼ`, move the parameters by `Σ εⱼ·vⱼ`, where every `εⱼ² = 0`.
That multiplies an element by `Π (1 + εⱼ·vⱼ·G)`, exactly. A *jet* holds the field's coefficient of
each product of the ε. These `2ᵏ` *terms* are numbered by the bits of the ε in them, so term 0 is
the field, and the last is its mixed derivative along all directions. With no direction, a jet is
just the field.

Jets have the shape (n, 2ᵏ, width, 2, lanes). Vectors run across the samples, with real parts before
imaginary parts. Positions count reals: `row` is the length of one port, and `span` that of one
term.
"""

from typing import NamedTuple

from _fastmesh import Array
from ...simd.access import (
    LANES,
    broadcast,
    broadcast_complex,
    get,
    lane_sum,
    load,
    put,
    store,
)
from ...simd.jit import allocating, inline
from ...simd.vector import Vec, compose, conj, imag, mul_add, power, real
from ...simd.views import window
from ..cell import couple

TOP, BOTTOM, PARAMETER = range(3)
"""The columns of `Elements.places`: the two ports and the number of the parameter. An element on
one port has that port twice.
"""


PITCH = 2 * LANES
"""The reals in one complex vector."""


class Elements(NamedTuple):
    places: Array
    """(count, 3), in the order of the light."""
    first_loss: int
    """The parameters from this one on are losses, in nepers."""
    factors: Array
    """(parameters, 2): an angle's cosine and sine, or the amplitude that passes a loss and 0.
    Elements whose parameters lie beyond its end are left out.
    """
    directions: Array
    """(k, parameters)."""
    checkpoints: Array
    """For each loss, the row in which its input is kept, or −1 if undoing it is safe. It may be
    empty.
    """


class PerSample(NamedTuple):
    """What differs from sample to sample, in calibration. Each array has a row for each parameter
    from the first on, and may be empty.
    """

    drives: Array
    """(shifters, 1, width, 2, lanes): the phasor of each sample's drive, which multiplies the
    shifter's own.
    """
    powers: Array
    """(shifters, 1, width, 1, lanes): what the monitors read. The backward pass adds the gradient
    of their misfit.
    """
    slopes: Array
    """Like `powers`, and perhaps with rows for couplers too. The backward pass leaves each sample's
    own gradient here.
    """


@allocating
def without_directions(elements: Elements) -> Elements:
    """The same, with empty arrays whose size is a constant, so that LLVM drops what only
    jets need.
    """
    none = window(elements.directions, (0, 0, 0)), window(elements.checkpoints, (0, 0))
    return Elements(elements.places, elements.first_loss, elements.factors, none[0], none[1])


@inline
def _element(elements: Elements, element: int, row: int) -> tuple[int, int, int]:
    """The positions of its two rows, and its parameter."""
    places = elements.places
    return places[element, TOP] * row, places[element, BOTTOM] * row, places[element, PARAMETER]


@inline
def _generator(elements: Elements, index: int, scale: float) -> Vec:
    """The one nonzero value of `scale·G`. It is on the diagonal for one port, and off it
    for two.
    """
    if index >= elements.first_loss:
        return compose(broadcast(-scale), broadcast(0.0))
    return compose(broadcast(0.0), broadcast(scale))


@inline
def _along_directions(elements: Elements, element: int, jets: Array, sign: float) -> None:
    """Multiply the jets by `Π (1 + sign·εⱼ·vⱼ·G)` for one element. The sign −1 gives the inverse.

    Each term that has `εⱼ` gains `vⱼ·G` times the same term without it.
    """
    span = jets.shape[2] * PITCH
    top, bottom, index = _element(elements, element, jets.shape[1] * span)
    for j in range(len(elements.directions)):
        move = _generator(elements, index, sign * elements.directions[j, index])
        back = span << j
        for term in range(jets.shape[1] * (elements.directions[j, index] != 0)):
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
def _checkpoint_of(elements: Elements, index: int) -> int:
    loss = index - elements.first_loss
    return elements.checkpoints[loss] if 0 <= loss < len(elements.checkpoints) else -1


@inline
def _driven(per_sample: PerSample, index: int, row: int, at: int, factor: Vec) -> Vec:
    """A shifter's `factor`, times the phasors of these samples' drives if there are any."""
    return (
        factor * get(per_sample.drives, index * row + at)
        if index < len(per_sample.drives)
        else factor
    )


@inline
def _store_slope(per_sample: PerSample, index: int, row: int, at: int, product: Vec) -> None:
    """Keep each sample's gradient, `−Im product`, if that is wanted for this parameter."""
    if index < len(per_sample.slopes):
        store(per_sample.slopes, (index * row + at) >> 1, LANES, -imag(product))


@inline
def forward_pass(
    elements: Elements, per_sample: PerSample, transposed: bool, jets: Array, kept: Array
) -> None:
    """Carry jets through all elements in place, and in reverse order if `transposed`.

    Unless it is empty, `kept` receives the checkpoints that `backward_pass` needs.
    """
    count = len(elements.places)
    row = jets.shape[1] * jets.shape[2] * PITCH
    for done in range(count):
        element = count - 1 - done if transposed else done
        top, bottom, index = _element(elements, element, row)
        if index >= len(elements.factors):
            continue
        factor = broadcast_complex(elements.factors, 2 * index)
        if bottom != top:
            for at in range(0, row, PITCH):
                u, v = couple(
                    real(factor), imag(factor), get(jets, top + at), get(jets, bottom + at)
                )
                put(jets, top + at, u)
                put(jets, bottom + at, v)
        else:
            if kept.size and _checkpoint_of(elements, index) >= 0:
                for at in range(0, row, PITCH):
                    put(kept, _checkpoint_of(elements, index) * row + at, get(jets, top + at))
            for at in range(0, row, PITCH):
                put(
                    jets,
                    top + at,
                    get(jets, top + at) * _driven(per_sample, index, row, at, factor),
                )
        if len(elements.directions):
            _along_directions(elements, element, jets, 1.0)


@inline
def backward_pass(
    elements: Elements,
    per_sample: PerSample,
    jets: Array,
    adjoints: Array,
    kept: Array,
    gradient: Array,
) -> float:
    """Undo `forward_pass`, carry the `adjoints` back, and add to each parameter's `gradient`.

    What is added is the last term of the jet `Re δ·G·field`. In a product of two jets, that term
    pairs each term of one with the *complementary* term of the other, which has all the other ε.

    Returns:
        `n·Σ (power − reading)²` over the monitors of `per_sample`. The factor `n` makes monitors,
        which each see about `1/n` of the light, count like the ports.
    """
    terms = jets.shape[1]
    span = jets.shape[2] * PITCH
    row = terms * span
    weight = 1.0 * len(jets)
    squares = broadcast(0.0)
    for element in range(len(elements.places) - 1, -1, -1):
        top, bottom, index = _element(elements, element, row)
        if index >= len(elements.factors):
            continue
        factor = broadcast_complex(elements.factors, 2 * index)
        total = compose(broadcast(0.0), broadcast(0.0))
        c, s = real(factor), imag(factor)
        for term in range(terms):
            to_complement = (terms - 1 - 2 * term) * span  # to the term with all the other ε
            for at in range(term * span, (term + 1) * span, PITCH):
                u = get(jets, top + at)
                du = get(adjoints, top + at + to_complement)
                if bottom != top:
                    v = get(jets, bottom + at)
                    dv = get(adjoints, bottom + at + to_complement)
                    total = mul_add(u, dv, mul_add(v, du, total))
                    _store_slope(per_sample, index, row, at, mul_add(u, dv, v * du))
                    u, v = couple(c, -s, u, v)
                    du, dv = couple(c, s, du, dv)
                    put(jets, bottom + at, v)
                    put(adjoints, bottom + at + to_complement, dv)
                elif index >= elements.first_loss:
                    total = mul_add(u, du, total)
                    u = u * (1.0 / c)
                    du = du * c
                else:
                    total = mul_add(u, du, total)
                    phase_factor = _driven(per_sample, index, row, at, factor)
                    _store_slope(per_sample, index, row, at, u * du)
                    if index < len(per_sample.powers):
                        excess = power(u) - load(per_sample.powers, (index * row + at) >> 1, LANES)
                        squares = mul_add(excess * weight, excess, squares)
                        du = mul_add(excess * (2 * weight), conj(u), du)
                    u = u * conj(phase_factor)
                    du = du * phase_factor
                put(jets, top + at, u)
                put(adjoints, top + at + to_complement, du)
        gradient[index] -= lane_sum(real(total) if index >= elements.first_loss else imag(total))
        if len(elements.directions):
            _along_directions(elements, element, adjoints, 1.0)
            _along_directions(elements, element, jets, -1.0)
        if _checkpoint_of(elements, index) >= 0:
            for at in range(0, row, PITCH):
                put(jets, top + at, get(kept, _checkpoint_of(elements, index) * row + at))
    return lane_sum(squares)
