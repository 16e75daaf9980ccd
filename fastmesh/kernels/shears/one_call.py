"""Whole passes through the shears, each in a single call, whose samples spinning workers share.

Fields are complex and of shape (samples, n). The last three arguments of both kernels are those of
`parallel_for` in `parallel/spinning.py`.
"""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.pipelines import no_pipeline
from ...parallel.primitives import fetch_and_increment, load_acquire
from ...parallel.spinning import add_partial_sums, parallel_for, share_of
from ...parallel.tokens import CANCELLED
from ...simd.access import lanes_of
from ...simd.buffers import aligned
from ...simd.jit import allocating, as_helper, kernel
from ...simd.views import window
from ..circuit import Circuit
from . import backpropagation, fold, microbatches, propagation
from .cone import NO_CONE, set_units
from .fold import ShearTable
from .microbatches import ADJOINT_SHIFT, MICROBATCH_VECTORS, PAGE, state_shape, unpack_columns

_fold = as_helper(fold.fold)
_pack = as_helper(microbatches.pack)
_unpack = as_helper(microbatches.unpack)
_forward_pass = as_helper(propagation.forward_pass)
_backward_pass = as_helper(backpropagation.backward_pass)


@allocating
def _new_state(table: ShearTable, fields: Array, shift: int) -> Array:
    """An empty state for these fields, which starts `shift` bytes past the start of a page."""
    shape = state_shape(len(fields), fields.shape[1], lanes_of(table.shears))
    count = shape[0] * shape[1] * shape[2] * shape[3] * shape[4]
    return aligned(count, table.shears.dtype, PAGE, shift).reshape(shape)


@allocating
def _forward(given: Any, part: int) -> None:
    """One thread's part. It helps to fold the mesh, and then takes microbatches from the shared
    counter `taken` until none is left, so a slower core takes fewer.
    """
    circuit, table, x, y, copy, of_units, taken, parts, token = given
    _fold(circuit, table, part, parts, token)
    lanes = lanes_of(table.shears)
    microbatch = fetch_and_increment(taken, 0)
    vectors = -(-len(y) // lanes)
    microbatch_count = min(-(-vectors // (parts * MICROBATCH_VECTORS)) * parts, vectors)
    while microbatch < microbatch_count and not load_acquire(token, CANCELLED):
        start, stop = share_of(len(y), lanes, microbatch, microbatch_count)
        state = _new_state(table, y[start:stop], 0)
        if of_units:
            set_units(state, start, stop - start)
        else:
            _pack(x[start:stop], state, token)
        first_unit = start if of_units else NO_CONE
        _forward_pass(circuit, table, 0, table.done.size, state, first_unit, no_pipeline(), token)
        _unpack(state, y[start:stop], token)
        if copy.size and of_units:
            unpack_columns(state, copy, start, stop - start)
        elif copy.size:
            _unpack(state, copy[start:stop], token)
        microbatch = fetch_and_increment(taken, 0)


@kernel
def forward(
    circuit: Circuit,
    table: ShearTable,
    x: Array,
    y: Array,
    copy: Array,
    of_units: bool,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Fold the mesh if need be, and write `W x` to `y`, and to `copy` unless that is empty.

    A pass `of_units` ignores `x`, and sweeps the unit vectors within their light cone. Then `y`
    gets `Wᵀ`, and `copy` gets `W`. All MZIs must join neighbouring ports for that.
    """
    given = circuit, table, x, y, copy, of_units, np.zeros(1, np.int64), parts, token
    parallel_for(slot, _forward, given, parts, token)


@allocating
def _pull_back(given: Any, part: int) -> None:
    """One thread's part. Its share of the samples is fixed, so that the gradient's sums are the
    same in every run.
    """
    circuit, table, y, delta, gamma, gradient, of_units, partial_gradients, token = given
    start, stop = share_of(len(y), lanes_of(table.shears), part, len(partial_gradients) + 1)
    state = _new_state(table, y[start:stop], 0)
    adjoint = _new_state(table, y[start:stop], ADJOINT_SHIFT)
    _pack(y[start:stop], state, token)
    _pack(delta[start:stop], adjoint, token)
    own = (
        window(partial_gradients, ((part - 1) * gradient.size, gradient.size)) if part else gradient
    )
    first_unit = start if of_units else NO_CONE
    panels = table.done.size
    _backward_pass(circuit, table, 0, panels, state, adjoint, own, first_unit, no_pipeline(), token)
    if gamma.size:
        _unpack(adjoint, gamma[start:stop], token)


@kernel
def pull_back(
    circuit: Circuit,
    table: ShearTable,
    y: Array,
    delta: Array,
    gamma: Array,
    gradient: Array,
    of_units: bool,
    slot: Array,
    parts: int,
    token: Array,
) -> None:
    """Set `gradient`, and `gamma = Wᵀδ` unless that is empty, from the output `y`.

    The mesh must be folded, and be one segment. If `y` is that of a pass `of_units`, `gamma` must
    be empty.
    """
    partial_gradients = np.empty((parts - 1, gradient.size))
    given = circuit, table, y, delta, gamma, gradient, of_units, partial_gradients, token
    parallel_for(slot, _pull_back, given, parts, token)
    add_partial_sums(partial_gradients, gradient, token)
