"""A vectorized `exp(ix)`. Numba's own sine and cosine handle one number at a time."""

import math

from .access import spread
from .jit import inline
from .vector import Vec, compose, mul_add

PHASE_LIMIT = 1e5
"""The largest |x| for which `phasor` is accurate to rounding."""

# π in two parts. The first has 32 bits, so that whole multiples of it are exact.
# sin(math.pi) is what the float math.pi lacks of π.
_PI_HEAD = math.floor(math.pi * 2**30) / 2**30
_PI_TAIL = (math.pi - _PI_HEAD) + math.sin(math.pi)

# Adding and subtracting this rounds a float64 to the nearest integer.
_ROUNDER = 1.5 * 2**52

# Taylor coefficients in x², highest first. The first term left out is below 2e-17 at π/2.
_TERMS = 11
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(_TERMS)))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(_TERMS)))


@inline
def phasor(x: Vec) -> Vec:
    """`exp(ix) = (−1)^k exp(ir)`, with `x = kπ + r` and `|r| ≤ π/2`."""
    k = mul_add(x, 1 / math.pi, _ROUNDER) - _ROUNDER
    r = mul_add(k, -_PI_TAIL, mul_add(k, -_PI_HEAD, x))
    odd = mul_add(mul_add(k, 0.5, _ROUNDER) - _ROUNDER, -2.0, k)
    sign = mul_add(odd * odd, -2.0, 1.0)
    square = r * r
    cos, sin = spread(_COS[0]), spread(_SIN[0])
    for term in range(1, _TERMS):
        cos = mul_add(cos, square, _COS[term])
        sin = mul_add(sin, square, _SIN[term])
    return compose(cos * sign, sin * (r * sign))
