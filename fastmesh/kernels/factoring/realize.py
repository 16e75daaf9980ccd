"""From the 2×2 blocks that a mesh should have to the phases of its MZIs, and back."""

import math

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, store_woven
from ...simd.jit import inline, kernel
from ...simd.trig import phasor
from ..cell import matrix_of


@kernel
def blocks_of(cell: int, theta: Array, phi: Array, ideal: Array, blocks: Array) -> None:
    """Each cell's matrix on ideal splitters. `ideal` is their empty table."""
    for k in range(0, theta.size, LANES):
        count = theta.size - k
        turns = phasor(load(theta, k, count)), phasor(load(phi, k, count))
        store_woven(blocks, 4 * k, count, matrix_of(cell, ideal, k, turns))


@kernel
def coupler_turns(errors: Array, turns: Array) -> None:
    """`exp(i(π/4 + α))`."""
    for k in range(0, errors.size, LANES):
        count = errors.size - k
        store_woven(turns, k, count, (phasor(load(errors, k, count) + math.pi / 4),))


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
    pairs: Array, blocks: Array, splitters: Array, sides: Array, turns: Array, pending: Array
) -> None:
    """Set cells `B … B P(φ) B P(θ) B`, last first, to act as the blocks do.

    θ sets each splitting ratio as nearly as the splitters allow, and φ the phase between the
    outputs. The two phases that are then still wrong are put at the cell's inputs, where the
    cells before take them on. `pending` starts as a diagonal after the mesh, and ends as the
    screen. Of the two θ that serve, `sides` picks by the sign of `cos(θ/2)`.

    `splitters` is (chips, MZIs, couplers) and holds `exp(i(π/4 + α))`, and `turns` receives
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
            total, apart = first * second, first * second.conjugate()
            sense = 1.0 if abs(apart.real) >= abs(total.real) else -1.0
            bar = math.sqrt(max(sense * (_power(g11) - total.real**2), 0.0))
            cross = math.sqrt(max(sense * (_power(g12) - apart.imag**2), 0.0))
            half = _direction(complex(math.copysign(cross, sides[chip, mzi]), bar))
            u = _direction(g11 * complex(total.real * half.real, -apart.real * half.imag))
            v = _direction(g12 * complex(-apart.imag * half.imag, -total.imag * half.real))
            turns[chip, 0, mzi], turns[chip, 1, mzi] = half, u * v * determinant.conjugate()
            common = determinant * half.conjugate()
            pending[chip, upper] = common * v.conjugate()
            pending[chip, lower] = common * u.conjugate()


@kernel
def share_out(ends: Array, shifters: Array, wanted: Array, sides: Array, phases: Array) -> bool:
    """Make up the phase that each stretch of waveguide wants, with no shifter of its own.

    A phase common to both arms of a cell acts on both of its outputs, or on both of its inputs.
    `ends` gives the two such *sides* that each stretch lies between, and `shifters` any lone
    shifter on it, or −1. Every side touches two stretches, so these form chains, and a chain is
    solved from any side outward, up to a shifter at each end. False means that a chain closes
    on itself, and was left unsolved at one stretch.
    """
    touching, filled = np.empty((sides.size, 2), np.int64), np.zeros(sides.size, np.int64)
    for stretch in range(len(ends)):
        for side in ends[stretch]:
            if side >= 0:
                touching[side, filled[side]] = stretch
                filled[side] += 1
    solved = True
    for origin in range(sides.size):
        if filled[origin]:
            filled[origin], sides[origin] = 0, 0.0
            for way in range(2):
                side, stretch = origin, touching[origin, way]
                while shifters[stretch] < 0:
                    other = ends[stretch, 0] + ends[stretch, 1] - side
                    if not filled[other]:
                        solved = False
                        break
                    filled[other], sides[other] = 0, (wanted[stretch] - sides[side]) % math.tau
                    side, stretch = other, touching[other, 0] + touching[other, 1] - stretch
    for stretch in range(len(ends)):
        if shifters[stretch] >= 0:
            phases[shifters[stretch]] = wanted[stretch]
            for side in ends[stretch]:
                phases[shifters[stretch]] -= sides[side] if side >= 0 else 0.0
    return solved
