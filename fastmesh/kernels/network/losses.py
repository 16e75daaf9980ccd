"""The built-in losses and their adjoints. `Loss.evaluate` and compiled training both run these.

Outputs and adjoints have the shape (examples, 2·ports), with real and imaginary parts in turn. So
have the targets of the squared error. A label is the real part of one complex number.

The cross-entropies take a vector of examples at a time. They first transpose it into `scratch`, so
that each class has one vector there.
"""

from typing import TypeAlias

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, broadcast, lane_numbers, lane_sum, load, load_strided, store
from ...simd.elementary import exp, log, log_one_plus
from ...simd.jit import also_compiled, inline, routine
from ...simd.vector import Vec, absolute, select

LossSettings: TypeAlias = tuple[float, float, float]
"""Of the power loss: its exponent, the weight of the light, and the least power that counts."""

SQUARED_ERROR, SOFTMAX, POWER = range(3)

_FLOOR = 1e-12
"""The share of all light that is added to the right class's power, so that a dark one has a finite
loss.
"""


@also_compiled
def scratch_size(ports: int) -> int:
    """In doubles, whatever the precision of the outputs."""
    return ports * LANES


@inline
def _is(label: Vec, port: int) -> Vec:
    """A mask of the examples whose label is this port."""
    return broadcast(0.5) > absolute(label - port)


@inline
def _peak(scratch: Array, classes: int) -> Vec:
    """Each example's highest score."""
    peak = load(scratch, 0, LANES)
    for k in range(1, classes):
        score = load(scratch, k * LANES, LANES)
        peak = select(score > peak, score, peak)
    return peak


@inline
def _softmax(scratch: Array, classes: int, label: Vec) -> Vec:
    """Give the losses `−log(exp(s_label)/Σ exp(s))`, and replace the scores `s` by their gradients.

    The other classes are summed apart from the label's, since `1 − share` would cancel.
    """
    peak = _peak(scratch, classes)
    gap = broadcast(0.0)
    right = broadcast(0.0)
    wrong = broadcast(0.0)
    for k in range(classes):
        below = load(scratch, k * LANES, LANES) - peak
        term = exp(below)
        labelled = _is(label, k)
        store(scratch, k * LANES, LANES, term)
        gap = select(labelled, below, gap)
        right = select(labelled, term, right)
        wrong = wrong + select(labelled, 0.0, term)
    inverse = 1.0 / (right + wrong)
    for k in range(classes):
        term = select(_is(label, k), -wrong, load(scratch, k * LANES, LANES))
        store(scratch, k * LANES, LANES, term * inverse)
    return log_one_plus(right - 1.0 + wrong) - gap


@inline
def _power(settings: LossSettings, scratch: Array, classes: int, label: Vec) -> Vec:
    """Give the losses `−log(p_labelᵗ/Σ pᵗ) − light_weight·log(Σ p)`, and replace the powers `p` by
    their gradients.

    The first term does not depend on the scale of the powers, so they are divided by the highest,
    to stay in range. As in `_softmax`, `right` is the label's part of a sum and `wrong` is the
    rest. An example with less than the `least` power is `dark`: its powers count as equal, and it
    has no gradient.
    """
    t, light_weight, least = settings
    peak = _peak(scratch, classes)
    total = broadcast(0.0)
    for k in range(classes):
        total = total + load(scratch, k * LANES, LANES)
    dark = broadcast(least) > total
    inverse = 1.0 / peak
    right = wrong = wrong_t = right_slope = broadcast(0.0)
    for k in range(classes):
        given = load(scratch, k * LANES, LANES)
        labelled = _is(label, k)
        p = select(dark, 1.0, select(peak > given, given * inverse, 1.0))
        slope = broadcast(1.0) if t == 1 else select(p > 0.0, exp(log(p) * (t - 1)), 0.0)
        store(scratch, k * LANES, LANES, slope)
        right = select(labelled, p, right)
        right_slope = select(labelled, slope, right_slope)
        wrong = wrong + select(labelled, 0.0, p)
        wrong_t = wrong_t + select(labelled, 0.0, p * slope)
    both = right * right_slope + wrong_t
    extra = (right + wrong) * _FLOOR
    raised = right + extra
    weight = t / (both * raised)
    reward = light_weight / (right + wrong)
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
    settings: LossSettings,
    weight: float,
    output: Array,
    targets: Array,
    adjoint: Array,
    scratch: Array,
) -> float:
    """Give the sum of the examples' losses, and set its `adjoint`, both times `weight`. `scratch`
    has `scratch_size` doubles.
    """
    total = 0.0
    classes = output.shape[1] >> 1
    if kind == SQUARED_ERROR:
        for row in range(len(output)):
            for part in range(2 * classes):
                error = np.float64(output[row, part]) - targets[row, part]
                total += 0.5 * error * error
                adjoint[row, part] = -weight * error if part & 1 else weight * error
        return total * weight
    sums = broadcast(0.0)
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
        sums = sums + select(broadcast(float(count)) > lane_numbers(), values, 0.0)
        for lane in range(count):
            example = np.uint64(first + lane)
            for k in range(classes):
                adjoint[example, np.uint64(2 * k)] = weight * scratch[np.uint64(k * LANES + lane)]
                adjoint[example, np.uint64(2 * k + 1)] = 0.0
    return lane_sum(sums) * weight
