"""A vectorized *phasor*, `exp(ix)`. Numba's own sine and cosine handle one number at a time.

The angle is reduced to `x = kπ + r` with `|r| ≤ π/2`, where short polynomials give the sine and the
cosine. Then `exp(ix) = (−1)ᵏ·exp(ir)`, which needs no branch.
"""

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
    """Take `x = kπ + r` apart. It gives `k` with the rounding constant still added, so that its
    last bit tells whether `k` is odd, and `r`.
    """
    rounder, head, tail = _FOR_SINGLE if is_single(x) else _FOR_DOUBLE
    shifted = mul_add(x, 1 / math.pi, rounder)
    k = shifted - rounder
    return shifted, mul_add(k, -tail, mul_add(k, -head, x))


@inline
def _polynomials(r: Vec, s: Vec, terms: tuple[tuple[float, ...], ...]) -> tuple[Vec, Vec, Vec, Vec]:
    """`cos r`, `sin(r)/r`, `cos s` and `sin(s)/s`, by Horner's rule.

    LLVM keeps this order, in which four chains of multiply-adds overlap and a coefficient needs its
    register only briefly. It drops the two that a caller with one angle does not use.
    """
    cosines, sines = terms
    rr, ss = r * r, s * s
    cos_r = cos_s = like(r, cosines[0])
    sin_r = sin_s = like(r, sines[0])
    for term in range(1, len(cosines)):
        cos_r, cos_s = mul_add(cos_r, rr, cosines[term]), mul_add(cos_s, ss, cosines[term])
        sin_r, sin_s = mul_add(sin_r, rr, sines[term]), mul_add(sin_s, ss, sines[term])
    return cos_r, sin_r, cos_s, sin_s


@inline
def _signed(shifted: Vec, r: Vec, cos: Vec, sin_over_r: Vec) -> Vec:
    """`(−1)ᵏ·(cos r + i·sin r)`."""
    return compose(negated_if_odd(cos, shifted), sin_over_r * negated_if_odd(r, shifted))


@inline
def _series(shifted: Vec, r: Vec) -> Vec:
    """The phasor of an angle that `_reduced` has taken apart."""
    found = _polynomials(r, r, _SINGLE) if is_single(r) else _polynomials(r, r, _DOUBLE)
    return _signed(shifted, r, found[0], found[1])


@inline
def phasor(x: Vec) -> Vec:
    """`exp(ix)` for a real vector with `|x| ≤ PHASE_LIMIT`."""
    shifted, r = _reduced(x)
    return _series(shifted, r)


@inline
def two_phasors(x: Vec, y: Vec) -> tuple[Vec, Vec]:
    """`phasor(x)` and `phasor(y)` in double precision. It has their bits, and is quicker."""
    x_shifted, r = _reduced(x)
    y_shifted, s = _reduced(y)
    cos_r, sin_r, cos_s, sin_s = _polynomials(r, s, _DOUBLE)
    return _signed(x_shifted, r, cos_r, sin_r), _signed(y_shifted, s, cos_s, sin_s)


@inline
def _product(x: Vec, y: Vec) -> tuple[Vec, Vec]:
    """The rounded product, and exactly what the rounding took from it."""
    rounded = x * y
    return rounded, fused(x, y, -rounded)


@inline
def _sum(x: Vec, y: Vec) -> tuple[Vec, Vec]:
    """The rounded sum, and exactly what the rounding took from it."""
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
        result = phasor(angle)
        far = absolute(angle) > PHASE_LIMIT
        if any_lane(far):
            result = select(far, compose(library_cos(angle), library_sin(angle)), result)
        return result
    xx, xx_tail = _product(real(z), real(z))
    yy, yy_tail = _product(imag(z), imag(z))
    size, size_tail = _sum(xx, yy)
    angle_product, product_tail = _product(size, like(z, gain))
    angle, tail = _sum(angle_product, like(z, offset))
    tail = tail + mul_add(size_tail + xx_tail + yy_tail, gain, product_tail) + offset_tail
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
