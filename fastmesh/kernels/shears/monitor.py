"""The power at every shifter, summed over the samples, from one sweep of the shears.

This is what a chip's power monitors read. The sweep sums `u·conj(v)`, `|u|²` and `|v|²` at each
MZI's inputs, and `unfold.powers` finds the powers inside the MZI from those.
"""

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import add_sums, get, lanes_of, put, zeros_of
from ...simd.jit import inline, kernel
from ...simd.vector import Vec, compose, conj, imag, mul_add, power, real
from ..circuit import Circuit
from . import unfold
from .fold import ShearTable
from .microbatches import mzis_of, rows_of, scale, shears_of


@inline
def _add_products(u: Vec, v: Vec, mixed: Vec, own: Vec) -> tuple[Vec, Vec]:
    """Add `u·conj(v)` to `mixed`, and `|u|² + i|v|²` to `own`."""
    of_u = mul_add(real(u), real(u), mul_add(imag(u), imag(u), real(own)))
    of_v = mul_add(real(v), real(v), mul_add(imag(v), imag(v), imag(own)))
    return mul_add(u, conj(v), mixed), compose(of_u, of_v)


@inline
def _sweep_with_sums(
    circuit: Circuit,
    table: ShearTable,
    panel: int,
    backward: bool,
    state: Array,
    base: int,
    sums: Array,
) -> None:
    """Carry one microbatch through a panel's shears, or `backward` through their transposes, and
    add the products on each MZI's input side to its row of `sums`.
    """
    pitch = 2 * lanes_of(state)
    first, last = mzis_of(circuit, table, panel)
    row = state.shape[2] * pitch
    for done in range(last - first):
        mzi = last - 1 - done if backward else first + done
        a, b = shears_of(table, mzi)
        out_u, out_v, row_u, row_v = rows_of(circuit, table, mzi, base, row)
        mixed = zeros_of(state)
        own = zeros_of(state)
        for vector in range(state.shape[2]):
            at = vector * pitch
            if backward:
                v = get(state, out_v + at)
                u = mul_add(b, v, get(state, out_u + at))
                v = mul_add(a, u, v)
                mixed, own = _add_products(u, v, mixed, own)
                put(state, row_u + at, u)
                put(state, row_v + at, v)
            else:
                u, v = get(state, row_u + at), get(state, row_v + at)
                mixed, own = _add_products(u, v, mixed, own)
                u = mul_add(a, v, u)
                put(state, out_u + at, u)
                put(state, out_v + at, mul_add(b, u, v))
        add_sums(sums, 4 * (mzi - first), mixed, own)


@inline
def _add_port_powers(state: Array, base: int, row: int, per_port: Array) -> None:
    """Add each port's power to the second of its four sums."""
    zero = zeros_of(state)
    for port in range(state.shape[1]):
        total = imag(zero)
        for at in range(base + port * row, base + (port + 1) * row, 2 * lanes_of(state)):
            total = total + power(get(state, at))
        add_sums(per_port, 4 * port, compose(real(zero), total), zero)


@kernel
def powers(
    circuit: Circuit, table: ShearTable, backward: bool, state: Array, out: Array, token: Array
) -> None:
    """Carry a state through the whole mesh, from the outputs if `backward`, and set `out` to
    `Σ|A|²` for each shifter.
    """
    microbatch_size = state.size // state.shape[0]
    row = microbatch_size // circuit.n
    count = table.panels.size - 1
    per_port, sums, _ = panel_sums = unfold.new_panel_sums(circuit, state)
    for done in range(count):
        panel = count - 1 - done if backward else done
        first, last = mzis_of(circuit, table, panel)
        unfold.reset(panel_sums, last - first)
        for base in range(0, state.size, microbatch_size):
            if is_cancelled(token):
                return
            if backward:
                _sweep_with_sums(circuit, table, panel, True, state, base, sums)
                _add_port_powers(state, base, row, per_port)
            scale(table, panel, (0, circuit.n), state, base)
            if not backward:
                _add_port_powers(state, base, row, per_port)
                _sweep_with_sums(circuit, table, panel, False, state, base, sums)
        steps = table.panels[panel], table.panels[panel + 1]
        unfold.powers(circuit, steps[0], steps[1], backward, panel_sums, out)
