"""The column kernels on a pipeline of threads (see `parallel/pipelines.py`).

Each stage is a run of steps, and each chunk a band. A stage's progress is the number of bands that
it has done.
"""

from typing import Any

import numpy as np

from _fastmesh import Array
from ...parallel.pipelines import FINISHED, Pipeline, next_stage, report, wait
from ...simd.jit import kernel
from ..circuit import Circuit
from .derivatives import backward_in_band
from .planes import forward_in_band, transpose_in_band

STAGE_STEPS = 64
"""The steps in a stage. So many repay moving a band's fields to the cache of another core."""


@kernel
def sweep(
    circuit: Circuit,
    start: int,
    stop: int,
    state: Any,
    adjoint: Any,
    both: Any,
    pipeline: Pipeline,
    token: Array,
) -> None:
    """One thread's part in a pass through steps `start` to `stop − 1`.

    Exactly one of the three arguments below is not None, and Numba compiles only the pass for that
    one.

    Args:
        state: Fields for a forward pass.
        adjoint: Adjoint fields for a transpose.
        both: Fields, adjoint fields and the gradient, for a backward pass.
    """
    stages = -((start - stop) // STAGE_STEPS)
    bands = (stop + circuit.n) // pipeline.chunk + 1
    backward = state is None
    unread = np.empty((0, 0), np.complex128)
    stage = next_stage(pipeline, -1)
    while stage < stages:
        first = start + STAGE_STEPS * (stages - 1 - stage if backward else stage)
        last = min(first + STAGE_STEPS, stop)
        for done in range(bands):
            low = pipeline.chunk * (bands - 1 - done if backward else done)
            band = low, low + pipeline.chunk
            if band[1] <= first or low >= last + circuit.n:
                continue
            if not wait(pipeline, stage, done + 1, token):
                return
            if state is not None:
                forward_in_band(circuit, first, last, band, state, unread)
            if adjoint is not None:
                transpose_in_band(circuit, first, last, band, adjoint, unread)
            if both is not None:
                backward_in_band(circuit, first, last, band, both[0], both[1], both[2])
            report(pipeline, stage, done + 1)
        report(pipeline, stage, FINISHED)
        stage = next_stage(pipeline, stage)
