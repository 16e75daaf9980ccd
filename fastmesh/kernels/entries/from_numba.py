"""Whole passes for other compiled code. Unlike the rest of the kernels, these check their input."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from _fastmesh import Array
from ...parallel.pipelines import no_pipeline
from ...parallel.tokens import never_cancelled
from ...simd.access import LANES, lanes_of
from ...simd.jit import VECTOR_BYTES, allocating, checking_types, kernel
from ...simd.trig import PHASE_LIMIT
from ..circuit import BOTTOM, TOP, Circuit, half_plane
from ..columns import derivatives, planes
from ..shears import backpropagation, microbatches, propagation
from ..shears.cone import NO_CONE
from ..shears.fold import ShearTable, fold

_REAL = types.Boolean, types.Integer, types.Float
_SHAPE = "of shape (batch, n), which for one sample is (1, n)"


class Workspace(NamedTuple):
    """A mesh's hardware, and buffers for one batch size. Its fields are private."""

    circuit: Circuit
    table: ShearTable
    bounds: Array
    """Where each segment starts, and then the end: in panels for the shear kernels, or else in
    steps.
    """
    shear_states: Array
    """A state of the shear kernels for each segment, and then one for the adjoint."""
    column_states: Array
    """The same for the column kernels. One of the two is empty."""
    samples: int
    offsets: Array
    """Added to the phases, unless it is empty."""


