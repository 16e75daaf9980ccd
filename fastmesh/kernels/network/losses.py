"""The built-in losses and their adjoints. `Loss.evaluate` and compiled training both run these.

Outputs and adjoints are (examples, 2·ports), with real and imaginary parts in turn. So are the
targets of the squared error, and labels are one real part. The cross-entropies take a vector of
examples at a time, turned so that each class has a vector in `scratch`.
"""

from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, lane_numbers, lane_sum, load, load_strided, spread, store
from ...simd.elementary import exp, log, log_one_plus
from ...simd.jit import also_compiled, inline, routine
from ...simd.vector import Vec, absolute, select

Settings: TypeAlias = tuple[float, float, float]
"""Of the power loss: its exponent, the weight of the light, and the least power that counts."""

SQUARED_ERROR, SOFTMAX, POWER = range(3)

_FLOOR = 1e-12


@also_compiled
def scratch_size(ports: int) -> int:
    """In doubles, whatever the precision of the outputs."""
    return ports * LANES


@inline
def _is(label: Vec, port: int) -> Vec:
    return spread(0.5) > absolute(label - port)


@inline
def _peak(scratch: Array, classes: int) -> Vec:
    peak = load(scratch, 0, LANES)
    for k in range(1, classes):
        score = load(scratch, k * LANES, LANES)
        peak = select(score > peak, score, peak)
    return peak


@inline
def _softmax(scratch: Array, classes: int, label: Vec) -> Vec:
    """Give the losses, and replace the scores by their gradients.

    The other classes are summed apart from the label's, since `1 − share` would cancel.
    """
    peak, gap, right, wrong = _peak(scratch, classes), spread(0.0), spread(0.0), spread(0.0)
    for k in range(classes):
        below = load(scratch, k * LANES, LANES) - peak
        term, labelled = exp(below), _is(label, k)
        store(scratch, k * LANES, LANES, term)
        gap, right = select(labelled, below, gap), select(labelled, term, right)
        wrong = wrong + select(labelled, 0.0, term)
    inverse = 1.0 / (right + wrong)
    for k in range(classes):
        term = select(_is(label, k), -wrong, load(scratch, k * LANES, LANES))
        store(scratch, k * LANES, LANES, term * inverse)
    return log_one_plus(right - 1.0 + wrong) - gap


@inline
def _power(settings: Settings, scratch: Array, classes: int, label: Vec) -> Vec:
    """The same for powers, which are first divided by the highest."""
    t, light_weight, least = settings
    peak, total = _peak(scratch, classes), spread(0.0)
    for k in range(classes):
        total = total + load(scratch, k * LANES, LANES)
    dark, inverse = spread(least) > total, 1.0 / peak
    right = wrong = wrong_t = right_slope = spread(0.0)
    for k in range(classes):
        given, labelled = load(scratch, k * LANES, LANES), _is(label, k)
        p = select(dark, 1.0, select(peak > given, given * inverse, 1.0))
        slope = spread(1.0) if t == 1 else select(p > 0.0, exp(log(p) * (t - 1)), 0.0)
        store(scratch, k * LANES, LANES, slope)
        right, right_slope = select(labelled, p, right), select(labelled, slope, right_slope)
        wrong = wrong + select(labelled, 0.0, p)
        wrong_t = wrong_t + select(labelled, 0.0, p * slope)
    both, extra = right * right_slope + wrong_t, (right + wrong) * _FLOOR
    raised = right + extra
    weight, reward = t / (both * raised), light_weight / (right + wrong)
    for k in range(classes):
        other = load(scratch, k * LANES, LANES) * raised - both * _FLOOR
        own = right_slope * wrong * _FLOOR - wrong_t * (1 + _FLOOR)
        slope = (select(_is(label, k), own, other) * weight - reward) * inverse
        store(scratch, k * LANES, LANES, select(dark, 0.0, slope))
    share = select(right > 0.5, log_one_plus(right - 1.0 + extra), log(raised))
    value = log_one_plus(right * right_slope - 1.0 + wrong_t) - share * t + total * 0.0
    if light_weight:
        value = value - log(select(dark, least, total)) * light_weight
    return value


@routine
def score(
    kind: int,
    settings: Settings,
    weight: float,
    output: Array,
    targets: Array,
    adjoint: Array,
    scratch: Array,
) -> float:
    """The sum of the losses, and its adjoint, both times `weight`."""
    total, classes = 0.0, output.shape[1] >> 1
    if kind == SQUARED_ERROR:
        for row in range(len(output)):
            for part in range(2 * classes):
                error = np.float64(output[row, part]) - targets[row, part]
                total += 0.5 * error * error
                adjoint[row, part] = -weight * error if part & 1 else weight * error
        return total * weight
    sums = spread(0.0)
    for first in range(0, len(output), LANES):
        count = min(LANES, len(output) - first)
        for k in range(classes):
            scores = load_strided(output, 2 * (first * classes + k), 2 * classes, count)
            store(scratch, k * LANES, LANES, scores)
        label = load_strided(targets, 2 * first, 2, count)
        if kind == SOFTMAX:
            values = _softmax(scratch, classes, label)
        else:
            values = _power(settings, scratch, classes, label)
        sums = sums + select(spread(float(count)) > lane_numbers(), values, 0.0)
        for lane in range(count):
            example = np.uint64(first + lane)
            for k in range(classes):
                adjoint[example, np.uint64(2 * k)] = weight * scratch[np.uint64(k * LANES + lane)]
                adjoint[example, np.uint64(2 * k + 1)] = 0.0
    return lane_sum(sums) * weight
