"""The mean output powers of a mesh whose phases are uncertain, and their gradient.

The light is a density matrix, of which the upper triangle is held. A cell acts on it through four
*factors*: the means of `exp(iθ)`, `exp(iφ)`, `exp(iθ + iφ)` and `exp(iθ − iφ)`. Its mean matrix,
which is linear in the first three, multiplies its two rows. Their common 2×2 block is linear in all
four. A lone shifter has one factor. The couplers are taken as balanced, and loss is left out.

All is in single precision. Arrays have a column for each record, in whole vectors, and a complex
value takes two rows.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from _fastmesh import Array
from ...simd.access import lanes_of, load, spread_pair, store, store_split, zeros_of
from ...simd.jit import inline, kernel
from ...simd.trig import phasor
from ...simd.vector import Vec, compose, conj, imag, mul_add, real
from ..blocks.single import LOWER, NUMBER, PHASE, UPPER
from ..shears.tiles import get, put

Four: TypeAlias = tuple[Vec, Vec, Vec, Vec]

_TINY = 1e-9
_FACTORS, _BLOCK, _MOVED, _ADJOINT, _SLOPES = 1, 9, 13, 17, 21  # real vectors in a cell's room
_ROOM = 30


class Blur(NamedTuple):
    elements: Array
    """As `blocks.single` has them."""
    matrices: Array
    """(4, 4, 2): the cell's matrix is the first, plus the others times the first three factors."""
    terms: Array
    """(count, 3): a part of the factors, counted from a leading 1; a part of the block after the
    cell; and one of it before. A block's parts are its diagonal and its upper right entry."""
    values: Array
    """The coefficient of each term."""
    means: Array
    """(phases + 2·MZIs, 2): each factor without the drives. Sums and differences come last."""


@inline
def _at(light: Array, row: int, column: int) -> int:
    return (min(row, column) * len(light) + max(row, column)) * 2 * lanes_of(light)


@inline
def _entry(light: Array, row: int, column: int) -> Vec:
    value = get(light, _at(light, row, column))
    return conj(value) if column < row else value


@inline
def _set(light: Array, row: int, column: int, value: Vec) -> None:
    """Small means would soon leave subnormal numbers, which are slow. These become 0."""
    x, y = real(value) + _TINY - _TINY, imag(value) + _TINY - _TINY
    put(light, _at(light, row, column), compose(x, -y if column < row else y))


@inline
def _part(room: Array, k: int) -> Vec:
    return load(room, k * lanes_of(room), lanes_of(room))


@inline
def _add(room: Array, k: int, value: Vec) -> None:
    store(room, k * lanes_of(room), lanes_of(room), _part(room, k) + value)


@inline
def _zero(array: Array, start: int) -> None:
    for at in range(start * lanes_of(array), array.size, lanes_of(array)):
        store(array, at, lanes_of(array), real(zeros_of(array)))


@inline
def _factor(room: Array, k: int) -> Vec:
    return get(room, (_FACTORS + 2 * k) * lanes_of(room))


@inline
def _mean_entry(blur: Blur, room: Array, entry: int) -> Vec:
    total = spread_pair(blur.matrices, 2 * entry)
    for k in range(3):
        total = mul_add(
            spread_pair(blur.matrices, 8 * (k + 1) + 2 * entry), _factor(room, k), total
        )
    return total


@inline
def _mean_matrix(blur: Blur, room: Array) -> Four:
    top = _mean_entry(blur, room, 0), _mean_entry(blur, room, 1)
    return top[0], top[1], _mean_entry(blur, room, 2), _mean_entry(blur, room, 3)


@inline
def _take_block(light: Array, a: int, b: int, room: Array, first: int) -> None:
    diagonal = compose(real(_entry(light, a, a)), real(_entry(light, b, b)))
    put(room, first * lanes_of(room), diagonal)
    put(room, (first + 2) * lanes_of(room), _entry(light, a, b))


