"""Entry points for your own `@njit` code. They run on the calling thread."""

from __future__ import annotations

import numpy as np

from _fastmesh import checks
from ..engine.planning import shears_pay
from ..engine.sweeps import aligned, new_shear_table, state_shape
from ..kernels.circuit import NO_PHASORS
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
    circuit = engine_of(mesh).circuit
    schedule = engine_of(mesh).schedule
    states = len(schedule.segment_steps)
    real = np.finfo(mesh.dtype).dtype
    checks.memory(16 * states * batch * circuit.plane, "this workspace", "use a smaller batch")
    with_shears = shears_pay(mesh.n_mzi, batch, "fields")
    return Workspace(
        circuit._replace(phases=circuit.phases.copy(), phasors=NO_PHASORS),
        new_shear_table(mesh.n, mesh.n_mzi * with_shears, schedule, real),
        np.array(schedule.segment_panels if with_shears else schedule.segment_steps),
        aligned((states * with_shears, *state_shape(max(batch, 1), mesh.n, real)), real),
        np.zeros((states * (not with_shears), batch, 2, circuit.plane)),
        batch,
        hardware_of(mesh).offsets,
    )
