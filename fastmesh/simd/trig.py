"""A vectorized `exp(ix)`. Numba's own sine and cosine handle one number at a time."""

import math
from fractions import Fraction

from .jit import inline
from .vector import (
    Vec,
    absolute,
    any_lane,
    compose,
    fused,
    imag,
    is_single,
    library_cos,
    library_sin,
    like,
    mul_add,
    negated_if_odd,
    power,
    real,
    select,
)

PHASE_LIMIT = 1e5
"""The largest |x| for which `phasor` is accurate to rounding."""

# π in two parts. The first has 32 bits, so that whole multiples of it are exact.
# sin(math.pi) is what the float math.pi lacks of π.
_PI_HEAD = math.floor(math.pi * 2**30) / 2**30
_PI_TAIL = (math.pi - _PI_HEAD) + math.sin(math.pi)
_PI_REST = (math.pi - _PI_HEAD - _PI_TAIL) + math.sin(math.pi)  # what that sum rounded away

# Adding and subtracting the first rounds to the nearest integer. Then the two parts of π.
_FOR_DOUBLE = 1.5 * 2**52, _PI_HEAD, _PI_TAIL
_FOR_SINGLE = 1.5 * 2**23, 3.140625, math.pi - 3.140625


def _series_of(first_power: int, terms: int) -> tuple[float, ...]:
    """Coefficients in x², highest first, of `cos x` (0) or of `sin(x)/x` (1) for |x| ≤ π/2.

    The Taylor series loses its highest terms to multiples of Chebyshev polynomials, which are the
    smallest with those terms. Nine then leave an error below 1e-17, and five below 5e-8.
    """
    series = [Fraction((-1) ** k, math.factorial(2 * k + first_power)) for k in range(13)]
    end = Fraction(2468, 1000)  # just over (π/2)²
    for m in range(12, terms - 1, -1):
        chebyshev = [
            Fraction(m * math.comb(m + k, 2 * k), m + k) * (-4 / end) ** k for k in range(m + 1)
        ]
        pairs = zip(series[:m], chebyshev, strict=False)
        series = [s - series[m] * c / chebyshev[m] for s, c in pairs]
    return tuple(map(float, reversed(series)))


_DOUBLE, _SINGLE = ((_series_of(0, terms), _series_of(1, terms)) for terms in (9, 5))


@inline
def _reduced(x: Vec) -> tuple[Vec, Vec]:
    """`k` plus the rounder, and `r`, with `x = kπ + r` and `|r| ≤ π/2`."""
    rounder, head, tail = _FOR_SINGLE if is_single(x) else _FOR_DOUBLE
    shifted = mul_add(x, 1 / math.pi, rounder)
    k = shifted - rounder
    return shifted, mul_add(k, -tail, mul_add(k, -head, x))


@inline
def _sums(square: Vec, terms: tuple[tuple[float, ...], ...]) -> tuple[Vec, Vec]:
    cos, sin = like(square, terms[0][0]), like(square, terms[1][0])
    for term in range(1, len(terms[0])):
        cos, sin = mul_add(cos, square, terms[0][term]), mul_add(sin, square, terms[1][term])
    return cos, sin


@inline
def _signed(shifted: Vec, r: Vec, cos: Vec, sin_over_r: Vec) -> Vec:
    return compose(negated_if_odd(cos, shifted), sin_over_r * negated_if_odd(r, shifted))


@inline
def _series(shifted: Vec, r: Vec) -> Vec:
    cos, sin = _sums(r * r, _SINGLE) if is_single(r) else _sums(r * r, _DOUBLE)
    return _signed(shifted, r, cos, sin)


@inline
def phasor(x: Vec) -> Vec:
    """`exp(ix) = (−1)^k exp(ir)`."""
    shifted, r = _reduced(x)
    return _series(shifted, r)


@inline
def two_phasors(x: Vec, y: Vec) -> tuple[Vec, Vec]:
    """The bits of `phasor`, in double precision.

    LLVM keeps this order, in which four sums overlap and a coefficient needs its register briefly.
    """
    (x_shifted, r), (y_shifted, s) = _reduced(x), _reduced(y)
    (cosines, sines), rr, ss = _DOUBLE, r * r, s * s
    cos_x = cos_y = like(x, cosines[0])
    sin_x = sin_y = like(x, sines[0])
    for term in range(1, len(cosines)):
        cos_x, cos_y = mul_add(cos_x, rr, cosines[term]), mul_add(cos_y, ss, cosines[term])
        sin_x, sin_y = mul_add(sin_x, rr, sines[term]), mul_add(sin_y, ss, sines[term])
    return _signed(x_shifted, r, cos_x, sin_x), _signed(y_shifted, s, cos_y, sin_y)


@inline
def _product(x: Vec, y: Vec) -> tuple[Vec, Vec]:
    """The rounded product, and exactly what the rounding took from it."""
    rounded = x * y
    return rounded, fused(x, y, -rounded)


@inline
def _sum(x: Vec, y: Vec) -> tuple[Vec, Vec]:
    rounded = x + y
    part = rounded - x
    return rounded, (x - (rounded - part)) + (y - part)


@inline
def power_phasor(z: Vec, gain: float, offset: float, offset_tail: float) -> Vec:
    """`exp(i·(gain·|z|² + offset + offset_tail))`, accurate for `z` of any size.

    The angle is carried in two floats, so it loses nothing to whole turns, and the sine keeps
    its relative accuracy near its zeros. In single precision the angle is one float, which is as
    good as `z` itself.
    """
    if is_single(z):
        angle = mul_add(power(z), gain, offset)
        result, far = phasor(angle), absolute(angle) > PHASE_LIMIT
        if any_lane(far):
            result = select(far, compose(library_cos(angle), library_sin(angle)), result)
        return result
    (xx, xx_tail), (yy, yy_tail) = _product(real(z), real(z)), _product(imag(z), imag(z))
    size, size_tail = _sum(xx, yy)
    turn, turn_tail = _product(size, like(z, gain))
    angle, tail = _sum(turn, like(z, offset))
    tail = tail + mul_add(size_tail + xx_tail + yy_tail, gain, turn_tail) + offset_tail
    shifted, r = _reduced(angle)
    result = _series(shifted, r + mul_add(shifted - _FOR_DOUBLE[0], -_PI_REST, tail))
    far = absolute(angle) > PHASE_LIMIT
    if any_lane(far):  # the angle is exactly a sum of nine floats, and each is reduced alone
        slow = phasor(like(z, offset))
        for square in (xx, xx_tail, yy, yy_tail):
            for term in _product(square, like(z, gain)):
                slow = slow * compose(library_cos(term), library_sin(term))
        result = select(far, slow, result)
    return result
