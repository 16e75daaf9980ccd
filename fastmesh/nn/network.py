"""A network: layers in a row, with one flat vector of parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from ..insitu.on_chip import OnChip
from ..insitu.simulated import SimulatedChip
from ..mesh import Mesh
from ..mesh.no_matmul import NoMatmul
from .layer import NO_PARAMETERS, Layer, Pullback

T = TypeVar("T")


class Network(NoMatmul):
    """Layers applied in order. A network is immutable, and is itself a layer."""

    __slots__ = ("__weakref__", "_bounds", "_layers")

    def __init__(self, layers: Iterable[Layer]) -> None:
        self._layers = tuple(checks.listed("layers", layers, "layers"))
        if not self._layers:
            raise ValueError("layers must hold at least one layer, got none")
        for index, layer in enumerate(self._layers):
            if isinstance(layer, type):
                raise TypeError(f"layers[{index}] is a class; write {layer.__name__}()")
            if not isinstance(layer, Layer):
                raise TypeError(
                    f"layers[{index}] must be a mesh, an activation or another Layer, got "
                    f"{layer!r}; wrap a plain function in fastmesh.Activation"
                )
        self._bounds = (0, *accumulate(layer.parameters.size for layer in self._layers))

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self._layers

    @property
    def parameters(self) -> Array:
        """The parameters of all layers, in order. Read-only."""
        return checks.frozen(np.concatenate([layer.parameters for layer in self._layers]))

    def with_parameters(self, parameters: ArrayLike) -> Self:
        """The same layers with other parameters."""
        bounds = self._bounds
        values = checks.finite("parameters", checks.vector("parameters", parameters, bounds[-1]))
        return self._with_layers(
            layer.with_parameters(values[start:stop]) if start < stop else layer
            for layer, start, stop in zip(self._layers, bounds, bounds[1:], strict=False)
        )

    def _with_layers(self, layers: Iterable[Layer]) -> Self:
        """A copy whose layers each have as many parameters as the ones that they replace."""
        duplicate = object.__new__(type(self))
        duplicate._bounds, duplicate._layers = self._bounds, tuple(layers)
        return duplicate

    def __call__(self, x: ArrayLike) -> Array:
        field = checks.numeric("x", x)
        for index, layer in enumerate(self._layers):
            field = self._run(index, layer, field)
        return field

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        """The output, and a function from its adjoint to (parameter gradient, input adjoint)."""
        field = checks.numeric("x", x)
        pullbacks: list[Pullback] = []
        for index, layer in enumerate(self._layers):
            field, pull = self._run(index, layer.vjp, field)
            pullbacks.append(pull)
        shape = field.shape

        def pullback(delta: Array) -> tuple[Array, Array]:
            delta = checks.shaped("delta", delta, shape, "the output")
            gradients = [NO_PARAMETERS] * len(pullbacks)
            for index in reversed(range(len(pullbacks))):
                gradients[index], delta = pullbacks[index](delta)
            return np.concatenate(gradients), delta

        return field, pullback

    def __repr__(self) -> str:
        return f"Network({list(self._layers)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self._layers,)

    def _run(self, index: int, method: Callable[..., T], *arguments: Any) -> T:
        try:
            return method(*arguments)
        except ValueError as error:
            if type(error) is not ValueError:
                raise
            raise ValueError(f"layer {index}, {self._layers[index]!r}: {error}") from error


def leaves(layer: Layer) -> Iterator[Layer]:
    """All layers, with networks opened up."""
    if isinstance(layer, Network):
        for inner in layer.layers:
            yield from leaves(inner)
    else:
        yield layer


def map_leaves(layer: Any, change: Callable[[Layer], Layer]) -> Any:
    """A copy with each leaf changed, in order, to a layer with as many parameters."""
    if isinstance(layer, Network):
        return layer._with_layers(map_leaves(inner, change) for inner in layer.layers)
    return change(layer)


def on_chip(layer: Layer, method: str) -> Layer:
    """An optical layer as one that measures its gradient on a chip. Other layers stay."""
    if isinstance(layer, Mesh):
        chip = SimulatedChip(layer)
    elif hasattr(layer, "make_chip"):
        chip = layer.make_chip()
    else:
        return layer
    # The loss is measured at one fixed setting, so that a resumed run corrects by the same.
    reference = np.random.default_rng(0).uniform(0, 2 * np.pi, layer.parameters.size)
    return OnChip(chip, reference, method=method).with_parameters(layer.parameters)
