"""Checking phases while they are copied."""

from _fastmesh import Array
from ..simd.jit import kernel


@kernel
def copy_within(source: Array, limit: float, target: Array) -> bool:
    """Copy, and tell whether every value is within ±`limit`. NaN is not."""
    outside = 0
    for i in range(source.size):
        target[i] = source[i]
        outside += not abs(source[i]) <= limit
    return outside == 0
