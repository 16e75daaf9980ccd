"""Element-wise nonlinearities.

For `f(a + ib)`, holomorphic or not, an output adjoint `Γ` gives the input adjoint
`δ = Re(Γ ∂f/∂a) − i Re(Γ ∂f/∂b)`. For a holomorphic `f` that is `Γ f'`.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..kernels import pointwise
from .layer import NO_PARAMETERS, Layer, Pullback, as_field


def _power(z: Array) -> Array:
    return np.asarray(z.real**2 + z.imag**2)


def _polar(z: Array) -> tuple[Array, Array]:
    """`|z|`, and `conj(z)/|z|`, which is 0 at `z = 0`."""
    if z.dtype.kind != "c":
        return np.abs(z), np.sign(z)
    modulus, slope = np.empty(z.shape, z.real.dtype), np.empty(z.shape, z.dtype)
    pointwise.polar(z.ravel(), modulus.ravel(), slope.ravel())
    return modulus, slope


def _turn(z: Array, gain: float, offset: tuple[float, float] = (0.0, 0.0)) -> Array:
    """`exp(i·(gain·|z|² + offset))`, with the offset as a sum of two floats."""
    fields = np.ascontiguousarray(z, np.result_type(z, np.complex64))
    turn = np.empty_like(fields)
    pointwise.power_phasors(fields.ravel(), gain, *offset, turn.ravel())
    return turn


@functools.lru_cache
def _past_dark(bias: float) -> tuple[float, float]:
    """`(bias − π)/2` less whole multiples of π, in two floats. `math.pi` counts as π."""
    pi = Fraction(math.pi) + Fraction(math.sin(math.pi))  # the sine is what the float lacks
    multiple = round(bias / math.pi)
    angle = ((multiple * pi if bias == multiple * math.pi else Fraction(bias)) - pi) / 2
    angle -= round(angle / pi) * pi
    return float(angle), float(angle - Fraction(float(angle)))


def _real_times(gamma: Array, slope: Array) -> Array:
    """`Re(Γ)·slope`: the pullback of any function with real values."""
    if slope.dtype.kind != "c" or gamma.shape != slope.shape:
        return np.asarray(gamma.real * slope)
    delta = np.empty(slope.shape, slope.dtype)
    pointwise.scale_by_real(as_field(gamma).ravel(), slope.ravel(), delta.ravel())
    return delta


@dataclass(frozen=True)
class Activation(Layer):
    """A layer from your own element-wise function.

    Give `derivative(z)`, which is `f'(z)`, if the function is holomorphic. Otherwise give
    `partials(z)`, the pair `(∂f/∂a, ∂f/∂b)` at `z = a + ib`.
    """

    function: Callable[[Array], ArrayLike]
    derivative: Callable[[Array], ArrayLike] | None = None
    _: KW_ONLY
    partials: Callable[[Array], tuple[ArrayLike, ArrayLike]] | None = None

    def __post_init__(self) -> None:
        if (self.derivative is None) == (self.partials is None):
            raise TypeError("give either derivative (holomorphic) or partials (any function)")
        for name, value in vars(self).items():
            if not callable(value) and (value is not None or name == "function"):
                raise TypeError(f"{name} must be callable, got {value!r}")

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x)
        z = z.astype(np.result_type(z, np.complex64))
        y = _checks.numeric("the result of function", self.function(z))
        if y.shape != z.shape:
            raise ValueError(f"function must keep the shape {z.shape}, but it gave {y.shape}")

        def pullback(gamma: Array) -> tuple[Array, Array]:
            if self.partials is not None:
                pair = self.partials(z)
                if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                    raise TypeError("partials must return the pair (∂f/∂a, ∂f/∂b)")
                by_a, by_b = map(np.asarray, pair)
                return NO_PARAMETERS, (gamma * by_a).real - 1j * (gamma * by_b).real
            assert self.derivative is not None
            slope = self.derivative(z)
            if isinstance(slope, tuple):
                raise TypeError("derivative must return one array; pass a pair as partials=")
            return NO_PARAMETERS, gamma * np.asarray(slope)

        return y, pullback


@dataclass(frozen=True)
class Square(Layer):
    """`z²`."""

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x)
        slope = 2 * z
        return z * z, lambda gamma: (NO_PARAMETERS, gamma * slope)


@dataclass(frozen=True)
class Abs(Layer):
    """`|z|`, as a real array. At `z = 0` it passes no gradient."""

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        modulus, slope = _polar(as_field(x))
        return modulus, lambda gamma: (NO_PARAMETERS, _real_times(gamma, slope))


@dataclass(frozen=True)
class AbsSquared(Layer):
    """`|z|²`, the power on a detector, as a real array."""

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x)
        slope = 2 * np.conjugate(z)
        return _power(z), lambda gamma: (NO_PARAMETERS, _real_times(gamma, slope))


@dataclass(frozen=True)
class ModReLU(Layer):
    """`max(|z| − threshold, 0)·z/|z|`, and 0 at `z = 0`."""

    threshold: float = 0.1

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", _checks.number("threshold", self.threshold))

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x)
        modulus, slope = _polar(z)
        is_open = modulus > self.threshold
        passed = (modulus - self.threshold) * is_open

        def pullback(gamma: Array) -> tuple[Array, Array]:
            turned = gamma * slope.conj()  # its real part is along z, and passes unchanged
            across = (turned - turned.real) * passed / np.where(modulus == 0, np.inf, modulus)
            return NO_PARAMETERS, (turned.real * is_open + across) * slope

        return passed * slope.conj(), pullback


@dataclass(frozen=True)
class Kerr(Layer):
    """Self-phase modulation, `z·exp(i·strength·|z|²)`."""

    strength: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", _checks.number("strength", self.strength))

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x).copy()
        turn = _turn(z, self.strength)

        def pullback(gamma: Array) -> tuple[Array, Array]:
            direct = gamma * turn
            return NO_PARAMETERS, direct - 2 * self.strength * (direct * z).imag * np.conjugate(z)

        return z * turn, pullback


@dataclass(frozen=True, kw_only=True)
class ElectroOptic(Layer):
    """The activation of Williamson et al. (arXiv:1903.04579).

    `f(z) = i√(1 − tap)·exp(−iu)·cos(u)·z`, with `u = (gain·|z|² + bias)/2`: a share `tap` of
    the power drives an interferometer that the rest goes through. With `trainable=True` the
    gain, which all ports share, is the layer's one parameter. A bias of `math.pi`, or a whole
    multiple of it, is taken as exactly that multiple of π.
    """

    tap: float = 0.1
    gain: float = 0.05 * math.pi
    bias: float = math.pi
    trainable: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "tap", _checks.fraction("tap", self.tap))
        object.__setattr__(self, "gain", _checks.number("gain", self.gain))
        object.__setattr__(self, "bias", _checks.number("bias", self.bias))
        object.__setattr__(self, "trainable", _checks.flag("trainable", self.trainable))

    @property
    def parameters(self) -> Array:
        return _checks.frozen(np.array([self.gain])) if self.trainable else NO_PARAMETERS

    def with_parameters(self, parameters: ArrayLike) -> "ElectroOptic":
        values = _checks.vector("parameters", parameters, int(self.trainable))
        return replace(self, gain=float(values[0])) if self.trainable else self

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x).copy()
        # With w = u − π/2 the gate is −√(1 − tap)·exp(−iw)·sin(w). For a weak field at bias π,
        # w is tiny and exact, where u would have rounded to π/2.
        turn = _turn(z, self.gain / 2, _past_dark(self.bias)).conj()
        scale = math.sqrt(1 - self.tap)
        gate = (scale * turn.imag) * turn

        def pullback(gamma: Array) -> tuple[Array, Array]:
            by_w = -scale * (gamma * z * turn * turn).real  # d gate/dw = −scale·exp(−2iw)
            delta = gamma * gate + (self.gain * by_w) * np.conjugate(z)
            if not self.trainable:
                return NO_PARAMETERS, delta
            return np.array([0.5 * np.sum(by_w * _power(z), dtype=np.float64)]), delta

        return gate * z, pullback
