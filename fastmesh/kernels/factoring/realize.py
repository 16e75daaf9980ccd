"""From the 2×2 blocks that a mesh should have to the phases of its MZIs, and back."""

import math

import numpy as np

from _fastmesh import Array
from ...simd.access import (
    LANES,
    broadcast,
    get,
    get_real,
    load,
    put,
    put_real,
    store,
    store_interleaved,
    zeros_of,
)
from ...simd.buffers import LINE, aligned
from ...simd.elementary import angle
from ...simd.jit import inline, kernel, routine
from ...simd.trig import phasor
from ...simd.vector import (
    Vec,
    absolute,
    compose,
    conj,
    floor,
    imag,
    power,
    real,
    select,
    square_root,
)
from ..cell import couple, matrix_of
from ..stacks.lanes import Group, rows_of, to_lanes, to_rows

_PIECE = 32
"""The MZIs that take each step together. Their sines and angles then overlap in the CPU, and their
vectors stay in the L1 cache."""

ENTRY = 2 * LANES
"""The reals of a complex vector."""


@kernel
def blocks_of(cell: int, theta: Array, phi: Array, ideal: Array, blocks: Array) -> None:
    """Set `blocks`, of shape (MZIs, 2, 2), to each cell's matrix on ideal splitters. `ideal` is
    their empty table.
    """
    for k in range(0, theta.size, LANES):
        count = theta.size - k
        phasors = phasor(load(theta, k, count)), phasor(load(phi, k, count))
        store_interleaved(blocks, 4 * k, count, matrix_of(cell, ideal, k, phasors))


@kernel
def wrap(phases: Array, out: Array) -> None:
    """Move the entries of a flat array into [0, 2π). `out` may be that array."""
    for k in range(0, phases.size, LANES):
        given = load(phases, k, phases.size - k)
        rest = given - floor(given * (1 / math.tau)) * math.tau
        inside = select(math.tau - rest > 0.0, rest, 0.0)  # only rounding takes it out
        store(out, k, phases.size - k, select(inside > 0.0, inside, 0.0))


@inline
def direction(z: Vec) -> Vec:
    """`z/|z|`, and 1 where z is too small to have a direction that matters."""
    square = power(z)
    one = compose(broadcast(1.0), broadcast(0.0))
    return select(square > 1e-280, z * (1.0 / square_root(square)), one)


@inline
def _root(x: Vec) -> Vec:
    return square_root(select(x > 0.0, x, 0.0))


@inline
def _set_cell(
    first: Vec, second: Vec, side: Vec, g11: Vec, g12: Vec, determinant: Vec
) -> tuple[Vec, Vec, Vec, Vec]:
    """Match `P(φ) B P(θ) B` to a unitary with the first row `(g11, g12)` and this determinant.

    `first` and `second` are the couplers' `exp(i(π/4 + α))`. The results are `exp(iθ/2)`,
    `exp(iφ)`, and the phase factors that are still needed at the upper and the lower input.
    """
    # B P(θ) B = exp(iθ/2)·[[p, q], [−conj q, conj p]], where with the half angle
    # p = Re(total)·cos + i·Re(apart)·sin and q = −Im(apart)·sin + i·Im(total)·cos.
    total = first * second
    apart = first * conj(second)
    sense = select(absolute(real(total)) > absolute(real(apart)), -1.0, 1.0)
    bar = _root(sense * (power(g11) - real(total) * real(total)))
    cross = _root(sense * (power(g12) - imag(apart) * imag(apart)))
    half = compose(select(-side > 0.0, -cross, cross), bar)
    # Only the directions of u and v count, so they need not wait for `half` to be scaled.
    half = select(cross + bar > 1e-140, half, compose(broadcast(1.0), broadcast(0.0)))
    u = direction(g11 * compose(real(total) * real(half), -real(apart) * imag(half)))
    v = direction(g12 * compose(-imag(apart) * imag(half), -imag(total) * real(half)))
    half = direction(half)
    common = determinant * conj(half)
    return half, u * v * conj(determinant), common * conj(v), common * conj(u)


