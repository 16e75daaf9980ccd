"""What a network asks of its layers, and the layers that only route light."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks

Pullback: TypeAlias = Callable[[Array], tuple[Array, Array]]

NO_PARAMETERS = checks.frozen(np.empty(0))
_FIELD_TYPES = frozenset(map(np.dtype, [np.float32, np.float64, np.complex64, np.complex128]))


@runtime_checkable
class Layer(Protocol):
    """An immutable, differentiable map on fields of shape `(..., ports)`.

    Any object with these members is a layer. A subclass without parameters needs only `vjp`.
    """

    @property
    def parameters(self) -> Array:
        """A flat real vector."""
        return NO_PARAMETERS

    def with_parameters(self, parameters: ArrayLike, /) -> Self:
        """A new layer with other parameters."""
        checks.vector("parameters", parameters, 0)
        return self

    def __call__(self, x: ArrayLike, /) -> Array:
        return self.vjp(x)[0]

    def vjp(self, x: ArrayLike, /) -> tuple[Array, Pullback]:
        """The output, and a function from its adjoint to (parameter gradient, input adjoint).

        An adjoint `δ` of `z` is defined by `dL = Re Σ δ·dz`, with no conjugate.
        """
        raise NotImplementedError(f"{type(self).__name__} must define vjp")


def as_field(x: ArrayLike) -> Array:
    """A floating-point array with a port axis."""
    array = checks.numeric("x", x)
    if array.ndim == 0:
        raise ValueError("x must have shape (..., ports), got a scalar")
    if array.dtype in _FIELD_TYPES:
        return array
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


@dataclass(frozen=True, init=False)
class Select(Layer):
    """Keep the listed ports, in that order."""

    ports: tuple[int, ...]

    def __init__(self, ports: Iterable[int]) -> None:
        given = checks.listed("ports", ports, "port numbers")
        checked = tuple(checks.integer("each of ports", port, 0) for port in given)
        if not checked or len(set(checked)) < len(checked):
            raise ValueError(f"ports must name at least one port, and none twice, got {checked}")
        object.__setattr__(self, "ports", checked)

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x)
        shape = z.shape
        ports = list(self.ports)
        if max(ports) >= shape[-1]:
            raise ValueError(f"ports includes {max(ports)}, but x has only {shape[-1]} ports")

        def pullback(gamma: Array) -> tuple[Array, Array]:
            delta = np.zeros(shape, gamma.dtype)
            delta[..., ports] = gamma
            return NO_PARAMETERS, delta

        return z.take(ports, axis=-1), pullback


@dataclass(frozen=True)
class Dropout(Layer):
    """During `fit`, shut off each channel of each example with this probability.

    The other channels are not amplified, as on a chip. Outside `fit` the layer does nothing.
    """

    probability: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "probability", checks.fraction("probability", self.probability))

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        return as_field(x).copy(), lambda gamma: (NO_PARAMETERS, gamma)

    def training_vjp(self, x: ArrayLike, rng: np.random.Generator) -> tuple[Array, Pullback]:
        z = as_field(x)
        is_open = rng.random(z.shape) >= self.probability
        return z * is_open, lambda gamma: (NO_PARAMETERS, gamma * is_open)