@inline
def _give_block(light: Array, a: int, b: int, room: Array) -> None:
    _set(light, a, a, zeros_of(room) + _part(room, _MOVED))
    _set(light, b, b, zeros_of(room) + _part(room, _MOVED + 1))
    _set(light, a, b, get(room, (_MOVED + 2) * lanes_of(room)))


@inline
def _rows_of(blur: Blur, n: int, element: int, count: int) -> tuple[int, int, int, int]:
    """Of a cell's four means, among `count` phases."""
    mzi, mzis = blur.elements[element, NUMBER], (len(blur.means) - count) >> 1
    return n + mzi, n + mzis + mzi, count + mzi, count + mzis + mzi


@inline
def _turns(turns: Array, rows: tuple[int, int, int, int]) -> Four:
    theta, phi = get(turns, rows[0] * turns.shape[1]), get(turns, rows[1] * turns.shape[1])
    return theta, phi, theta * phi, theta * conj(phi)


@inline
def _advance(blur: Blur, turns: Array, light: Array, kept: Array, rooms: Array) -> None:
    n, pitch = len(light), 2 * lanes_of(light)
    for element in range(len(blur.elements)):
        a, b, room = blur.elements[element, UPPER], blur.elements[element, LOWER], rooms[element]
        if b < 0:
            index = blur.elements[element, PHASE]
            factor = get(turns, index * pitch) * spread_pair(blur.means, 2 * index)
            for k in range(n):
                put(kept, 2 * (element * n + k) * pitch, _entry(light, a, k))
                if k != a:
                    _set(light, a, k, _entry(light, a, k) * factor)
            continue
        rows = _rows_of(blur, n, element, len(turns))
        four = _turns(turns, rows)
        _zero(room, 0)
        _add(room, 0, real(zeros_of(room)) + 1.0)
        for k in range(4):
            put(
                room,
                _FACTORS * lanes_of(room) + k * pitch,
                four[k] * spread_pair(blur.means, 2 * rows[k]),
            )
        t11, t12, t21, t22 = _mean_matrix(blur, room)
        for k in range(n):
            if k != a and k != b:
                u, v = _entry(light, a, k), _entry(light, b, k)
                put(kept, 2 * (element * n + k) * pitch, u)
                put(kept, (2 * (element * n + k) + 1) * pitch, v)
                _set(light, a, k, mul_add(t12, v, t11 * u))
                _set(light, b, k, mul_add(t22, v, t21 * u))
        _take_block(light, a, b, room, _BLOCK)
        for term in range(len(blur.terms)):
            weight = _part(room, blur.terms[term, 0]) * blur.values[term]
            _add(
                room,
                _MOVED + blur.terms[term, 1],
                weight * _part(room, _BLOCK + blur.terms[term, 2]),
            )
        _give_block(light, a, b, room)


