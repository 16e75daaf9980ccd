"""How far a model is from a chip's readings, when every pulse met other phases.

The mesh is the list of gates of `jets`. Vectors run across pulses, and each vector goes there and
back on its own, so its field stays in the first cache. The way back undoes each gate.
"""

from typing import NamedTuple

from _fastmesh import Array
from ...simd.access import LANES, lane_sum, load, load_split, spread, spread_at, store, store_split
from ...simd.jit import inline, kernel
from ...simd.vector import Vec, compose, conj, imag, mul_add, real
from ..cell import couple

_PITCH = 2 * LANES


class Record(NamedTuple):
    """Each array is (vectors of pulses, ports or shifters, 2 if it is complex, lanes)."""

    drives: Array
    """`exp(i·phase)`, as sent to each shifter."""
    sent: Array
    received: Array
    powers: Array


@inline
def _get(array: Array, row: int) -> Vec:
    return load_split(array, row * _PITCH, LANES)


@inline
def _put(array: Array, row: int, value: Vec) -> None:
    store_split(array, row * _PITCH, LANES, LANES, value)


@inline
def _power(z: Vec) -> Vec:
    return mul_add(real(z), real(z), imag(z) * imag(z))


@kernel
def misfit(
    gates: Array,
    factors: Array,
    record: Record,
    at_monitors: bool,
    at_ports: bool,
    start: int,
    stop: int,
    state: Array,
    sums: Array,
) -> float:
    """Half the squared errors of these vectors of pulses. Their gradient is added to `sums`.

    `factors` has the cosine and sine of each offset and coupler, and the amplitude that passes each
    loss, which counts in nepers. `sums` is (parameters, lanes), and `state` has 2n complex rows.
    """
    n, shifters, total = record.sent.shape[1], record.drives.shape[1], spread(0.0)
    zero, weight = compose(spread(0.0), spread(0.0)), spread(1.0 * n)
    for vector in range(start, stop):
        for port in range(n):
            _put(state, port, _get(record.sent, vector * n + port))
        for gate in range(len(gates)):
            top, bottom, index = gates[gate, 0], gates[gate, 1], gates[gate, 2]
            c, s, u = (
                spread_at(factors, 2 * index),
                spread_at(factors, 2 * index + 1),
                _get(state, top),
            )
            if bottom != top:
                u, v = couple(c, s, u, _get(state, bottom))
                _put(state, bottom, v)
            elif index < shifters:
                u = u * (compose(c, s) * _get(record.drives, vector * shifters + index))
            else:
                u = c * u
            _put(state, top, u)
        for port in range(n):
            error = (
                _get(state, port) - _get(record.received, vector * n + port) if at_ports else zero
            )
            total = total + _power(error)
            _put(state, n + port, conj(error))
        for gate in range(len(gates) - 1, -1, -1):
            top, bottom, index = gates[gate, 0], gates[gate, 1], gates[gate, 2]
            c, s = spread_at(factors, 2 * index), spread_at(factors, 2 * index + 1)
            u, du = _get(state, top), _get(state, n + top)
            if bottom != top:
                v, dv = _get(state, bottom), _get(state, n + bottom)
                slope = -imag(mul_add(du, v, dv * u))
                u, v = couple(c, -s, u, v)
                du, dv = couple(c, s, du, dv)
                _put(state, bottom, v)
                _put(state, n + bottom, dv)
            elif index < shifters:
                slope, row = -imag(du * u), vector * shifters + index
                if at_monitors:
                    excess = _power(u) - load(record.powers, row * LANES, LANES)
                    total = mul_add(weight * excess, excess, total)
                    du = mul_add((weight + weight) * excess, conj(u), du)
                turn = compose(c, s) * _get(record.drives, row)
                u, du = u * conj(turn), du * turn
            else:
                slope = -real(du * u)
                u, du = (1.0 / c) * u, c * du
            _put(state, top, u)
            _put(state, n + top, du)
            store(sums, index * LANES, LANES, load(sums, index * LANES, LANES) + slope)
    return 0.5 * lane_sum(total)