def _repadded(work: Workspace) -> Workspace:
    """A workspace that was pickled on a CPU with other vectors, with this CPU's padding."""
    circuit = work.circuit
    states, *_, lanes = work.shear_states.shape
    real = work.shear_states.dtype
    ports = (circuit.n + 1) // 2
    old_half = ports + lanes * real.itemsize // 8
    half = half_plane(circuit.n)
    plane = circuit.plane // old_half * half

    steps = circuit.steps.copy()
    halves, places = np.divmod(steps[:, [TOP, BOTTOM]], old_half)
    steps[:, [TOP, BOTTOM]] = halves * half + places
    splitters, transmission = circuit.splitters, circuit.transmission
    if splitters.size:
        splitters = np.pad(splitters, ((0, 0), (0, LANES)), mode="edge")
    if transmission.size:
        kept = transmission.reshape(-1, old_half)[:, :ports]
        transmission = np.pad(kept, ((0, 0), (0, LANES)), constant_values=1).reshape(-1, 2 * half)
    shape = microbatches.state_shape(max(work.samples, 1), circuit.n, VECTOR_BYTES // real.itemsize)
    return work._replace(
        circuit=circuit._replace(
            plane=plane, steps=steps, splitters=splitters, transmission=transmission
        ),
        shear_states=np.empty((states, *shape), real),
        column_states=np.zeros((*work.column_states.shape[:-1], plane)),
    )


def _new_workspace(cls: type[Workspace], *fields: Any, **named: Any) -> Workspace:
    """`pickle` makes a named tuple by its `__new__`, so that is where its padding is put right."""
    work: Workspace = _new_tuple(cls, *fields, **named)
    states = work.shear_states
    return work if states.shape[-1] * states.itemsize == VECTOR_BYTES else _repadded(work)


_new_tuple = Workspace.__new__
Workspace.__new__ = staticmethod(_new_workspace)  # type: ignore[assignment, method-assign]


def _require(
    name: str, given: Any, axes: int, kinds: Any, what: str, written: bool = False
) -> None:
    """`given` is the Numba type of an argument, and `kinds` those that its items may have."""
    fits = isinstance(given, types.Array) and given.ndim == axes and isinstance(given.dtype, kinds)
    if not fits or (written and not given.mutable):
        raise TypeError(f"{name} must be a {'writable ' * written}{what}, got {given}")


def _require_inputs(work: Any, phases: Any, **fields: Any) -> None:
    if getattr(work, "instance_class", None) is not Workspace:
        raise TypeError(f"work must come from workspace(mesh, batch), got {work}")
    _require("phases", phases, 1, _REAL, "real array with one axis")
    for name, given in fields.items():
        _require(name, given, 2, (*_REAL, types.Complex), f"real or complex array {_SHAPE}")


def _require_output(name: str, given: Any) -> None:
    _require(name, given, 2, types.Complex, f"complex array {_SHAPE}", written=True)


def _check_types_of_forward(work: Any, phases: Any, x: Any, y: Any) -> None:
    _require_inputs(work, phases, x=x)
    _require_output("y", y)


def _check_types_of_gradient(
    work: Any, phases: Any, x: Any, delta: Any, out: Any, gamma: Any
) -> None:
    _require_inputs(work, phases, x=x, delta=delta)
    _require_output("gamma", gamma)
    _require("out", out, 1, types.Float, "contiguous array of floats with one axis", written=True)
    if out.layout != "C":
        raise TypeError(f"out must be contiguous, as np.empty(len(phases)) is, got {out}")


@allocating
def _check_fields(work: Workspace, first: Array, second: Array) -> None:
    if work.shear_states.shape[-1] != lanes_of(work.shear_states):  # pickle's protocols 0 and 1
        raise ValueError("this workspace is from a CPU with other vectors; make a new one")
    if first.shape != (work.samples, work.circuit.n) or second.shape != first.shape:
        raise ValueError("fields must have the shape (batch, n) of the workspace")


@allocating
def _forward_pass(work: Workspace, phases: Array, x: Array, keep: bool, token: Array) -> None:
    """Take these phases, and carry `x` through the mesh.

    To `keep` the fields for a gradient, each segment ends in a state of its own. Otherwise all use
    the first.
    """
    circuit = work.circuit
    bounds = work.bounds
    if phases.shape != circuit.phases.shape:
        raise ValueError("phases must have the shape of the mesh's phases")
    for index in range(phases.size):
        phase = float(phases[index])
        if not abs(phase) <= PHASE_LIMIT - math.tau:
            if not math.isfinite(phase):
                raise ValueError("phases must be finite")
            phase = math.atan2(math.sin(np.float64(phase)), math.cos(np.float64(phase)))
        circuit.phases[index] = phase + (work.offsets[index] if work.offsets.size else 0.0)
    if work.shear_states.size:
        for panel in range(work.table.done.size):
            work.table.done[panel] = 0
        fold(circuit, work.table, 0, 1, token)
        microbatches.pack(x, work.shear_states[0], token)
    else:
        planes.pack(circuit, x, work.column_states[0])
    for segment in range(bounds.size - 1):
        start = bounds[segment]
        stop = bounds[segment + 1]
        state_index = segment * keep
        if work.shear_states.size:
            _inherit(work.shear_states, state_index)
            propagation.forward_pass(
                circuit,
                work.table,
                start,
                stop,
                work.shear_states[state_index],
                NO_CONE,
                no_pipeline(),
                token,
            )
        else:
            _inherit(work.column_states, state_index)
            planes.forward_pass(
                circuit,
                start,
                stop,
                work.column_states[state_index],
                np.empty((0, 0), np.complex128),
            )


@allocating
def _inherit(states: Array, state_index: int) -> None:
    """Start this state as a copy of the one before it, if there is one."""
    if state_index:
        source, target = states[state_index - 1].reshape(-1), states[state_index].reshape(-1)
        for index in range(source.size):
            target[index] = source[index]


@allocating
def _unpack(work: Workspace, state_index: int, fields: Array, token: Array) -> None:
    if work.shear_states.size:
        microbatches.unpack(work.shear_states[state_index], fields, token)
    else:
        planes.unpack(work.circuit, work.column_states[state_index], fields)


@checking_types(_check_types_of_forward)
@kernel
def forward(work: Workspace, phases: Array, x: Array, y: Array) -> None:
    """Write `W x` to the complex array `y`."""
    _check_fields(work, x, y)
    token = never_cancelled()
    _forward_pass(work, phases, x, False, token)
    _unpack(work, 0, y, token)


@checking_types(_check_types_of_gradient)
@kernel
def gradient(
    work: Workspace, phases: Array, x: Array, delta: Array, out: Array, gamma: Array
) -> None:
    """Write `d Re Σ δ·(W x) / d phases` to `out` (contiguous float64), and `Wᵀδ` to `gamma`."""
    circuit = work.circuit
    bounds = work.bounds
    last = work.bounds.size - 1
    _check_fields(work, x, delta)
    _check_fields(work, x, gamma)
    if out.shape != circuit.phases.shape:
        raise ValueError("out must have the shape of the mesh's phases")
    token = never_cancelled()
    _forward_pass(work, phases, x, True, token)
    if work.shear_states.size:
        microbatches.pack(delta, work.shear_states[last], token)
    else:
        planes.pack(circuit, delta, work.column_states[last])
    for segment in range(last - 1, -1, -1):
        start, stop = bounds[segment], bounds[segment + 1]
        if work.shear_states.size:
            backpropagation.backward_pass(
                circuit,
                work.table,
                start,
                stop,
                work.shear_states[segment],
                work.shear_states[last],
                out,
                NO_CONE,
                no_pipeline(),
                token,
            )
        else:
            derivatives.backward_pass(
                circuit, start, stop, work.column_states[segment], work.column_states[last], out
            )
    _unpack(work, last, gamma, token)
