"""The power at every shifter of a group of meshes, summed over a train of pulses.

Those sums depend only on the pulses' *coherence matrix* `H = Σ f f†`, whose diagonal is the power
in each waveguide. A block with the matrix `T` turns it into `T H T†`, which changes two rows and
two columns. Light that goes backward is followed by its conjugate, for which that is `T† H T`.
Either way, the matrix at a block's inputs gives the powers inside it (see `cell.diagonals`).
"""

from _fastmesh import Array
from ...simd.access import get_real, lanes_of, put_real, zeros_of
from ...simd.jit import inline, routine
from ...simd.vector import Vec, conj, mul_add, real
from ...simd.views import window
from ..blocks.single import LOWER, NUMBER, PHASE, UPPER
from ..cell import diagonals
from ..stacks.sweeps import block_matrix
from ..stacks.tables import GroupTables, MeshStack, mzi_phasors_of
from .squares import entry, set_entry, set_mirrored


@routine
def _multiply_port(n: int, port: int, factor: Vec, h: Array) -> None:
    """Apply a complex factor to one waveguide."""
    own = entry(n, h, port, port)
    for other in range(n):
        set_mirrored(n, h, port, other, factor * entry(n, h, port, other))
    set_entry(n, h, port, port, own * real(factor * conj(factor)))


@inline
def _mix(n: int, upper: int, lower: int, t: tuple[Vec, Vec, Vec, Vec], h: Array) -> None:
    """Apply a 2×2 matrix to two waveguides."""
    t11, t12, t21, t22 = t
    h11, h12 = real(entry(n, h, upper, upper)), entry(n, h, upper, lower)
    h22 = real(entry(n, h, lower, lower))
    for other in range(n):
        if other != upper and other != lower:
            u, v = entry(n, h, upper, other), entry(n, h, lower, other)
            set_mirrored(n, h, upper, other, mul_add(t12, v, t11 * u))
            set_mirrored(n, h, lower, other, mul_add(t22, v, t21 * u))
    m11, m12 = mul_add(t12, conj(h12), t11 * h11), mul_add(t11, h12, t12 * h22)  # T·H
    m21, m22 = mul_add(t22, conj(h12), t21 * h11), mul_add(t21, h12, t22 * h22)
    set_entry(n, h, upper, upper, mul_add(m12, conj(t12), m11 * conj(t11)))
    set_entry(n, h, lower, lower, mul_add(m22, conj(t22), m21 * conj(t21)))
    set_mirrored(n, h, upper, lower, mul_add(m12, conj(t22), m11 * conj(t21)))


@inline
def _attenuate(stack: MeshStack, tables: GroupTables, block: int, h: Array) -> None:
    for side in range(2 if stack.blocks[block, LOWER] >= 0 else 1):
        passed = zeros_of(h) + get_real(tables.attenuation, 2 * block + side)
        _multiply_port(stack.n, stack.blocks[block, UPPER + side], passed, h)


@inline
def _read(stack: MeshStack, tables: GroupTables, block: int, h: Array, powers: Array) -> None:
    """From the matrix at a block's inputs."""
    n = stack.n
    upper, lower = stack.blocks[block, UPPER], stack.blocks[block, LOWER]
    if lower < 0:
        if stack.blocks[block, PHASE] >= 0:
            put_real(powers, stack.blocks[block, PHASE], real(entry(n, h, upper, upper)))
        return
    mzi = stack.blocks[block, NUMBER]
    own = (
        real(entry(n, h, upper, upper)),
        real(entry(n, h, lower, lower)),
        entry(n, h, upper, lower),
    )
    phasors = mzi_phasors_of(stack, tables, mzi)
    unwanted = window(powers, (0, 0, 0))
    found = diagonals(stack.cell, tables.splitters, mzi * lanes_of(h), phasors, own, unwanted)
    put_real(powers, n + mzi, found[2])
    put_real(powers, n + stack.n_mzi + mzi, found[3])


@routine
def send(stack: MeshStack, tables: GroupTables, backward: bool, h: Array, powers: Array) -> None:
    """Carry `h` to the far side of the meshes, and set a vector of `powers` for each shifter."""
    blocks = len(stack.blocks)
    for done in range(blocks):
        block = blocks - 1 - done if backward else done
        t11, t12, t21, t22 = block_matrix(tables, block)
        if backward:
            t11, t12, t21, t22 = conj(t11), conj(t21), conj(t12), conj(t22)
        else:
            if tables.attenuation.size:
                _attenuate(stack, tables, block, h)
            _read(stack, tables, block, h, powers)
        upper, lower = stack.blocks[block, UPPER], stack.blocks[block, LOWER]
        if lower >= 0:
            _mix(stack.n, upper, lower, (t11, t12, t21, t22), h)
        elif stack.blocks[block, PHASE] >= 0:
            _multiply_port(stack.n, upper, t11, h)
        if backward:
            _read(stack, tables, block, h, powers)
            if tables.attenuation.size:
                _attenuate(stack, tables, block, h)
