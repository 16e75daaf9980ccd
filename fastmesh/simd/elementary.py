"""Vectorized exponentials and logarithms of float64, accurate to a few units of rounding."""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from .access import broadcast
from .jit import inline
from .vector import Vec, absolute, mul_add, select

_ROUNDER = 1.5 * 2**52  # adding and subtracting this rounds to the nearest integer
_LOG_2 = math.log(2)
_LOG_2_HEAD = math.floor(_LOG_2 * 2**32) / 2**32  # whole multiples of it are exact
_LOG_2_TAIL = (_LOG_2 - _LOG_2_HEAD) + 2.3190468138462996e-17  # the last is what the float lacks
_EXP = tuple(1 / math.factorial(k) for k in reversed(range(14)))
_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(12)))


def _integers(vector: Any, value: int | None = None) -> Any:
    kind = ir.VectorType(ir.IntType(64), vector.lanes)
    return kind if value is None else ir.Constant(kind, [value] * vector.lanes)


@intrinsic
def _two_to(typing: Any, k: Any) -> Any:
    """`2ᵏ` for whole numbers from −1022 to 1023, by writing `k` into a float's exponent."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.fadd(values[0], ir.Constant(k.part, [_ROUNDER + 1023] * k.lanes))
        return builder.bitcast(
            builder.shl(builder.bitcast(biased, _integers(k)), _integers(k, 52)), k.part
        )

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
    odd = broadcast(coefficients[0])
    even = broadcast(coefficients[1])
    for term in range(2, len(coefficients), 2):
        odd = mul_add(odd, square, coefficients[term])
        even = mul_add(even, square, coefficients[term + 1])
    return mul_add(odd, x, even)


@inline
def exp(x: Vec) -> Vec:
    """`eˣ = 2ᵏ·eʳ`, with `|r| ≤ ln(2)/2` and a Taylor series for `eʳ`.

    It needs `x ≤ 709`. Results below the range of normal floats are 0.
    """
    k = mul_add(x, 1 / _LOG_2, _ROUNDER) - _ROUNDER
    r = mul_add(k, -_LOG_2_TAIL, mul_add(k, -_LOG_2_HEAD, x))
    return select(broadcast(-708.0) > x, 0.0, _polynomial(_EXP, r) * _two_to(k))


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