@inline
def _retreat(
    blur: Blur, turns: Array, adjoint: Array, kept: Array, rooms: Array, slopes: Array, first: int
) -> None:
    """The error changes by `Re Σ conj(adjoint)·d light`, over the upper triangle."""
    n, lanes, records, zero = len(adjoint), lanes_of(adjoint), slopes.shape[2], zeros_of(adjoint)
    pitch = 2 * lanes
    for element in range(len(blur.elements) - 1, -1, -1):
        a, b, room = blur.elements[element, UPPER], blur.elements[element, LOWER], rooms[element]
        d11 = d12 = d21 = d22 = zero
        if b < 0:
            index = blur.elements[element, PHASE]
            turn = get(turns, index * pitch)
            back = conj(turn * spread_pair(blur.means, 2 * index))
            for k in range(n):
                if k != a:
                    du = _entry(adjoint, a, k)
                    d11 = mul_add(conj(du), get(kept, 2 * (element * n + k) * pitch), d11)
                    _set(adjoint, a, k, du * back)
            store_split(slopes, 2 * index * records + first, records, lanes, d11 * turn)
            continue
        t11, t12, t21, t22 = _mean_matrix(blur, room)
        for k in range(n):
            if k != a and k != b:
                at, du, dv = (
                    2 * (element * n + k) * pitch,
                    _entry(adjoint, a, k),
                    _entry(adjoint, b, k),
                )
                u, v = get(kept, at), get(kept, at + pitch)
                d11, d12 = mul_add(conj(du), u, d11), mul_add(conj(du), v, d12)
                d21, d22 = mul_add(conj(dv), u, d21), mul_add(conj(dv), v, d22)
                _set(adjoint, a, k, mul_add(conj(t21), dv, conj(t11) * du))
                _set(adjoint, b, k, mul_add(conj(t22), dv, conj(t12) * du))
        _zero(room, _MOVED)
        _take_block(adjoint, a, b, room, _ADJOINT)
        for term in range(len(blur.terms)):
            part, after, before = blur.terms[term, 0], blur.terms[term, 1], blur.terms[term, 2]
            pull = _part(room, _ADJOINT + after) * blur.values[term]
            _add(room, _MOVED + before, pull * _part(room, part))
            _add(room, _SLOPES + part, pull * _part(room, _BLOCK + before))
        _give_block(adjoint, a, b, room)
        rows, by_entry = _rows_of(blur, n, element, len(turns)), (d11, d12, d21, d22)
        four = _turns(turns, rows)
        for k in range(4):
            slope = conj(get(room, (_SLOPES + _FACTORS) * lanes + k * pitch))
            for entry in range(4 * (k < 3)):
                slope = mul_add(
                    spread_pair(blur.matrices, 8 * (k + 1) + 2 * entry), by_entry[entry], slope
                )
            store_split(slopes, 2 * rows[k] * records + first, records, lanes, slope * four[k])


@kernel
def misfit(
    blur: Blur,
    phases: Array,
    ports: Array,
    readings: tuple[Array, ...],
    powers: Array,
    slopes: Array,
) -> float:
    """Half the weighted squared error of the shares of the light, and the `powers` behind them.

    The `readings` are the measured shares, their weights, and each detector's efficiency. The error
    changes by `Re(slope·d mean)`, summed over the records.
    """
    (shares, weights, efficiency), (n, records), lanes = readings, powers.shape, lanes_of(powers)
    light, count = np.empty((n, n, 2, lanes), np.float32), len(blur.elements)
    kept, rooms = (
        np.empty((count, n, 4, lanes), np.float32),
        np.empty((count, _ROOM, lanes), np.float32),
    )
    turns, squares = np.empty((len(phases), 2 * lanes), np.float32), np.zeros(lanes, np.float32)
    for first in range(0, records, lanes):
        for index in range(len(phases)):
            put(turns, 2 * lanes * index, phasor(load(phases, index * records + first, lanes)))
        _zero(light, 0)
        for lane in range(lanes):
            light[ports[first + lane], ports[first + lane], 0, lane] = 1.0
        _advance(blur, turns, light, kept, rooms)
        total, common = real(zeros_of(light)) + 1e-6, real(zeros_of(light))
        for k in range(n):
            store(powers, k * records + first, lanes, real(_entry(light, k, k)))
            total = mul_add(real(_entry(light, k, k)), efficiency[k], total)
        _zero(light, 0)
        for k in range(n):
            share = load(powers, k * records + first, lanes) * efficiency[k] / total
            error = share - load(shares, k * records + first, lanes)
            pull = error * load(weights, k * records + first, lanes)
            common = mul_add(pull, share, common)
            _add(squares, 0, pull * error)
            _set(light, k, k, zeros_of(light) + pull)
        for k in range(n):
            _set(light, k, k, (_entry(light, k, k) - common) * efficiency[k] / total)
        _retreat(blur, turns, light, kept, rooms, slopes, first)
    return 0.5 * squares.sum()
