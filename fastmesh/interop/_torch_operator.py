"""The operations of `_calculus` as a PyTorch operator, with its rules for every transform.

An operator takes only tensors and numbers, so the hardware reaches it as a *ticket*: a tensor that
holds the hardware's number, and keeps it alive for as long as a graph needs it.
PyTorch's complex gradient is the conjugate of our adjoint.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from ..mesh import Hardware
from . import _calculus
from ._host import Operation


class _Holder(np.ndarray[Any, Any]):
    hardware: Hardware


def _ticket(number: Tensor) -> Tensor:
    holder = np.array([int(number)]).view(_Holder)
    holder.hardware = Hardware.numbered(int(holder[0]))
    return torch.from_numpy(holder)


def _operate(name: str, flaws: str, arguments: list[Tensor]) -> list[Tensor]:
    """The first argument is the ticket. `flaws` has its words apart by spaces."""
    arrays = [tensor.numpy(force=True) for tensor in arguments[1:]]
    hardware, dtype = Hardware.numbered(int(arguments[0])), arrays[1].dtype
    operation = Operation(name, hardware, dtype, tuple(flaws.split()))
    return [torch.from_numpy(result) for result in operation(arrays)]


def _is_watched(tensors: Sequence[Tensor]) -> bool:
    """Whether a tracer or a subclass must see the operator. Its dispatch outlasts a small mesh."""
    return is_in_torch_dispatch_mode() or not {*map(type, tensors)} <= {Tensor, torch.nn.Parameter}


def _fake_ticket(number: Tensor) -> Tensor:
    return torch.empty_like(number)


def _fake_results(name: str, flaws: str, arguments: list[Tensor]) -> list[Tensor]:
    shapes = _calculus.result_shapes(name, [tensor.shape for tensor in arguments[1:]], torch)
    models = (arguments[1 + model] for model in _calculus.models(name))
    return [model.new_empty(shape) for model, shape in zip(models, shapes, strict=True)]


def _apply(flaws: str, held: Tensor, name: str, *arguments: Tensor) -> Sequence[Tensor]:
    return tuple(_Operate.apply(name, flaws, held, *arguments))


def _conjugate(tensor: Tensor | None) -> Tensor | None:
    return tensor.conj().resolve_conj() if tensor is not None and tensor.is_complex() else tensor


class _Sum(torch.autograd.Function):
    """Plain arithmetic in a `jvp` rule would be hidden from an outer forward mode, and give 0."""

    @staticmethod
    def forward(like: Tensor, *terms: Tensor) -> Tensor:
        """Of `like`, only the shape and the type count."""
        return sum(terms, torch.zeros_like(like))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.shapes = [term.shape for term in inputs[1:]]
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        return None, *(grad.sum_to_size(shape) for shape in ctx.shapes)

    @staticmethod
    def jvp(ctx: Any, _: Any, *tangents: Tensor) -> Any:
        return _Sum.apply(*ctx.saved_tensors, *tangents)

    @staticmethod
    def vmap(info: Any, axes: Any, *tensors: Tensor) -> tuple[Any, int]:
        return _Sum.apply(*_calculus.stacked(tensors, axes, torch)), 0


class _Operate(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        name, flaws, *tensors = inputs
        # A tensor of zeros may have no memory at all. The dispatcher gives it some.
        if not _is_watched(tensors) and all(tensor.data_ptr() for tensor in tensors):
            return tuple(_operate(name, flaws, tensors))
        with torch._C._AutoDispatchBelowAutograd():
            return tuple(torch.ops.fastmesh.operate.default(name, flaws, tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """All goes through `save_for_backward`, so that `backward` frees it."""
        name, flaws, *tensors = inputs
        ctx.name_and_flaws = name, flaws
        ctx.keeps_y = name == "fields" and len(tensors) == 3 and not flaws
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors, *(output if ctx.keeps_y else ()))
        ctx.save_for_forward(*tensors, *output)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        (name, flaws), (held, *arguments) = ctx.name_and_flaws, ctx.saved_tensors
        apply, given = functools.partial(_apply, flaws, held), [*map(_conjugate, grads)]
        y, wanted = arguments.pop() if ctx.keeps_y else None, ctx.needs_input_grad[3:]
        if y is not None and wanted[0] and given[0] is not None:
            found = [*apply("pull", *arguments, y.detach(), *given)]
        else:
            found = _calculus.adjoints(apply, name, arguments, given, wanted)
        summed = (
            adjoint.sum_to_size(argument.shape) if asked and adjoint is not None else None
            for adjoint, argument, asked in zip(found, arguments, wanted, strict=True)
        )
        return None, None, None, *map(_conjugate, summed)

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


def _with_autograd(name: str, flaws: str, arguments: list[Tensor]) -> list[Tensor]:
    """`torch.library.register_autograd` has no forward mode, and would drop tangents silently."""
    return list(_Operate.apply(name, flaws, *arguments))


_library = torch.library.Library("fastmesh", "DEF")
_library.define("ticket(Tensor number) -> Tensor", tags=[torch.Tag.pt2_compliant_tag])
_library.define(
    "operate(str name, str flaws, Tensor[] arguments) -> Tensor[]",
    tags=[torch.Tag.pt2_compliant_tag],
)
_library.impl("ticket", _ticket, "CPU")
_library.impl("operate", _operate, "CPU")
_library.impl("operate", _with_autograd, "Autograd")
torch.library.register_fake("fastmesh::ticket", _fake_ticket, lib=_library)
torch.library.register_fake("fastmesh::operate", _fake_results, lib=_library)

# `apply` asks for the signature in every call.
vars(_Operate.forward)["__signature__"] = inspect.signature(_Operate.forward)


@torch.compiler.allow_in_graph
def fields(number: Tensor, flaws: str, p: Tensor, x: Tensor) -> Tensor:
    """The compiler's front end cannot follow a `jvp` rule. Its back end traces this whole."""
    held = (torch.ops.fastmesh.ticket.default if _is_watched([p, x]) else _ticket)(number)
    return _apply(flaws, held, "fields", p, x)[0]
