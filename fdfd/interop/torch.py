"""The S-matrix in PyTorch, as an operator. Its complex gradient is the conjugate of our adjoint."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..ports import Port
from ..simulation import Simulation
from ._host import REFUSAL, Operation, mapped, setting_of

__all__ = ["s_matrix"]


def _operate(name: str, number: int, setting: list[float], arguments: list[Tensor]) -> list[Tensor]:
    arrays = [tensor.numpy(force=True) for tensor in arguments]
    return [*map(torch.from_numpy, Operation(name, number, tuple(setting))(arrays))]


def _fake_results(
    name: str, number: int, setting: list[float], arguments: list[Tensor]
) -> list[Tensor]:
    shapes = Operation(name, 0, tuple(setting)).result_shapes([a.shape for a in arguments], torch)
    dtype = torch.promote_types(arguments[0].dtype, torch.complex64)
    return [arguments[0].new_empty(shape, dtype=dtype) for shape in shapes]


class _Operate(torch.autograd.Function):
    """A tangent or gradient of the state is only a mark that `eps` is differentiated again."""

    @staticmethod
    def forward(name: str, number: int, setting: Any, *arguments: Tensor) -> tuple[Tensor, ...]:
        with torch._C._AutoDispatchBelowAutograd():
            return tuple(torch.ops.fdfd.operate.default(name, number, setting, arguments))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """The state goes through `save_for_backward`, so that `backward` frees it."""
        ctx.call, ctx.shape, ctx.is_real = inputs[:3], inputs[-1].shape, not inputs[-1].is_complex()
        state = output[1] if inputs[0] == "solve" else inputs[3]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(state)
        ctx.save_for_forward(state)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        (name, *rest), (state,), found = ctx.call, ctx.saved_tensors, None
        if name == "solve" and grads[1] is not None:
            raise NotImplementedError(REFUSAL)
        if grads[0] is not None:
            other = "push" if name == "pull" else "pull"
            found = _Operate.apply(other, *rest, state, grads[0].conj())[0].sum_to_size(ctx.shape)
            found = found.real if ctx.is_real else found.conj().resolve_conj()
        marks = [] if name == "solve" else [state.new_zeros(()).expand_as(state)]
        return None, None, None, *marks, found

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        (name, *rest), (state,) = ctx.call, ctx.saved_tensors
        if name == "solve":
            return *_Operate.apply("push", *rest, state, tangents[-1]), torch.zeros_like(state)
        if tangents[-2] is not None:
            raise NotImplementedError(REFUSAL)
        return tuple(_Operate.apply(name, *rest, state, tangents[-1]))

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> Any:
        results = _Operate.apply(*inputs[:3], *mapped(inputs[3:], axes[3:], torch))
        return results, (0,) * len(results)


def _with_autograd(name: str, number: int, setting: Any, arguments: list[Tensor]) -> list[Tensor]:
    """`torch.library.register_autograd` has no forward mode, and would drop tangents silently."""
    return list(_Operate.apply(name, number, setting, *arguments))


_library = torch.library.Library("fdfd", "DEF")
_library.define(
    "operate(str name, SymInt number, float[] setting, Tensor[] arguments) -> Tensor[]",
    tags=[torch.Tag.pt2_compliant_tag],
)
_library.impl("operate", _operate, "CPU")
_library.impl("operate", _with_autograd, "Autograd")
torch.library.register_fake("fdfd::operate", _fake_results, lib=_library)


@torch.compiler.allow_in_graph
def _solve(number: int, setting: tuple[float, ...], eps: Tensor) -> Any:
    """The compiler's front end cannot follow a `jvp` rule. Its back end traces this whole."""
    return _Operate.apply("solve", number, setting, eps)[0]


def s_matrix(sim: Simulation, eps: Tensor, ports: Iterable[Port]) -> Tensor:
    """Update `sim` to `eps`, and give its S-matrix. A first derivative needs no further solve."""
    if not isinstance(eps, Tensor):
        raise TypeError(f"eps must be a torch.Tensor, got {type(eps).__name__}")
    if eps.device.type != "cpu":
        raise ValueError(f"eps is on {eps.device}, but fdfd runs on the CPU; use .cpu()")
    number, setting = setting_of(sim, eps.shape, ports)
    return _solve(number, setting, eps.to(torch.promote_types(eps.dtype, torch.float32)))
