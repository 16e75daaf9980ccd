"""L-BFGS for objectives that cost little more than a pass over their parameters.

SciPy's, which also handles bounds, adds half of a 64-port vjp to each step.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from _fastmesh import Array

ValueAndGradient: TypeAlias = Callable[[Array], tuple[float, Array]]

_MEMORY = 6
"""The past steps from which L-BFGS estimates the curvature. Each costs two more passes over the
parameters.
"""

_WINDOW = 10
"""The steps over which progress is measured, and also the most times that one step is shortened."""

_BLAS_ON_ONE_THREAD = 10_000  # OpenBLAS shares longer dot products with threads, which spin


def dot(a: Array, b: Array) -> float:
    return float(a @ b if a.size <= _BLAS_ON_ONE_THREAD else np.einsum("i,i", a, b))


def descend(
    objective: ValueAndGradient, x: Array, steps: int, settled: float
) -> tuple[Array, bool]:
    """The best point after at most `steps` calls, and whether it is a minimum.

    The objective is a sum of squares. It has `settled` once ten steps gain less than this share.
    """
    value, slope = objective(x)
    steps = steps - 1
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    values = deque([math.inf, value], maxlen=_WINDOW)
    while steps > 0:
        if not (square := dot(slope, slope)) or values[0] - value <= settled * value:
            return x, True
        direction = -slope
        weights = []
        for move, change, curvature in reversed(pairs):
            weights.append(dot(move, direction) / curvature)
            direction -= weights[-1] * change
        if pairs:
            direction *= pairs[-1][2] / dot(pairs[-1][1], pairs[-1][1])
        else:  # as far as a zero of the objective could be, but no angle by much
            direction *= min(value / square, 0.5 / np.abs(slope).max())
        for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            direction += (weight - dot(change, direction) / curvature) * move
        for _ in range(_WINDOW):
            trial, new_slope = objective(moved := x + direction)
            steps = steps - 1
            if trial < value + 1e-4 * dot(slope, direction):
                break
            if not steps:
                return x, False
            direction *= 0.25
        else:
            return x, True
        if (curvature := dot(direction, change := new_slope - slope)) > 0:
            pairs.append((direction, change, curvature))
        else:
            pairs.clear()
        x = moved
        value = trial
        slope = new_slope
        values.append(value)
    return x, False
