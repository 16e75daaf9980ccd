"""The operations of `_calculus` as a PyTorch operator, with its rules for every transform.

An operator takes only tensors and numbers, so a mesh's hardware reaches it through two tensors.

- The *handle* holds the hardware's number, and keeps the hardware alive for as long as a graph
  needs it.
- The *state* (see `_state`) replaces that hardware's errors, loss and offsets, unless it is empty.
  Its leading axes broadcast to those of the phases.

`joined_flaw_names` is `Operation.flaw_names` as one string, with spaces between the names.
PyTorch's complex gradient is the conjugate of our adjoint.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from _fastmesh import torch_private
from _fastmesh.mapping import stacked
from _fastmesh.tensors import refuse_batched, view
from ..mesh import Hardware
from ..parallel import threads
from . import _calculus, _state
from ._host import Operation

_FIXED = (
    "a MeshModule's buffer has no derivative; for one by splitter errors or loss, pass them to "
    "fastmesh.interop.torch.propagate"
)


class Holder(np.ndarray[Any, Any]):
    """The memory of a tensor. What it `holds` lives as long as a graph keeps that."""

    holds: Any


def _handle(number: Tensor) -> Tensor:
    holder = np.array([int(number)]).view(Holder)
    holder.holds = Hardware.numbered(int(holder[0]))
    return torch.from_numpy(holder)


def _operate(name: str, joined_flaw_names: str, arguments: list[Tensor]) -> list[Tensor]:
    """The operator's kernel. Its first two `arguments` are the handle and the state."""
    state, *arrays = map(view, arguments[1:])
    hardware = Hardware.numbered(int(arguments[0]))
    chips = []
    if state.size and state.ndim == 1:
        hardware = _state.hardware_in(hardware, state)
    elif state.size:
        chips = _state.unpacked(hardware, state[(None,) * (arrays[0].ndim - state.ndim)])
    operation = Operation(name, hardware, arrays[1].dtype, tuple(joined_flaw_names.split()))
    if arrays[0].ndim == 1:
        return [*map(torch.from_numpy, operation(arrays, chips))]
    # PyTorch's threads have just worked on the stack's tensors, and are still spinning.
    with threads.borrowing(torch_private.openmp_team()):
        return [*map(torch.from_numpy, operation(arrays, chips))]


def _is_watched(tensors: Sequence[Tensor]) -> bool:
    """Whether a tracer or a subclass must see the operator. Its dispatch outlasts a small mesh."""
    return torch_private.is_in_dispatch_mode() or not {*map(type, tensors)} <= {
        Tensor,
        torch.nn.Parameter,
    }


def _is_transformed() -> bool:
    """Whether a transform of `torch.func` is at work, or `torch.jit.trace`."""
    return torch_private.are_transforms_active() or torch.jit.is_tracing()


def is_dual(tensor: Tensor) -> bool:
    return unpack_dual(tensor).tangent is not None


def is_plain(*tensors: Tensor) -> bool:
    """Whether they are just numbers in memory, and no tracer or transform is at work."""
    if _is_watched(tensors) or _is_transformed():
        return False
    return all(
        t.is_cpu
        and torch_private.has_storage(t)
        and t.data_ptr()
        and not (t.is_neg() or t.is_nested)
        for t in tensors
    )


def _fake_handle(number: Tensor) -> Tensor:
    return torch.empty_like(number)


def _fake_results(name: str, joined_flaw_names: str, arguments: list[Tensor]) -> list[Tensor]:
    shapes = _calculus.result_shapes(name, [tensor.shape for tensor in arguments[2:]], torch)
    models = (arguments[2 + model] for model in _calculus.models(name))
    return [model.new_empty(shape) for model, shape in zip(models, shapes, strict=True)]


@torch.compiler.allow_in_graph
def _handle_of(number: Tensor) -> Tensor:
    return (torch.ops.fastmesh.handle.default if _is_watched([number]) else _handle)(number)


@torch.compiler.allow_in_graph  # compiled autograd traces `backward`, and must stop here
def _apply(
    joined_flaw_names: str, chip: Sequence[Tensor], name: str, *arguments: Tensor
) -> Sequence[Tensor]:
    """`chip` is the handle and the state."""
    return tuple(_MeshFunction.apply(name, joined_flaw_names, *chip, *arguments))


def pulled(number: int, p: Tensor, x: Tensor, grad: Tensor) -> list[Any]:
    """The gradients by `p` and `x` of `y = W x`, on this hardware, with their own derivatives."""
    chip = _handle_of(torch.full((1,), number, device="cpu")), p.new_empty(0)
    (y,) = _apply("", chip, "fields", p.detach(), x.detach())
    return [*map(_conjugate, _apply("", chip, "pull", p, x, y, _adjoint(grad)))]


def _adjoint(grad: Tensor | None) -> Any:
    """Of a gradient that PyTorch passes back. That of an embedding can be sparse."""
    return _conjugate(grad.to_dense() if grad is not None and grad.is_sparse else grad)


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
        return _Sum.apply(*stacked(tensors, axes, torch)), 0