@routine
def _set_cells(
    pairs: Array,
    couplers: int,
    mirrored: bool,
    splitters: Array,
    sides: Array,
    matrices: Array,
    pending: Array,
) -> None:
    """One piece of `realize`. Each block in `matrices` is replaced by its `exp(iθ/2)` and
    `exp(iφ)`.

    `pending` has the phase factor that each port still needs.
    """
    for done in range(len(pairs)):
        mzi = done if mirrored else len(pairs) - 1 - done
        at = 4 * mzi * ENTRY
        upper, lower = pairs[mzi, 0] * ENTRY, pairs[mzi, 1] * ENTRY
        above, below = get(pending, upper), get(pending, lower)
        g11 = above * get(matrices, at)
        g12 = above * get(matrices, at + (1 + mirrored) * ENTRY)
        g21 = below * get(matrices, at + (2 - mirrored) * ENTRY)
        g22 = below * get(matrices, at + 3 * ENTRY)
        determinant = g11 * g22 - g12 * g21
        determinant = determinant * (1.5 - 0.5 * power(determinant))  # keeps its length at 1
        nearest = ((mzi + 1) * couplers - 1 if mirrored else mzi * couplers) * ENTRY
        step = -ENTRY if mirrored else ENTRY
        for coupler in range(couplers - 1, 1, -1):  # undo those beyond φ
            extra = get(splitters, nearest + coupler * step)
            g11, g21 = couple(real(extra), -imag(extra), g11, g21)
            g12, g22 = couple(real(extra), -imag(extra), g12, g22)
        first, second = get(splitters, nearest), get(splitters, nearest + step)
        side = get_real(sides, mzi) if sides.size else broadcast(1.0)
        half, phi, above, below = _set_cell(first, second, side, g11, g12, determinant)
        put(pending, upper, above)
        put(pending, lower, below)
        put(matrices, at, half)
        put(matrices, at + ENTRY, phi)


