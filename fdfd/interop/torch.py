"""The S-matrix in PyTorch, as an operator. Its complex gradient is the conjugate of our adjoint."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..ports import Port
from ..simulation import Simulation
from ._host import REFUSAL, Operation, mapped, setting_of

__all__ = ["s_matrix"]


@torch.library.custom_op("fdfd::operate", mutates_args=(), device_types="cpu")
def _operate(name: str, number: int, setting: list[float], arguments: list[Tensor]) -> list[Tensor]:
    arrays = [tensor.numpy(force=True) for tensor in arguments]
    return [*map(torch.from_numpy, Operation(name, number, tuple(setting))(arrays))]


@_operate.register_fake
def _(name: str, number: int, setting: list[float], arguments: list[Tensor]) -> list[Tensor]:
    shapes = Operation(name, 0, tuple(setting)).result_shapes([a.shape for a in arguments], torch)
    dtype = torch.promote_types(arguments[0].dtype, torch.complex64)
    return [arguments[0].new_empty(shape, dtype=dtype) for shape in shapes]


def _remember(ctx: Any, call: Sequence[Any], arguments: Sequence[Tensor], results: Any) -> Tensor:
    """The state goes through `save_for_backward`, so that `backward` frees it."""
    ctx.call, ctx.shape, ctx.is_real = call, arguments[-1].shape, not arguments[-1].is_complex()
    ctx.set_materialize_grads(False)
    state: Tensor = results[1] if call[0] == "solve" else arguments[0]
    ctx.save_for_backward(state)
    return state


def _gradients(ctx: Any, grads: Sequence[Any]) -> list[Any]:
    """A gradient of the state is only a mark. It reaches `solve` if `eps` is asked for again."""
    (name, *rest), (state,), found = ctx.call, ctx.saved_tensors, None
    if name == "solve" and grads[1] is not None:
        raise NotImplementedError(REFUSAL)
    if grads[0] is not None:
        other = "push" if name == "pull" else "pull"
        found = _Operate.apply(other, *rest, state, grads[0].conj())[0].sum_to_size(ctx.shape)
        found = found.real if ctx.is_real else found.conj().resolve_conj()
    return [found] if name == "solve" else [state.new_zeros(()).expand_as(state), found]


def _setup(ctx: Any, inputs: Any, output: Any) -> None:
    _remember(ctx, inputs[:3], inputs[3], output)


def _backward(ctx: Any, grads: list[Any]) -> tuple[Any, ...]:
    return None, None, None, _gradients(ctx, grads)


_operate.register_autograd(_backward, setup_context=_setup)


class _Operate(torch.autograd.Function):
    """The operator, with the rules that one cannot have: for `torch.func` and forward mode."""

    @staticmethod
    def forward(name: str, number: int, setting: Any, *arguments: Tensor) -> tuple[Tensor, ...]:
        return tuple(_operate(name, number, list(setting), list(arguments)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_forward(_remember(ctx, inputs[:3], inputs[3:], output))

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        return None, None, None, *_gradients(ctx, grads)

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
