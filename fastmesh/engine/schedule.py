"""Cutting a mesh into stretches that can be run backward safely.

A gradient recovers the forward field by undoing each column. Undoing uneven loss amplifies
rounding errors by up to the ratio of the largest to the smallest transmission, so a mesh is
cut into *segments* in which that ratio stays small. The field at the end of each segment is
kept or recomputed, never recovered. A lossless mesh is one segment.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from _fastmesh.checks import frozen
from ..kernels.shears.fold import PANEL_COLUMNS

_SEGMENT_DB = 20.0
"""The most imbalance in a segment. That is a factor of 10 in amplitude, so undoing it costs at most
one digit.
"""

_UNIFORM_WEIGHT = 0.1
"""Loss that all ports share harms only the range of the numbers, so a segment may have 200 dB of
it.
"""


def _costs(loss_db: Array) -> Array:
    """For each column, what it adds to its segment's imbalance, in dB."""
    least = loss_db.min(axis=-1)
    return np.asarray(loss_db.max(axis=-1) - least + _UNIFORM_WEIGHT * np.abs(least))


def is_one_segment(loss_db: Array) -> bool:
    """For a stack of losses, (chips, depth, n): whether each chip can be undone as a whole."""
    bound = loss_db.max(initial=0) * loss_db.shape[1]
    return bool(bound <= _SEGMENT_DB or _costs(loss_db).sum(axis=-1).max() <= _SEGMENT_DB)


def segment_starts(loss_db: Array) -> list[int]:
    """The first step of each segment, from (depth, n) losses.

    The loss that ends a segment is applied by the first step of the next. It may be opaque, since
    the field before it is kept and so never has to be recovered from the one after it.
    """
    steps = [0]
    spent = 0.0
    for column, cost in enumerate(_costs(loss_db).tolist()):
        spent += cost
        if spent > _SEGMENT_DB:
            steps.append(column + 1)
            spent = 0.0
    return steps


class Schedule(NamedTuple):
    """Where a mesh is cut into segments, and those into the panels of `kernels/shears/fold.py`."""

    panels: Array
    """First step of each panel, then the number of steps."""
    segment_steps: tuple[int, ...]
    """First step of each segment, then the number of steps."""
    segment_panels: tuple[int, ...]
    """First panel of each segment, then the number of panels."""

    @staticmethod
    def for_loss(depth: int, loss_db: Array | None) -> "Schedule":
        """For (depth, n) losses, or None for a lossless mesh."""
        return _cut_into_panels(*([0] if loss_db is None else segment_starts(loss_db)), depth + 1)


@functools.lru_cache(64)
def _cut_into_panels(*steps: int) -> Schedule:
    cuts = {steps[-1] - 1, steps[-1]}
    for start, stop in pairwise(steps):
        cuts.update(range(start, stop, PANEL_COLUMNS))
    panels = frozen(np.array(sorted(cuts), dtype=np.int64))
    return Schedule(panels, steps, tuple(np.searchsorted(panels, steps).tolist()))