@kernel
def realize(
    pairs: Array,
    couplers: int,
    mirrored: bool,
    blocks: Array,
    after: Array,
    errors: Array,
    sides: Array,
    phases: Array,
) -> None:
    """Set cells `B … B P(φ) B P(θ) B`, last first, to act as the blocks do.

    θ sets each splitting ratio as nearly as the splitters allow, and φ the phase between the
    outputs. The two phases that are then still wrong are put at the cell's inputs, where the cells
    before take them on. What arrives at the mesh's inputs is the screen. Each vector lane holds
    another chip, and all arrays but `pairs` have one row for each chip.

    Args:
        pairs: (MZIs, 2): the ports of each cell.
        couplers: How many each cell has.
        mirrored: Whether the cells are the transposes of those above. The mesh is then gone through
            from its inputs, and its screen is at its outputs.
        blocks: Each MZI's 2×2 unitary, with real and imaginary parts in turn.
        after: A diagonal matrix that follows the blocks, in the same form.
        errors: Each coupler's splitter error, within `PHASE_LIMIT`. It is empty for ideal ones.
        sides: Of the two θ that serve, each MZI takes the one for which `cos(θ/2)` has this sign.
            If it is empty, that is positive.
        phases: Receives the screen, then all θ, then all φ.
    """
    n = after.shape[1] // 2
    count = len(pairs)
    pending = aligned(n * ENTRY, np.float64, LINE, 0)
    diagonal = aligned(n * ENTRY, np.float64, LINE, 0)
    matrices = aligned(4 * _PIECE * ENTRY, np.float64, LINE, 0)
    splitters = aligned(couplers * _PIECE * ENTRY, np.float64, LINE, 0)
    reals = aligned(max(couplers * _PIECE, n) * LANES, np.float64, LINE, 0)
    block_rows, error_rows, side_rows = rows_of(blocks), rows_of(errors), rows_of(sides)
    out = rows_of(phases)
    for k in range(couplers * _PIECE):
        put(splitters, k * ENTRY, compose(broadcast(math.sqrt(0.5)), broadcast(math.sqrt(0.5))))
    for first in range(0, len(phases), LANES):
        group = Group(first, min(LANES, len(phases) - first))
        to_lanes(rows_of(after), group, 0, 2 * n, diagonal, 0)
        for at in range(0, n * ENTRY, ENTRY):
            put(pending, at, zeros_of(pending) + 1.0 if mirrored else get(diagonal, at))
        for done in range(0, count, _PIECE):
            size = min(_PIECE, count - done)
            start = done if mirrored else count - done - size
            to_lanes(block_rows, group, 8 * start, 8 * size, matrices, 0)
            if errors.size:
                to_lanes(error_rows, group, couplers * start, couplers * size, reals, 0)
                for k in range(couplers * size):
                    put(splitters, k * ENTRY, phasor(get_real(reals, k) + math.pi / 4))
            if sides.size:
                to_lanes(side_rows, group, start, size, reals, 0)
            own = pairs[start : start + size]
            signs = reals[: size * LANES if sides.size else 0]
            _set_cells(own, couplers, mirrored, splitters, signs, matrices, pending)
            for kind in range(
                2
            ):  # θ is twice the angle of the first result, and φ that of the second
                for k in range(size):
                    put_real(reals, k, angle(get(matrices, (4 * k + kind) * ENTRY)) * (2.0 - kind))
                to_rows(reals, 0, group, n + kind * count + start, size, out)
        for port in range(n):
            screen = get(pending, port * ENTRY)
            if mirrored:
                screen = screen * get(diagonal, port * ENTRY)
            put_real(reals, port, angle(screen))
        to_rows(reals, 0, group, 0, n, out)


@kernel
def distribute_phases(
    ends: Array, shifters: Array, wanted: Array, sides: Array, phases: Array
) -> bool:
    """Give each *wire* the phase that is `wanted` on it, in a mesh whose cells have shifters only
    on their arms.

    A wire is the waveguide from one cell to the next. A phase that is common to both arms of a cell
    can count as being on both of its outputs, or on both of its inputs, so each of those two
    *sides* of a cell has one free phase. Every side touches two wires, and so the wires form
    chains. A chain is solved from any of its sides outward, up to a standalone shifter at each end,
    which takes up the rest.

    Args:
        ends: (wires, 2): the two sides that each wire lies between, or −1 at a port.
        shifters: The number of the phase of each wire's standalone shifter, or −1.
        sides: Receives the phase of each side.
        phases: Receives those of the standalone shifters.

    Returns:
        False if a chain closes on itself, and so was left unsolved at one wire.
    """
    touching = np.empty((sides.size, 2), np.int64)
    filled = np.zeros(sides.size, np.int64)
    for wire in range(len(ends)):
        for side in ends[wire]:
            if side >= 0:
                touching[side, filled[side]] = wire
                filled[side] += 1
    solved = True
    for origin in range(sides.size):
        if filled[origin]:
            filled[origin] = 0
            sides[origin] = 0.0
            for way in range(2):
                side = origin
                wire = touching[origin, way]
                while shifters[wire] < 0:
                    other = ends[wire, 0] + ends[wire, 1] - side
                    if not filled[other]:
                        solved = False
                        break
                    filled[other] = 0
                    sides[other] = (wanted[wire] - sides[side]) % math.tau
                    side = other
                    wire = touching[other, 0] + touching[other, 1] - wire
    for wire in range(len(ends)):
        if shifters[wire] >= 0:
            phases[shifters[wire]] = wanted[wire]
            for side in ends[wire]:
                phases[shifters[wire]] -= sides[side] if side >= 0 else 0.0
    return solved