class _MeshFunction(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        name, joined_flaw_names, *tensors = inputs
        refuse_batched(*tensors)
        # A tensor of zeros may have no memory at all. The dispatcher gives it some.
        if not _is_watched(tensors) and all(t.data_ptr() or not t.numel() for t in tensors):
            return tuple(_operate(name, joined_flaw_names, tensors))
        with torch_private.below_autograd():
            return tuple(torch.ops.fastmesh.operate.default(name, joined_flaw_names, tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """All goes through `save_for_backward`, so that `backward` frees it."""
        name, joined_flaw_names, *tensors = inputs
        ctx.names = name, joined_flaw_names
        is_exact = not joined_flaw_names or output[0].dtype == torch.complex128  # see `_host`
        # A stack needs no `y`. It serves only to ask for both gradients in one call.
        is_useful = tensors[2].dim() == 1 or tensors[3].requires_grad
        ctx.keeps_y = name == "fields" and len(tensors) == 4 and is_exact and is_useful
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors, *(output if ctx.keeps_y else ()))
        ctx.save_for_forward(*tensors, *output)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        name, joined_flaw_names = ctx.names
        handle, state, *arguments = ctx.saved_tensors
        if ctx.needs_input_grad[3]:
            raise NotImplementedError(_FIXED)
        apply = functools.partial(_apply, joined_flaw_names, (handle, state))
        given = [*map(_adjoint, grads)]
        y = arguments.pop() if ctx.keeps_y else None
        wanted = ctx.needs_input_grad[4:]
        if y is not None and wanted[0] and given[0] is not None:
            found = [*apply("pull", *arguments, y.detach(), *given)]
        else:
            found = _calculus.adjoints(apply, name, arguments, given, wanted)
        summed = (
            adjoint.sum_to_size(argument.shape) if asked and adjoint is not None else None
            for adjoint, argument, asked in zip(found, arguments, wanted, strict=True)
        )
        return None, None, None, None, *map(_conjugate, summed)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        name, joined_flaw_names = ctx.names
        handle, state, *saved = ctx.saved_tensors
        if tangents[3] is not None:
            raise NotImplementedError(_FIXED)
        apply = functools.partial(_apply, joined_flaw_names, (handle, state))
        count = len(tangents) - 4
        found = _calculus.tangent_terms(apply, name, saved[:count], tangents[4:])
        return tuple(_Sum.apply(y, *terms) for y, terms in zip(saved[count:], found, strict=True))

    @staticmethod
    def vmap(info: Any, axes: Any, name: str, joined_flaw_names: str, *tensors: Tensor) -> Any:
        handle, state, p, *rest = tensors
        state_axis, p_axis, *others = axes[3:]
        if state_axis is not None:  # each chip gets its own phases, and so its own results
            if p_axis is None:
                p = p.expand(info.batch_size, *p.shape)
                p_axis = 0
            state = state.movedim(state_axis, 0)[:, *[None] * (p.dim() - state.dim())]
        apply = functools.partial(_apply, joined_flaw_names, (handle, state))
        results, places = _calculus.mapped(apply, name, [p, *rest], [p_axis, *others], torch)
        return tuple(results), tuple(places)


def _with_autograd(name: str, joined_flaw_names: str, arguments: list[Tensor]) -> list[Tensor]:
    """`torch.library.register_autograd` has no forward mode, and would drop tangents silently."""
    return list(_MeshFunction.apply(name, joined_flaw_names, *arguments))


_library = torch.library.Library("fastmesh", "DEF")
_library.define("handle(Tensor number) -> Tensor", tags=[torch.Tag.pt2_compliant_tag])
_library.define(
    "operate(str name, str joined_flaw_names, Tensor[] arguments) -> Tensor[]",
    tags=[torch.Tag.pt2_compliant_tag],
)
_library.impl("handle", _handle, "CPU")
_library.impl("operate", _operate, "CPU")
_library.impl("operate", _with_autograd, "Autograd")
torch.library.register_fake("fastmesh::handle", _fake_handle, lib=_library)
torch.library.register_fake("fastmesh::operate", _fake_results, lib=_library)

# `apply` asks for the signature in every call.
vars(_MeshFunction.forward)["__signature__"] = inspect.signature(_MeshFunction.forward)


def is_own(hardware: Hardware, state: Tensor) -> bool:
    """Whether it describes this hardware, and no transform or derivative concerns it."""
    if _is_transformed() or state.requires_grad:
        return False
    return not is_dual(state) and _state.describes(hardware, view(state))


@torch.compiler.allow_in_graph
def fields(number: Tensor, state: Tensor, joined_flaw_names: str, p: Tensor, x: Tensor) -> Tensor:
    """The compiler's front end cannot follow a `jvp` rule. Its back end traces this whole."""
    watched = _is_watched([state, p, x])
    if not watched and state.numel() and is_own(Hardware.numbered(int(number)), state):
        state = state[:0]  # so that the backward pass need not read it again
    elif state.numel():
        state = state.clone()  # the graph's own, as are `p` and `x`
    handle = (torch.ops.fastmesh.handle.default if watched else _handle)(number)
    return _apply(joined_flaw_names, (handle, state), "fields", p, x)[0]
