"""Vectorized exponentials, and logarithms and angles of float64, to a few units of rounding."""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from .jit import inline
from .vector import Vec, absolute, imag, is_single, like, mul_add, real, select

_LOG_2 = math.log(2)
_LOG_2_HEAD = math.floor(_LOG_2 * 2**32) / 2**32  # whole multiples of it are exact
_LOG_2_TAIL = (_LOG_2 - _LOG_2_HEAD) + 2.3190468138462996e-17  # the last is what the float lacks
_EXP = tuple(1 / math.factorial(k) for k in reversed(range(14)))
_SHORT_EXP = _EXP[-8:]
# Adding and subtracting the first rounds to the nearest integer. Then come the two parts of ln 2,
# and the largest `x` for which `exp(−x)` is a normal float.
_FOR_DOUBLE = 1.5 * 2**52, _LOG_2_HEAD, _LOG_2_TAIL, 708.0
_FOR_SINGLE = 1.5 * 2**23, 0.693359375, _LOG_2 - 0.693359375, 87.0
_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(12)))
_ATAN = tuple((-1) ** k / (2 * k + 1) for k in reversed(range(20)))


def _integers(vector: Any, value: int | None = None) -> Any:
    kind = ir.VectorType(ir.IntType(vector.bits), vector.lanes)
    return kind if value is None else ir.Constant(kind, [value] * vector.lanes)


@intrinsic
def _two_to(typing: Any, k: Any) -> Any:
    """`2ᵏ` for whole numbers in the range of normal floats, by writing `k` into an exponent."""
    fraction_bits, bias = (52, 1023) if k.bits == 64 else (23, 127)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shift = ir.Constant(k.part, [1.5 * 2**fraction_bits + bias] * k.lanes)
        biased = builder.bitcast(builder.fadd(values[0], shift), _integers(k))
        return builder.bitcast(builder.shl(biased, _integers(k, fraction_bits)), k.part)

    return k(k), generate


@intrinsic
def _exponent(typing: Any, x: Any) -> Any:
    """`floor(log₂ x)`, for positive normal numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        field = builder.lshr(builder.bitcast(values[0], _integers(x)), _integers(x, 52))
        shifted = builder.bitcast(builder.or_(field, _integers(x, 1075 << 52)), x.part)
        return builder.fsub(shifted, ir.Constant(x.part, [2.0**52 + 1023] * x.lanes))

    return x(x), generate


@inline
def _polynomial(coefficients: tuple[float, ...], x: Vec) -> Vec:
    """Highest first, and an even number of them. Two chains of multiply-adds halve the wait."""
    square = x * x
    odd = like(x, coefficients[0])
    even = like(x, coefficients[1])
    for term in range(2, len(coefficients), 2):
        odd = mul_add(odd, square, coefficients[term])
        even = mul_add(even, square, coefficients[term + 1])
    return mul_add(odd, x, even)


@inline
def exp(x: Vec) -> Vec:
    """`eˣ = 2ᵏ·eʳ`, with `|r| ≤ ln(2)/2` and a Taylor series for `eʳ`, in either precision.

    Results below the range of normal floats are 0, and those near its top are infinite.
    """
    rounder, head, tail, limit = _FOR_SINGLE if is_single(x) else _FOR_DOUBLE
    k = mul_add(x, 1 / _LOG_2, rounder) - rounder
    r = mul_add(k, -tail, mul_add(k, -head, x))
    series = _polynomial(_SHORT_EXP, r) if is_single(x) else _polynomial(_EXP, r)
    return select(-x > limit, 0.0, select(x > limit + 1, math.inf, series * _two_to(k)))


@inline
def log(x: Vec) -> Vec:
    """`ln x = k·ln 2 + 2·atanh(s)`, with `s = (m − 1)/(m + 1)` for a mantissa `m` near 1.

    It needs a normal positive `x`. It gives about −709 for smaller ones, and NaN for infinity.
    """
    k = _exponent(x * math.sqrt(0.5))
    mantissa = x * _two_to(-k) * 0.5  # from √½ to √2
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return mul_add(k + 1.0, _LOG_2, _polynomial(_ATANH, s * s) * s)


@inline
def log_one_plus(x: Vec) -> Vec:
    """The logarithm of the rounded sum, plus what the rounding changed."""
    rounded = 1.0 + x
    return log(rounded) + select(absolute(x) > 0.5, 0.0, (x - (rounded - 1.0)) / rounded)


@inline
def angle(z: Vec) -> Vec:
    """The argument of a complex vector that is not 0, from −π to π.

    Reflections take `z` to an angle from 0 to π/4. Beyond π/8 it is turned back by π/4, so that the
    Taylor series of the arctangent converges quickly.
    """
    x, y = absolute(real(z)), absolute(imag(z))
    is_steep = y > x
    large, small = select(is_steep, y, x), select(is_steep, x, y)
    is_turned = small > large * math.tan(math.pi / 8)
    slope = select(is_turned, small - large, small) / select(is_turned, small + large, large)
    found = mul_add(_polynomial(_ATAN, slope * slope), slope, select(is_turned, math.pi / 4, 0.0))
    found = select(is_steep, math.pi / 2 - found, found)
    found = select(-real(z) > 0.0, math.pi - found, found)
    return select(-imag(z) > 0.0, -found, found)
