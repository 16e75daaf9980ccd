"""Whole passes for other compiled code. Unlike the rest of the kernels, these check their input."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.jit import allocating, kernel
from ...simd.trig import PHASE_LIMIT
from ..circuit import Circuit
from ..columns import derivatives, planes
from ..relay import alone
from ..shears import back, forth, tiles
from ..shears.fold import Program, fold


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


@allocating
def _check_fields(work: Workspace, first: Array, second: Array) -> None:
    if first.shape != (work.samples, work.circuit.n) or second.shape != first.shape:
        raise ValueError("fields must have the shape (batch, n) of the workspace")


@allocating
def _advance(work: Workspace, phases: Array, x: Array, keep: bool) -> None:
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
        fold(circuit, work.program, 0, 1)
        tiles.pack(x, work.tiled[0])
    else:
        planes.pack(circuit, x, work.planar[0])
    for segment in range(bounds.size - 1):
        start, stop, slot = bounds[segment], bounds[segment + 1], segment * keep
        if work.tiled.size:
            _inherit(work.tiled, slot)
            forth.advance(circuit, work.program, start, stop, work.tiled[slot], alone())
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
def _unpack(work: Workspace, slot: int, fields: Array) -> None:
    if work.tiled.size:
        tiles.unpack(work.tiled[slot], fields)
    else:
        planes.unpack(work.circuit, work.planar[slot], fields)


@kernel
def forward(work: Workspace, phases: Array, x: Array, y: Array) -> None:
    """Write `W x` to the complex array `y`."""
    _check_fields(work, x, y)
    _advance(work, phases, x, False)
    _unpack(work, 0, y)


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
    _advance(work, phases, x, True)
    if work.tiled.size:
        tiles.pack(delta, work.tiled[last])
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
            )
        else:
            derivatives.retreat(circuit, start, stop, work.planar[segment], work.planar[last], out)
    _unpack(work, last, gamma)
