"""The settings at which tiles have given matrices."""

from collections.abc import Callable

import numpy as np

from _fastmesh import Array
from ..engine import blas
from ..mesh import Architecture
from ..parallel import cancellation, threads
from ..programming import decompose, mixed_svd
from .chip import TileChip, TileSettings
from .correcting import corrected

_RUN_WEIGHTS = 2**18
"""Tiles are taken in runs of about this many weights, which bounds the memory of the work."""

_PIECES = 8
"""A run's SVDs are shared among the threads in so many pieces, whatever their number."""


def _ideal_settings(
    design: Architecture, targets: Array, dtype: np.dtype[np.floating]
) -> TileSettings:
    exact = targets.astype(np.result_type(targets.dtype, float))
    pieces = np.array_split(exact, min(_PIECES, len(exact)))
    shares = threads.shares(len(pieces), 1, 200 * exact.size, len(pieces))
    with blas.limited(1):  # LAPACK's own threads only slow such small matrices down
        found = threads.run(lambda part: [*map(mixed_svd, pieces[shares[part]])], len(shares))
    left, values, right = zip(*(piece for share in found for piece in share), strict=True)
    meshes = decompose(np.concatenate([*right, *left]), design.layout.name, cell=design.cell.name)
    phases = meshes.phases.reshape(2, len(targets), -1)
    return TileSettings(phases.astype(dtype), np.concatenate(values).astype(dtype))


def settings_for(
    chip: TileChip, targets: Array, used: Array | None, advance: Callable[[int], object]
) -> TileSettings:
    """For (tiles, ports, ports) `targets`, in their precision.

    Args:
        used: None gives the settings of ideal tiles. Otherwise they allow for the chip's fixed
            imperfections, and this is False for those entries of the targets that are only padding.
        advance: Is told how many more tiles are done.
    """
    count, ports, _ = targets.shape
    real = np.finfo(targets.dtype).dtype
    phases = np.empty((2, count, chip.design.n_phases), real)
    values = np.empty((count, ports), real)
    for run in cancellation.slices(0, count, max(_RUN_WEIGHTS // ports**2, 16)):
        found = _ideal_settings(chip.design, targets[run], real)
        if used is not None:
            found = corrected(chip.part(run), found, targets[run], used[run])
        phases[:, run], values[run] = found
        advance(run.stop - run.start)
    return TileSettings(phases, values)
