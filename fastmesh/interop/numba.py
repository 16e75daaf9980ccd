"""Entry points for your own `@njit` code. They run on the calling thread."""

from __future__ import annotations

import numpy as np

from _fastmesh import checks
from ..engine.methods import is_tiled
from ..engine.sweeps import aligned, new_program, tile_shape
from ..kernels.circuit import NO_TURNS
from ..kernels.entries.from_numba import Workspace, forward, gradient
from ..mesh import Mesh, engine_of, hardware_of

__all__ = ["forward", "gradient", "workspace"]


def workspace(mesh: Mesh, batch: int) -> Workspace:
    """The mesh's hardware, with buffers for `batch` samples. Each thread needs its own.

    `forward` and `gradient` take it with fields of shape (batch, n), and write to complex arrays.
    They check shapes and phases, and run on the calling thread.
    """
    checks.instance("mesh", mesh, Mesh, "clements(n)")
    batch = checks.integer("batch", batch, 0)
    circuit, schedule = engine_of(mesh).circuit, engine_of(mesh).schedule
    states, real = len(schedule.segment_steps), np.finfo(mesh.dtype).dtype
    checks.memory(16 * states * batch * circuit.plane, "this workspace", "use a smaller batch")
    tiled = is_tiled(mesh.n_mzi, batch, "fields")
    return Workspace(
        circuit._replace(phases=circuit.phases.copy(), turns=NO_TURNS),
        new_program(mesh.n, mesh.n_mzi * tiled, schedule, real),
        np.array(schedule.segment_panels if tiled else schedule.segment_steps),
        aligned((states * tiled, *tile_shape(max(batch, 1), mesh.n, real)), real),
        np.zeros((states * (not tiled), batch, 2, circuit.plane)),
        batch,
        hardware_of(mesh).offsets,
    )
