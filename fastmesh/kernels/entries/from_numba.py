"""Whole passes for other compiled code. Unlike the rest of the kernels, these check their input."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from _fastmesh import Array
from ...parallel.relay import alone
from ...parallel.tokens import never_cancelled
from ...simd.jit import allocating, checking_types, kernel
from ...simd.trig import PHASE_LIMIT
from ..circuit import Circuit
from ..columns import derivatives, planes
from ..shears import back, forth, tiles
from ..shears.fold import Program, fold

_REAL = types.Boolean, types.Integer, types.Float
_SHAPE = "of shape (batch, n), which for one sample is (1, n)"


class Workspace(NamedTuple):
    """A mesh's hardware, and buffers for one batch size. Its fields are private."""

    circuit: Circuit
    program: Program
    bounds: Array
    """The first panel of each segment, or the first step if `tiled` is empty, then the end."""
    tiled: Array
    """A state of the tile kernels for each segment, then one for the adjoint."""
    planar: Array
    """The same for the column kernels. One of the two is empty."""
    samples: int
    offsets: Array
    """Added to the phases, unless it is empty."""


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
    if first.shape != (work.samples, work.circuit.n) or second.shape != first.shape:
        raise ValueError("fields must have the shape (batch, n) of the workspace")


@allocating
def _advance(work: Workspace, phases: Array, x: Array, keep: bool, token: Array) -> None:
    """Run forward. If `keep`, each segment ends in its own state; otherwise all in the first."""
    circuit, bounds = work.circuit, work.bounds
    if phases.shape != circuit.phases.shape:
        raise ValueError("phases must have the shape of the mesh's phases")
    for index in range(phases.size):
        phase = float(phases[index])
        if not abs(phase) <= PHASE_LIMIT - math.tau:
            if not math.isfinite(phase):
                raise ValueError("phases must be finite")
            phase = math.atan2(math.sin(np.float64(phase)), math.cos(np.float64(phase)))
        circuit.phases[index] = phase + (work.offsets[index] if work.offsets.size else 0.0)
    if work.tiled.size:
        for panel in range(work.program.done.size):
            work.program.done[panel] = 0
        fold(circuit, work.program, 0, 1, token)
        tiles.pack(x, work.tiled[0], token)
    else:
        planes.pack(circuit, x, work.planar[0])
    for segment in range(bounds.size - 1):
        start, stop, slot = bounds[segment], bounds[segment + 1], segment * keep
        if work.tiled.size:
            _inherit(work.tiled, slot)
            forth.advance(circuit, work.program, start, stop, work.tiled[slot], alone(), token)
        else:
            _inherit(work.planar, slot)
            planes.advance(circuit, start, stop, work.planar[slot], np.empty((0, 0), np.complex128))


@allocating
def _inherit(states: Array, slot: int) -> None:
    if slot:
        source, target = states[slot - 1].reshape(-1), states[slot].reshape(-1)
        for index in range(source.size):
            target[index] = source[index]


@allocating
def _unpack(work: Workspace, slot: int, fields: Array, token: Array) -> None:
    if work.tiled.size:
        tiles.unpack(work.tiled[slot], fields, token)
    else:
        planes.unpack(work.circuit, work.planar[slot], fields)


@checking_types(_check_types_of_forward)
@kernel
def forward(work: Workspace, phases: Array, x: Array, y: Array) -> None:
    """Write `W x` to the complex array `y`."""
    _check_fields(work, x, y)
    token = never_cancelled()
    _advance(work, phases, x, False, token)
    _unpack(work, 0, y, token)


@checking_types(_check_types_of_gradient)
@kernel
def gradient(
    work: Workspace, phases: Array, x: Array, delta: Array, out: Array, gamma: Array
) -> None:
    """Write `d Re Σ δ·(W x) / d phases` to `out` (contiguous float64), and `Wᵀδ` to `gamma`."""
    circuit, bounds, last = work.circuit, work.bounds, work.bounds.size - 1
    _check_fields(work, x, delta)
    _check_fields(work, x, gamma)
    if out.shape != circuit.phases.shape:
        raise ValueError("out must have the shape of the mesh's phases")
    token = never_cancelled()
    _advance(work, phases, x, True, token)
    if work.tiled.size:
        tiles.pack(delta, work.tiled[last], token)
    else:
        planes.pack(circuit, delta, work.planar[last])
    for segment in range(last - 1, -1, -1):
        start, stop = bounds[segment], bounds[segment + 1]
        if work.tiled.size:
            back.retreat(
                circuit,
                work.program,
                start,
                stop,
                work.tiled[segment],
                work.tiled[last],
                out,
                alone(),
                token,
            )
        else:
            derivatives.retreat(circuit, start, stop, work.planar[segment], work.planar[last], out)
    _unpack(work, last, gamma, token)
