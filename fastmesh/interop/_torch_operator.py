"""The operations of `_calculus` as a PyTorch operator, with its rules for every transform.

An operator takes only tensors and numbers, so the hardware reaches it as a *ticket*: a tensor that
holds the hardware's number, and keeps it alive for as long as a graph needs it.
PyTorch's complex gradient is the conjugate of our adjoint.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mesh import Hardware
from . import _calculus
from ._host import Operation


class _Holder(np.ndarray[Any, Any]):
    hardware: Hardware


@torch.library.custom_op("fastmesh::ticket", mutates_args=(), device_types=None)
def ticket(number: int) -> Tensor:
    holder = np.array([number]).view(_Holder)
    holder.hardware = Hardware.numbered(number)
    return torch.from_numpy(holder)


@ticket.register_fake
def _(number: int) -> Tensor:
    return torch.empty(1, dtype=torch.int64, device="cpu")


@torch.library.custom_op("fastmesh::operate", mutates_args=(), device_types="cpu")
def operate(name: str, flaws: str, arguments: list[Tensor]) -> list[Tensor]:
    """The first argument is the ticket. `flaws` has its words apart by spaces."""
    number, *arrays = (tensor.numpy(force=True) for tensor in arguments)
    hardware = Hardware.numbered(int(number[0]))
    operation = Operation(name, hardware, arrays[1].dtype.name, tuple(flaws.split()))
    return [torch.from_numpy(result) for result in operation(arrays)]


@operate.register_fake
def _(name: str, flaws: str, arguments: list[Tensor]) -> list[Tensor]:
    shapes = _calculus.result_shapes(name, [tensor.shape for tensor in arguments[1:]], torch)
    models = (arguments[1 + model] for model in _calculus.models(name))
    return [model.new_empty(shape) for model, shape in zip(models, shapes, strict=True)]


def _apply(flaws: str, held: Tensor, name: str, *arguments: Tensor) -> Sequence[Tensor]:
    return tuple(_Operate.apply(name, flaws, held, *arguments))


def _remember(ctx: Any, name: str, flaws: str, tensors: Sequence[Tensor], results: Any) -> None:
    """All goes through `save_for_backward`, so that `backward` frees it."""
    ctx.name_and_flaws, ctx.is_plain = (name, flaws), name == "fields" and len(tensors) == 3
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *(results if ctx.is_plain else ()))


def _conjugate(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.conj().resolve_conj()


def _gradients(ctx: Any, grads: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    """For the ticket, and for each argument."""
    (name, flaws), (held, *arguments) = ctx.name_and_flaws, ctx.saved_tensors
    apply, given = functools.partial(_apply, flaws, held), [*map(_conjugate, grads)]
    y = arguments.pop() if ctx.is_plain else None
    if y is not None and wanted[0] and given[0] is not None and not flaws:
        found = [*apply("pull", *arguments, y.detach(), *given)]
    else:
        found = _calculus.adjoints(apply, name, arguments, given, wanted)
    return [None] + [
        _conjugate(adjoint.sum_to_size(argument.shape)) if asked and adjoint is not None else None
        for adjoint, argument, asked in zip(found, arguments, wanted, strict=True)
    ]


def _setup(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.wanted = [tensor.requires_grad for tensor in inputs[2][1:]]
    _remember(ctx, inputs[0], inputs[1], inputs[2], output)


def _backward(ctx: Any, grads: list[Any]) -> tuple[Any, ...]:
    return None, None, _gradients(ctx, grads, ctx.wanted)


operate.register_autograd(_backward, setup_context=_setup)


class _Sum(torch.autograd.Function):
    """Plain arithmetic in a `jvp` rule would be hidden from an outer forward mode, and give 0."""

    generate_vmap_rule = True

    @staticmethod
    def forward(like: Tensor, *terms: Tensor) -> Tensor:
        """Of `like`, only the shape and the type count."""
        return sum(terms, torch.zeros_like(like))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.shapes = [term.shape for term in inputs[1:]]
        ctx.save_for_forward(output)
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        return None, *(grad.sum_to_size(shape) for shape in ctx.shapes)

    @staticmethod
    def jvp(ctx: Any, _: Any, *tangents: Tensor) -> Any:
        return _Sum.apply(*ctx.saved_tensors, *tangents)


class _Operate(torch.autograd.Function):
    """`operate`, with the rules that an operator cannot have: for `torch.func` and forward mode."""

    @staticmethod
    def forward(name: str, flaws: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(operate(name, flaws, list(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _remember(ctx, inputs[0], inputs[1], inputs[2:], output)
        ctx.save_for_forward(*inputs[2:], *output)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        return None, None, *_gradients(ctx, grads, ctx.needs_input_grad[3:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        (name, flaws), (held, *saved), count = (
            ctx.name_and_flaws,
            ctx.saved_tensors,
            len(tangents) - 3,
        )
        apply = functools.partial(_apply, flaws, held)
        found = _calculus.tangent_terms(apply, name, saved[:count], tangents[3:])
        return tuple(_Sum.apply(y, *terms) for y, terms in zip(saved[count:], found, strict=True))

    @staticmethod
    def vmap(info: Any, axes: Any, name: str, flaws: str, held: Tensor, *arguments: Tensor) -> Any:
        apply = functools.partial(_apply, flaws, held)
        results, places = _calculus.mapped(apply, name, arguments, axes[3:], torch)
        return tuple(results), tuple(places)


@torch.compiler.allow_in_graph
def fields(number: int, flaws: str, p: Tensor, x: Tensor) -> Tensor:
    """The compiler's front end cannot follow a `jvp` rule. Its back end traces this whole."""
    return _apply(flaws, ticket(number), "fields", p, x)[0]
