"""Whole passes in one call, for meshes so small that each call from Python counts."""

import numpy as np

from _fastmesh import Array
from ..simd.jit import kernel
from .circuit import Circuit, step_count
from .columns import advance, pack, retreat, unpack


@kernel
def forward(circuit: Circuit, x: Array, state: Array, y: Array) -> None:
    """`y = W x` in one call. `state` is left holding `y`."""
    pack(circuit, x, state)
    advance(circuit, 0, step_count(circuit), state, np.empty((0, 0), np.complex128))
    unpack(circuit, state, y)


@kernel
def pull_back(circuit: Circuit, state: Array, delta: Array, gradient: Array, gamma: Array) -> None:
    """The gradient and `Wᵀδ` in one call, from what `forward` left. For mild loss only."""
    adjoint = np.zeros(state.shape)
    pack(circuit, delta, adjoint)
    retreat(circuit, 0, step_count(circuit), state.copy(), adjoint, gradient)
    unpack(circuit, adjoint, gamma)
