"""From the 2×2 blocks that a mesh should have to the phases of its MZIs, and back."""

import math

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, store_interleaved
from ...simd.jit import inline, kernel
from ...simd.trig import phasor
from ..cell import matrix_of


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
def coupler_phasors(errors: Array, phasors: Array) -> None:
    """Set `phasors` to `exp(i(π/4 + α))` for each splitter error α."""
    for k in range(0, errors.size, LANES):
        count = errors.size - k
        store_interleaved(phasors, k, count, (phasor(load(errors, k, count) + math.pi / 4),))


@inline
def _power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def _direction(z: complex) -> complex:
    """`z/|z|`, and 1 where z is too small to have a direction that matters."""
    square = _power(z)
    inverse = 1 / math.sqrt(square)
    return complex(z.real * inverse, z.imag * inverse) if square > 1e-280 else 1 + 0j


@kernel
def realize(
    pairs: Array, blocks: Array, splitters: Array, sides: Array, phasors: Array, pending: Array
) -> None:
    """Set cells `B … B P(φ) B P(θ) B`, last first, to act as the blocks do.

    θ sets each splitting ratio as nearly as the splitters allow, and φ the phase between the
    outputs. The two phases that are then still wrong are put at the cell's inputs, where the
    cells before take them on. `pending` starts as a diagonal after the mesh, and ends as the
    screen. Of the two θ that serve, `sides` picks by the sign of `cos(θ/2)`.

    `splitters` is (chips, MZIs, couplers) and holds `exp(i(π/4 + α))`, and `phasors` receives
    `exp(iθ/2)` and `exp(iφ)`. All but `pairs` have a leading axis of chips.
    """
    for chip in range(len(blocks)):
        for mzi in range(len(pairs) - 1, -1, -1):
            upper, lower = pairs[mzi, 0], pairs[mzi, 1]
            above, below = pending[chip, upper], pending[chip, lower]
            g11, g12 = above * blocks[chip, mzi, 0, 0], above * blocks[chip, mzi, 0, 1]
            g21, g22 = below * blocks[chip, mzi, 1, 0], below * blocks[chip, mzi, 1, 1]
            determinant = _direction(g11 * g22 - g12 * g21)
            for coupler in range(splitters.shape[2] - 1, 1, -1):
                c, s = splitters[chip, mzi, coupler].real, -1j * splitters[chip, mzi, coupler].imag
                g11, g21 = c * g11 + s * g21, s * g11 + c * g21
                g12, g22 = c * g12 + s * g22, s * g12 + c * g22
            # B P(θ) B = exp(iθ/2)·[[p, q], [−conj q, conj p]], where with the half angle
            # p = Re(total)·cos + i·Re(apart)·sin and q = −Im(apart)·sin + i·Im(total)·cos.
            first, second = splitters[chip, mzi, 0], splitters[chip, mzi, 1]
            total = first * second
            apart = first * second.conjugate()
            sense = 1.0 if abs(apart.real) >= abs(total.real) else -1.0
            bar = math.sqrt(max(sense * (_power(g11) - total.real**2), 0.0))
            cross = math.sqrt(max(sense * (_power(g12) - apart.imag**2), 0.0))
            half = _direction(complex(math.copysign(cross, sides[chip, mzi]), bar))
            u = _direction(g11 * complex(total.real * half.real, -apart.real * half.imag))
            v = _direction(g12 * complex(-apart.imag * half.imag, -total.imag * half.real))
            phasors[chip, 0, mzi], phasors[chip, 1, mzi] = half, u * v * determinant.conjugate()
            common = determinant * half.conjugate()
            pending[chip, upper] = common * v.conjugate()
            pending[chip, lower] = common * u.conjugate()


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
