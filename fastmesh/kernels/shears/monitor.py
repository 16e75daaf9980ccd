"""The power at every shifter, summed over the samples, from one sweep of the shears."""

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import add_sums, lanes_of, zeros_of
from ...simd.jit import inline, kernel
from ...simd.vector import Vec, compose, conj, imag, mul_add, power, real
from ..circuit import Circuit
from . import unfold
from .fold import Program
from .tiles import get, mzis_of, put, rows_of, scale, shears_of


@inline
def _cohere(u: Vec, v: Vec, mixed: Vec, own: Vec) -> tuple[Vec, Vec]:
    """Add `u·conj(v)` to `mixed`, and `|u|² + i|v|²` to `own`."""
    of_u = mul_add(real(u), real(u), mul_add(imag(u), imag(u), real(own)))
    of_v = mul_add(real(v), real(v), mul_add(imag(v), imag(v), imag(own)))
    return mul_add(u, conj(v), mixed), compose(of_u, of_v)


@inline
def _watch(
    circuit: Circuit,
    program: Program,
    panel: int,
    backward: bool,
    state: Array,
    base: int,
    sums: Array,
) -> None:
    """Run a panel's shears, or their transposes, and add up products at each input side."""
    pitch, (first, last) = 2 * lanes_of(state), mzis_of(circuit, program, panel)
    row = state.shape[2] * pitch
    for done in range(last - first):
        mzi = last - 1 - done if backward else first + done
        a, b = shears_of(program, mzi)
        out_u, out_v, row_u, row_v = rows_of(circuit, program, mzi, base, row)
        mixed, own = zeros_of(state), zeros_of(state)
        for vector in range(state.shape[2]):
            at = vector * pitch
            if backward:
                v = get(state, out_v + at)
                u = mul_add(b, v, get(state, out_u + at))
                v = mul_add(a, u, v)
                mixed, own = _cohere(u, v, mixed, own)
                put(state, row_u + at, u)
                put(state, row_v + at, v)
            else:
                u, v = get(state, row_u + at), get(state, row_v + at)
                mixed, own = _cohere(u, v, mixed, own)
                u = mul_add(a, v, u)
                put(state, out_u + at, u)
                put(state, out_v + at, mul_add(b, u, v))
        add_sums(sums, 4 * (mzi - first), mixed, own)


@inline
def _weigh(state: Array, base: int, row: int, per_port: Array) -> None:
    """Add each port's power to the second of its four sums."""
    zero = zeros_of(state)
    for port in range(state.shape[1]):
        total = imag(zero)
        for at in range(base + port * row, base + (port + 1) * row, 2 * lanes_of(state)):
            total = total + power(get(state, at))
        add_sums(per_port, 4 * port, compose(real(zero), total), zero)


@kernel
def powers(
    circuit: Circuit, program: Program, backward: bool, state: Array, out: Array, token: Array
) -> None:
    """Carry fields through the whole mesh, and set `Σ|A|²` over the samples for each shifter."""
    tile_size = state.size // state.shape[0]
    row, count = tile_size // circuit.n, program.panels.size - 1
    per_port, sums, _ = tally = unfold.new_tally(circuit, state)
    for done in range(count):
        panel = count - 1 - done if backward else done
        first, last = mzis_of(circuit, program, panel)
        unfold.reset(tally, last - first)
        for base in range(0, state.size, tile_size):
            if is_cancelled(token):
                return
            if backward:
                _watch(circuit, program, panel, True, state, base, sums)
                _weigh(state, base, row, per_port)
            scale(program, panel, (0, circuit.n), state, base)
            if not backward:
                _weigh(state, base, row, per_port)
                _watch(circuit, program, panel, False, state, base, sums)
        steps = program.panels[panel], program.panels[panel + 1]
        unfold.powers(circuit, steps[0], steps[1], backward, tally, out)
