"""A network and a loss as a function of the parameters, compiled wherever it can be."""

import sys
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array, checks
from ..activations import Abs, AbsSquared
from ..layer import Dropout, Layer, Pullback, as_field
from ..light import ends_in
from ..losses import Classification, Loss, has_formula
from ..network import Network, leaves, on_chip
from .compiled import NO_NOISE, CompiledLayers, can_compile, output_of


class Examples(NamedTuple):
    x: Array
    targets: Array
    reals: tuple[Array, Array] | None
    """Both as compiled code reads them, if it runs the whole network."""


class Objective:
    """The network as *components*: runs of compiled layers, and the layers that only Python can
    run.
    """

    def __init__(self, network: Network, loss: Loss, gradient: str, batch: int | None) -> None:
        self.loss = loss
        self.gradient = gradient
        self.batch = batch or sys.maxsize
        self.layers = [
            layer
            if gradient == "adjoint" or can_compile(layer, gradient)
            else on_chip(layer, gradient)
            for layer in leaves(network)
        ]
        self.components: list[tuple[Any, slice]] = []
        self.whole: CompiledLayers | None = None
        """The one component, if it is compiled and so is the loss."""
        self.first: tuple[Array, Array]
        """The example by which the components were found, and its output."""

    def _build(self, parameters: Array, example: Array) -> Array:
        """Find the components by sending one example through, and give its output."""
        field = example
        first = 0
        for compiled, run in groupby(self.layers, lambda layer: can_compile(layer, self.gradient)):
            layers = [*run]
            for component in self._compiled(layers, as_field(field)) if compiled else layers:
                size = (
                    component.size
                    if isinstance(component, CompiledLayers)
                    else component.parameters.size
                )
                self.components.append((component, slice(first, first + size)))
                if isinstance(component, CompiledLayers) and len(layers) == len(self.layers):
                    self.whole = self._with_loss(component)
                field = self._through(self.components[-1:], parameters, field)
                first = first + size
        return field

    def _compiled(self, layers: list[Layer], field: Array) -> list[Any]:
        """The layers as one component, unless the layers do not fit their input. Then they will say
        so themselves.
        """
        form: Any = field.ndim == 2 and (field.shape[1], field.dtype)
        for layer in layers:
            form = form and output_of(layer, *form)
        if form:
            return [
                CompiledLayers(
                    layers, field.shape[1], field.dtype, self.batch, self.gradient == "trim"
                )
            ]
        return layers if self.gradient == "adjoint" else [on_chip(x, self.gradient) for x in layers]

    def _with_loss(self, compiled_layers: CompiledLayers) -> CompiledLayers | None:
        """The loss joins unless it is the user's, or might have to refuse the output."""
        powers = ends_in(compiled_layers.layers, Abs, AbsSquared)
        if not has_formula(self.loss) or (isinstance(self.loss, Classification) and not powers):
            return None
        compiled_layers.loss = self.loss.formula(compiled_layers.dtype)
        return compiled_layers

    @np.errstate(all="ignore")
    def examples(self, parameters: Array, x_name: str, x: Any, name: str, targets: Any) -> Examples:
        """Checked against the network and the loss. The first ones are those to train on."""
        x = checks.finite(x_name, checks.numeric(x_name, x))
        if x.ndim != 2 or len(x) == 0:
            raise ValueError(
                f"{x_name} must have shape (examples, ports), with at least one example, "
                f"got {x.shape}"
            )
        try:
            if self.components:
                output = self.output(parameters, x[:1])
            else:
                self.batch = min(self.batch, len(x))
                self.first = x[:1], (output := self._build(parameters, x[:1]))
        except ValueError as error:
            message = f"{x_name}, of shape {x.shape}, does not pass the network: {error}"
            raise ValueError(message) from error
        targets = self.loss.checked_targets(name, targets, (len(x), output.shape[-1]))
        if self.whole is None:
            return Examples(x, targets, None)
        checks.memory(16 * (x.size + targets.size), "the examples", "pass fewer of them")
        return Examples(
            x, targets, (self.whole.as_reals(x), self.whole.as_reals(targets.reshape(len(x), -1)))
        )

    def _through(
        self, components: list[tuple[Any, slice]], parameters: Array, field: Array
    ) -> Array:
        """The output of these components, each with its own slice of the parameters."""
        for component, own in components:
            if (
                isinstance(component, CompiledLayers)
                and field.ndim == 2
                and field.shape[1] == component.widths[0]
            ):
                output = np.empty((len(field), component.widths[-1]), component.fields)
                data = component.as_reals(field), component.as_reals(field[:, :0])
                component.one_step(parameters[own], data, None, NO_NOISE, output)
                field = component.typed(output)
            else:
                field = self._vjp(component, parameters[own], field, None, forward_only=True)[0]
        return field

    def _vjp(
        self, component: Any, values: Array, field: Array, rng: Any, forward_only: bool = False
    ) -> Any:
        """One component's output and pullback, with the parameters `values`. Dropouts act only if
        there is an `rng`.
        """
        if isinstance(component, CompiledLayers):
            count = field.size // field.shape[-1] * component.draws
            return component.vjp(values, field, rng.random(count) if rng and count else NO_NOISE)
        layer: Layer = component.with_parameters(values) if values.size else component
        try:
            if forward_only:
                return layer(field), None
            if rng is not None and isinstance(layer, Dropout):
                return layer.training_vjp(field, rng)
            return layer.vjp(field)
        except ValueError as error:
            if type(error) is not ValueError:
                raise
            index = next(
                (i for i, other in enumerate(self.layers) if other is component), "on a chip"
            )
            raise ValueError(f"layer {index}, {component!r}: {error}") from error

    def output(self, parameters: Array, x: Array) -> Array:
        return self._through(self.components, parameters, x)

    def score(self, parameters: Array, data: Examples, rows: Array | None) -> tuple[float, Array]:
        """The loss of some examples, or of all, and the output. No layer acts at random."""
        if self.whole is not None and data.reals is not None:
            count = len(data.x if rows is None else rows)
            output = np.empty((count, self.whole.widths[-1]), self.whole.fields)
            value, _ = self.whole.one_step(parameters, data.reals, rows, NO_NOISE, output)
            return value, self.whole.typed(output)
        x, targets = (part if rows is None else part[rows] for part in data[:2])
        output = self.output(parameters, x)
        return float(self.loss.evaluate(output, targets)[0]), output

    def slope(
        self, parameters: Array, data: Examples, rows: Array | None, rng: Any
    ) -> tuple[float, Any]:
        """The loss of a training batch, and a function that gives its gradient."""
        if self.whole is not None and data.reals is not None:
            count = len(data.x if rows is None else rows) * self.whole.draws
            noise = rng.random(count) if count else NO_NOISE
            value, gradient = self.whole.one_step(parameters, data.reals, rows, noise)
            return value, lambda: gradient
        field, targets = (part if rows is None else part[rows] for part in data[:2])
        pullbacks: list[Pullback] = []
        for component, own in self.components:
            field, pullback = self._vjp(component, parameters[own], field, rng)
            pullbacks.append(pullback)
        value, gamma = self.loss.evaluate(field, targets)

        def gradient_of_all() -> Array:
            delta = checks.shaped("delta", gamma, field.shape, "the output")
            gradient = np.empty(parameters.size)
            for (_, own), pullback in zip(self.components[::-1], pullbacks[::-1], strict=True):
                gradient[own], delta = pullback(delta)
            return gradient

        return float(value), gradient_of_all
