"""Standard normal numbers that depend only on a seed and on their own numbers.

Any thread can so draw any part of a stream. The uniform numbers are those of SplitMix64 (Steele,
Lea and Flood, 2014), which scrambles a counter. Box and Muller's transform makes them normal.
"""

import math

import numpy as np

from _fastmesh import Array
from .access import LANES, get_real, lanes_of, store
from .elementary import log
from .jit import inline, routine
from .trig import phasor
from .vector import imag, real, square_root


@inline
def _random_bits(seed: int, counter: int) -> np.uint64:
    z = np.uint64(seed) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@routine
def fill_normal(seed: int, first: int, stride: int, work: Array, vectors: Array) -> None:
    """Fill an array of whole vectors. Lane `j` of vector `k` gets the stream's number
    `first + j·stride + k`.

    `work` has room for two float64 vectors.
    """
    lanes = lanes_of(vectors)
    count = vectors.size // lanes
    for k in range(0, count, 2):
        for lane in range(0, lanes, LANES):
            for j in range(LANES):
                bits = _random_bits(seed, first + (lane + j) * stride + k)
                work[j] = np.int32(bits >> np.uint64(33))
                work[LANES + j] = np.int32(bits & np.uint64(2**31 - 1))
            radius = square_root(log((get_real(work, 0) + 0.5) * 2.0**-31) * -2.0)
            both = phasor(get_real(work, 1) * (math.pi * 2.0**-30)) * radius
            store(vectors, k * lanes + lane, LANES, real(both))
            if k + 1 < count:
                store(vectors, (k + 1) * lanes + lane, LANES, imag(both))
