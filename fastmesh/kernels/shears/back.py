"""The way back of a gradient: it undoes the shears, and takes the sums that `unfold` needs."""

from _fastmesh import Array
from ...parallel.relay import Relay, next_leg, report, wait
from ...parallel.tokens import is_cancelled
from ...simd.access import add_sums, lanes_of, spread_pair, zeros_of
from ...simd.jit import inline, kernel
from ...simd.vector import Vec, conj, mul_add, power
from ...simd.views import window
from ..circuit import Circuit
from . import unfold
from .chunks import edge, next_cut
from .fold import Program
from .tiles import TILE_WIDTH, Rows, get, mzis_of, put, rows_of, shears_of


@inline
def _undo(program: Program, mzi: int, rows: Rows, state: Array, adjoint: Array) -> tuple[Vec, Vec]:
    """Undo one MZI on the field, and transpose it on the adjoint. Give the sums of products.

    The signs stand on the fields: negated shears would be kept in registers, which AVX2 lacks.
    """
    (a, b), (out_u, out_v, row_u, row_v) = shears_of(program, mzi), rows
    sum_a = sum_b = zeros_of(state)
    for vector in range(state.shape[2]):
        at = vector * 2 * lanes_of(state)
        u, adjoint_v = get(state, out_u + at), get(adjoint, out_v + at)
        v = mul_add(b, -u, get(state, out_v + at))
        adjoint_u = mul_add(b, adjoint_v, get(adjoint, out_u + at))
        sum_b = mul_add(adjoint_v, u, sum_b)
        u, adjoint_v = mul_add(a, -v, u), mul_add(a, adjoint_u, adjoint_v)
        sum_a = mul_add(adjoint_u, v, sum_a)
        put(state, row_v + at, v)
        put(adjoint, row_u + at, adjoint_u)
        put(state, row_u + at, u)
        put(adjoint, row_v + at, adjoint_v)
    return sum_a, sum_b


@inline
def _unshear(
    circuit: Circuit,
    program: Program,
    mzis: tuple[int, int, int],
    state: Array,
    adjoint: Array,
    base: int,
    sums: Array,
) -> None:
    """`mzis` are the panel's first, and the range to go back through."""
    row, (first, low, mzi) = state.shape[2] * 2 * lanes_of(state), mzis
    if mzi == low:
        return
    rows = rows_of(circuit, program, mzi - 1, base, row)
    while mzi > low:
        mzi -= 1
        # Finding the rows takes two loads in turn, for which the next MZI need not wait.
        following = rows_of(circuit, program, max(mzi - 1, low), base, row)
        sum_a, sum_b = _undo(program, mzi, rows, state, adjoint)
        add_sums(sums, 4 * (mzi - first), sum_a, sum_b)
        rows = following


@inline
def _unscale(
    program: Program,
    panel: int,
    ports: tuple[int, int],
    state: Array,
    adjoint: Array,
    base: int,
    products: Array,
) -> None:
    """Go back through a panel's diagonal, and add up `field·adjoint` per port."""
    n, pitch = state.shape[1], 2 * lanes_of(state)
    row = state.shape[2] * pitch
    zero = zeros_of(state)
    for port in range(ports[0], ports[1]):
        factor = spread_pair(program.diagonals, 2 * (panel * n + port))
        inverse = conj(factor) / power(factor)
        total = zero
        for at in range(base + port * row, base + (port + 1) * row, pitch):
            field, back = get(state, at), get(adjoint, at)
            total = mul_add(field, back, total)
            put(state, at, field * inverse)
            put(adjoint, at, back * factor)
        add_sums(products, 4 * port, total, zero)


@kernel
def retreat(
    circuit: Circuit,
    program: Program,
    start: int,
    stop: int,
    state: Array,
    adjoint: Array,
    gradient: Array,
    relay: Relay,
    token: Array,
) -> None:
    """Go back through panels `stop − 1` to `start`, and set their gradients.

    `state` is used up. All tiles pass one panel before any starts the next, so a thread holds
    only one panel's sums. Each panel is a leg.
    """
    tally = unfold.new_tally(circuit, state)
    full = window(state, (0, len(state), circuit.n, TILE_WIDTH, 2, lanes_of(state)))
    leg = next_leg(relay, -1)
    while leg < stop - start:
        panel = stop - 1 - leg
        cut, first = edge(circuit, program, panel, True), mzis_of(circuit, program, panel)[0]
        unfold.reset(tally, cut.mzi - first)
        while cut.reached:
            last, cut = cut, next_cut(circuit, program, panel, relay, cut, True)
            mzis, ports = (first, cut.mzi, last.mzi), (cut.reached, last.reached)
            if not wait(relay, leg, circuit.n - cut.left, token):
                return
            for base in range(0, state.size, state.size // len(state)):
                if base and is_cancelled(token):
                    return
                if state.shape[2] == TILE_WIDTH:  # a constant width lets LLVM unroll the rows
                    _unshear(circuit, program, mzis, full, adjoint, base, tally.per_mzi)
                else:
                    _unshear(circuit, program, mzis, state, adjoint, base, tally.per_mzi)
                _unscale(program, panel, ports, state, adjoint, base, tally.per_port)
            report(relay, leg, circuit.n - cut.reached)
        unfold.gradients(circuit, program.panels[panel], program.panels[panel + 1], tally, gradient)
        leg = next_leg(relay, leg)
