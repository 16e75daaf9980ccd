"""Cutting a mesh into stretches that can be run backward safely.

A gradient recovers the forward field by undoing each column. Undoing uneven loss amplifies
rounding errors by up to the ratio of the largest to the smallest transmission, so a mesh is
cut into *segments* in which that ratio stays small. The field at the end of each segment is
kept or recomputed, never recovered. A lossless mesh is one segment.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._checks import Array, frozen
from ..kernels.fold import PANEL_COLUMNS

_SEGMENT_DB = 20.0  # costs at most one digit
_UNIFORM_WEIGHT = 0.1  # uniform loss harms only the range of the numbers: allow 200 dB


class Schedule(NamedTuple):
    panels: Array
    """First step of each panel, then the number of steps."""
    segment_steps: tuple[int, ...]
    """First step of each segment, then the number of steps."""
    segment_panels: tuple[int, ...]
    """First panel of each segment, then the number of panels."""

    @classmethod
    def plan(cls, depth: int, loss_db: Array | None) -> "Schedule":
        steps = [0]
        if loss_db is not None:
            costs = loss_db.max(axis=1) - (1 - _UNIFORM_WEIGHT) * loss_db.min(axis=1)
            spent = 0.0
            for column, cost in enumerate(costs.tolist()):
                spent += cost
                if spent > _SEGMENT_DB:
                    steps.append(column + 1)
                    spent = 0.0
        steps.append(depth + 1)
        cuts = {depth, depth + 1}
        for start, stop in pairwise(steps):
            cuts.update(range(start, stop, PANEL_COLUMNS))
        panels = frozen(np.array(sorted(cuts), dtype=np.int64))
        return cls(panels, tuple(steps), tuple(np.searchsorted(panels, steps).tolist()))
