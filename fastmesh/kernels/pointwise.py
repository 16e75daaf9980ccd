"""Element-wise work for which NumPy would need many passes."""

import math

import numpy as np

from ..simd.access import LANES, load_complex, store_woven
from ..simd.jit import kernel
from ..simd.trig import power_phasor
from .cell import Array


@kernel
def polar(z: Array, modulus: Array, slope: Array) -> None:
    """`|z|`, and `conj(z)/|z|`, which is 0 at `z = 0`."""
    unsafe = 0
    for i in range(z.size):
        x, y = np.float64(z[i].real), np.float64(z[i].imag)
        size = math.sqrt(x * x + y * y)
        unsafe += (size < 1e-150) | (size > 1e150)
        inverse = 1 / size
        modulus[i], slope[i] = size, complex(x * inverse, -y * inverse)
    if unsafe:  # a square left the range of floats, or z is 0
        for i in range(z.size):
            x, y = np.float64(z[i].real), np.float64(z[i].imag)
            if not 1e-150 <= math.sqrt(x * x + y * y) <= 1e150:
                size = math.hypot(x, y)
                modulus[i], slope[i] = size, complex(x / size, -y / size) if size else 0j


@kernel
def power_phasors(z: Array, gain: float, offset: float, offset_tail: float, out: Array) -> None:
    """`exp(i·(gain·|z|² + offset + offset_tail))`."""
    for i in range(0, z.size, LANES):
        turn = power_phasor(load_complex(z, i, z.size - i), gain, offset, offset_tail)
        store_woven(out, i, z.size - i, (turn,))


@kernel
def copy_within(source: Array, limit: float, target: Array) -> bool:
    """Copy, and tell whether every value is within ±`limit`. NaN is not."""
    outside = 0
    for i in range(source.size):
        target[i] = source[i]
        outside += not abs(source[i]) <= limit
    return outside == 0


@kernel
def scale_by_real(factors: Array, z: Array, out: Array) -> None:
    """`Re(factors)·z`."""
    for i in range(z.size):
        out[i] = complex(factors[i].real * z[i].real, factors[i].real * z[i].imag)


@kernel
def softmax_entropy(scores: Array, labels: Array, gamma: Array) -> float:
    """The mean of `−log softmax(scores)[label]` over the rows, and its gradient."""
    count, classes = scores.shape
    loss, excess = 0.0, 0.0  # one logarithm serves many rows: that of the product 1 + excess
    for row in range(count):
        best = 0
        for k in range(1, classes):
            best = k if scores[row, k] > scores[row, best] else best
        peak, rest = np.float64(scores[row, best]), 0.0
        gamma[row, best] = 1.0
        for other in range(classes - 1):
            k = other + (other >= best)
            term = math.exp(scores[row, k] - peak)
            gamma[row, k] = term
            rest += term
        label, weight = labels[row], 1 / ((1 + rest) * count)
        missing = rest if label == best else 1 + rest - gamma[row, label]  # no cancellation
        for k in range(classes):
            gamma[row, k] = (-missing if k == label else gamma[row, k]) * weight
        loss += peak - scores[row, label] + 0 * peak  # an infinite peak gives NaN
        excess += rest + excess * rest
        if excess > 1e200:
            loss, excess = loss + math.log1p(excess), 0.0
    return (loss + math.log1p(excess)) / count
