"""The backward pass through the shears.

It undoes each MZI on the field and applies its transpose to the adjoint, by the equations in this
package's docstring. On the way it takes the sums from which `unfold.py` finds the gradients.
`microbatches.py` explains `state`, `base` and `row`.
"""

from _fastmesh import Array
from ...parallel.pipelines import Pipeline, next_stage, report, wait
from ...parallel.tokens import is_cancelled
from ...simd.access import add_sums, broadcast_complex, get, lanes_of, put, zeros_of
from ...simd.jit import inline, kernel
from ...simd.vector import Vec, conj, mul_add, power
from ...simd.views import window
from ..circuit import Circuit
from . import unfold
from .chunks import edge, next_cut
from .cone import lit_mzis, lit_ports
from .fold import ShearTable
from .microbatches import MICROBATCH_VECTORS, MziRows, mzis_of, rows_of, shears_of


@inline
def _undo(
    table: ShearTable, mzi: int, rows: MziRows, state: Array, adjoint: Array
) -> tuple[Vec, Vec]:
    """Undo one MZI on the field, and transpose it on the adjoint. Give `sum_a` and `sum_b` by lane.

    The minus signs stand on the fields: negated shears would be kept in further registers, which
    AVX2 lacks.
    """
    a, b = shears_of(table, mzi)
    out_u, out_v, row_u, row_v = rows
    sum_a = sum_b = zeros_of(state)
    for vector in range(state.shape[2]):
        at = vector * 2 * lanes_of(state)
        u = get(state, out_u + at)
        adjoint_v = get(adjoint, out_v + at)
        v = mul_add(b, -u, get(state, out_v + at))
        adjoint_u = mul_add(b, adjoint_v, get(adjoint, out_u + at))
        sum_b = mul_add(adjoint_v, u, sum_b)
        u = mul_add(a, -v, u)
        adjoint_v = mul_add(a, adjoint_u, adjoint_v)
        sum_a = mul_add(adjoint_u, v, sum_a)
        put(state, row_v + at, v)
        put(adjoint, row_u + at, adjoint_u)
        put(state, row_u + at, u)
        put(adjoint, row_v + at, adjoint_v)
    return sum_a, sum_b


@inline
def _unshear(
    circuit: Circuit,
    table: ShearTable,
    mzis: tuple[int, int, int],
    state: Array,
    adjoint: Array,
    base: int,
    sums: Array,
) -> None:
    """Take one microbatch back through a range of MZIs, and add to their rows of `sums`.

    `mzis` holds three positions in the table: the panel's first MZI, and the start and the stop of
    the range.
    """
    row = state.shape[2] * 2 * lanes_of(state)
    first, low, mzi = mzis
    if mzi <= low:
        return
    rows = rows_of(circuit, table, mzi - 1, base, row)
    while mzi > low:
        mzi -= 1
        # Finding the rows takes two loads in turn, for which the next MZI need not wait.
        following = rows_of(circuit, table, max(mzi - 1, low), base, row)
        sum_a, sum_b = _undo(table, mzi, rows, state, adjoint)
        add_sums(sums, 4 * (mzi - first), sum_a, sum_b)
        rows = following


@inline
def _unscale(
    table: ShearTable,
    panel: int,
    ports: tuple[int, int],
    lit: tuple[int, int],
    state: Array,
    adjoint: Array,
    base: int,
    products: Array,
) -> None:
    """Go back through a panel's diagonal at a range of `ports`, and add `field·adjoint` to their
    rows of `products`. Both become 0 at ports that are not `lit`.
    """
    n = state.shape[1]
    pitch = 2 * lanes_of(state)
    row = state.shape[2] * pitch
    zero = zeros_of(state)
    for port in range(ports[0], ports[1]):
        if not lit[0] <= port < lit[1]:
            for at in range(base + port * row, base + (port + 1) * row, pitch):
                put(state, at, zero)
                put(adjoint, at, zero)
            continue
        factor = broadcast_complex(table.diagonals, 2 * (panel * n + port))
        inverse = conj(factor) / power(factor)
        total = zero
        for at in range(base + port * row, base + (port + 1) * row, pitch):
            field = get(state, at)
            back = get(adjoint, at)
            total = mul_add(field, back, total)
            put(state, at, field * inverse)
            put(adjoint, at, back * factor)
        add_sums(products, 4 * port, total, zero)


@kernel
def backward_pass(
    circuit: Circuit,
    table: ShearTable,
    start: int,
    stop: int,
    state: Array,
    adjoint: Array,
    gradient: Array,
    first_unit: int,
    pipeline: Pipeline,
    token: Array,
) -> None:
    """Go back through panels `stop − 1` to `start`, and set their entries of `gradient`.

    `state` and `adjoint` come with the fields after the last of these panels, and leave with those
    before the first. All microbatches pass one panel before any starts the next, so a thread holds
    only one panel's sums. In a pipeline, each panel is a stage.

    If the samples are unit vectors from `first_unit` on (see `cone.py`), the adjoint that leaves is
    right only where they have light.
    """
    panel_sums = unfold.new_panel_sums(circuit, state)
    full = window(state, (0, len(state), circuit.n, MICROBATCH_VECTORS, 2, lanes_of(state)))
    stage = next_stage(pipeline, -1)
    while stage < stop - start:
        panel = stop - 1 - stage
        cut = edge(circuit, table, panel, True)
        first = mzis_of(circuit, table, panel)[0]
        unfold.reset(panel_sums, cut.mzi - first)
        while cut.reached:
            last = cut
            cut = next_cut(circuit, table, panel, pipeline, cut, True)
            ports = cut.reached, last.reached
            if not wait(pipeline, stage, circuit.n - cut.left, token):
                return
            for microbatch in range(len(state)):
                if microbatch and is_cancelled(token):
                    return
                base = microbatch * (state.size // len(state))
                low, high = lit_mzis(circuit, table, panel, state, first_unit, microbatch)
                mzis = first, max(cut.mzi, low), min(last.mzi, high)
                lit = lit_ports(state, first_unit, microbatch, table.panels[panel])
                if state.shape[2] == MICROBATCH_VECTORS:  # a constant lets LLVM unroll the rows
                    _unshear(circuit, table, mzis, full, adjoint, base, panel_sums.per_mzi)
                else:
                    _unshear(circuit, table, mzis, state, adjoint, base, panel_sums.per_mzi)
                _unscale(table, panel, ports, lit, state, adjoint, base, panel_sums.per_port)
            report(pipeline, stage, circuit.n - cut.reached)
        unfold.gradients(
            circuit, table.panels[panel], table.panels[panel + 1], panel_sums, gradient
        )
        stage = next_stage(pipeline, stage)
