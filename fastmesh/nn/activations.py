"""Element-wise nonlinearities.

For `f(a + ib)`, holomorphic or not, an output adjoint `Γ` gives the input adjoint
`δ = Re(Γ ∂f/∂a) − i Re(Γ ∂f/∂b)`. For a holomorphic `f` that is `Γ f'`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from ..engine.products import as_parts
from ..kernels.entries import from_python
from ..kernels.network import activations as kinds
from ..simd.access import LANES
from .layer import NO_PARAMETERS, Layer, Pullback, as_field


@functools.lru_cache
def _past_dark(bias: float) -> tuple[float, float]:
    """`(bias − π)/2` less whole multiples of π, in two floats. `math.pi` counts as π."""
    pi = Fraction(math.pi) + Fraction(math.sin(math.pi))  # the sine is what the float lacks
    multiple = round(bias / math.pi)
    angle = ((multiple * pi if bias == multiple * math.pi else Fraction(bias)) - pi) / 2
    angle -= round(angle / pi) * pi
    return float(angle), float(angle - Fraction(float(angle)))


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
        y = checks.numeric("the result of function", self.function(z))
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


class CompiledActivation(Layer):
    """A layer whose formula is in `kernels/network`. It keeps the precision of its input."""

    _KIND: ClassVar[int]

    def formula(self) -> tuple[int, kinds.ActivationSettings]:
        return self._KIND, (0.0, 0.0, 0.0, 0.0)

    def result_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        if self._KIND in (kinds.ABS, kinds.ABS_SQUARED):
            return np.finfo(dtype).dtype
        return (
            dtype if self._KIND in (kinds.SQUARE, kinds.MOD_RELU) else np.promote_types(dtype, "F")
        )

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        field = as_field(x)
        formula = self.formula()
        z = np.array(field, np.promote_types(field.dtype, "F"), order="C")
        y = np.empty_like(z)
        kept = np.empty(2 * (z.size + 2 * LANES), z.real.dtype)
        real = field.dtype.kind != "c"
        from_python.activate(*formula, as_parts(z).ravel(), as_parts(y).ravel(), kept)
        stays_real = self.result_type(field.dtype).kind != "c"

        def pullback(gamma: Array) -> tuple[Array, Array]:
            delta = np.empty_like(z)
            delta[...] = gamma
            slope = from_python.pull_back(
                *formula, as_parts(z).ravel(), kept, as_parts(delta).ravel()
            )
            gradient = np.array([slope]) if self.parameters.size else NO_PARAMETERS
            is_real = real and stays_real and np.isrealobj(gamma)
            return gradient, delta.real.copy() if is_real else delta

        return y.real.copy() if stays_real else y, pullback


def has_formula(layer: Layer) -> bool:
    """Whether a layer computes just its formula, as a subclass need not."""
    kind: Any = type(layer)
    return kind.__module__ == __name__ and kind.vjp is _VJP


_VJP = CompiledActivation.vjp


@dataclass(frozen=True)
class Square(CompiledActivation):
    """`z²`."""

    _KIND = kinds.SQUARE


@dataclass(frozen=True)
class Abs(CompiledActivation):
    """`|z|`, as a real array. At `z = 0` it passes no gradient."""

    _KIND = kinds.ABS


@dataclass(frozen=True)
class AbsSquared(CompiledActivation):
    """`|z|²`, the power on a detector, as a real array."""

    _KIND = kinds.ABS_SQUARED


@dataclass(frozen=True)
class ModReLU(CompiledActivation):
    """`max(|z| − threshold, 0)·z/|z|`, and 0 at `z = 0`."""

    _KIND = kinds.MOD_RELU
    threshold: float = 0.1

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", checks.number("threshold", self.threshold))

    def formula(self) -> tuple[int, kinds.ActivationSettings]:
        return self._KIND, (self.threshold, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Kerr(CompiledActivation):
    """Self-phase modulation, `z·exp(i·strength·|z|²)`."""

    _KIND = kinds.KERR
    strength: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", checks.number("strength", self.strength))

    def formula(self) -> tuple[int, kinds.ActivationSettings]:
        return self._KIND, (self.strength, 0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class ElectroOptic(CompiledActivation):
    """The activation of Williamson et al. (arXiv:1903.04579).

    `f(z) = i√(1 − tap)·exp(−iu)·cos(u)·z`, with `u = (gain·|z|² + bias)/2`: a share `tap` of
    the power drives an interferometer that the rest goes through. With `trainable=True` the
    gain, which all ports share, is the layer's one parameter. A bias of `math.pi`, or a whole
    multiple of it, is taken as exactly that multiple of π.

    It follows this formula to 1e-12 for fields of any strength, as `Kerr` does its own.
    """

    _KIND = kinds.ELECTRO_OPTIC
    tap: float = 0.1
    gain: float = 0.05 * math.pi
    bias: float = math.pi
    trainable: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "tap", checks.fraction("tap", self.tap))
        object.__setattr__(self, "gain", checks.number("gain", self.gain))
        object.__setattr__(self, "bias", checks.number("bias", self.bias))
        object.__setattr__(self, "trainable", checks.flag("trainable", self.trainable))

    @property
    def parameters(self) -> Array:
        return checks.frozen(np.array([self.gain])) if self.trainable else NO_PARAMETERS

    def with_parameters(self, parameters: ArrayLike) -> ElectroOptic:
        values = checks.vector("parameters", parameters, int(self.trainable))
        return replace(self, gain=float(values[0])) if self.trainable else self

    def formula(self) -> tuple[int, kinds.ActivationSettings]:
        return self._KIND, (self.gain, math.sqrt(1 - self.tap), *_past_dark(self.bias))
