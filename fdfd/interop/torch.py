"""The S-matrix in PyTorch."""

from collections.abc import Iterable
from typing import Any

import torch

from ..ports import Port
from ..simulation import Simulation, check_simulation, scatter

__all__ = ["s_matrix"]


def _refuse(*_: Any) -> Any:
    raise NotImplementedError("an fdfd S-matrix has only first derivatives, in reverse mode")


class _Final(torch.autograd.Function):
    """Ties a gradient to what it depends on, so that differentiating it raises.

    Without the tie, PyTorch would take it for a constant and give zero.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Any, *sources: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(gradient)

    backward = jvp = staticmethod(_refuse)


class _Scatter(torch.autograd.Function):
    """Its second result is empty. It stands for `eps` in the graph, and does not hold it."""

    @staticmethod
    def forward(ctx: Any, sim: Simulation, eps: torch.Tensor, ports: Any) -> Any:
        ctx.scattering = scatter(sim, ports, ctx.needs_input_grad[1], eps.numpy(force=True))
        ctx.real_input = not eps.is_complex()
        ctx.save_for_backward(anchor := torch.empty(0))
        dtype = torch.promote_types(eps.dtype, torch.complex64)
        return torch.tensor(ctx.scattering.s, dtype=dtype), anchor

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor, _: Any) -> tuple[Any, ...]:
        slope = ctx.scattering.pullback(grad.numpy(force=True).conj())
        by_eps = slope.real.copy() if ctx.real_input else slope.conj()
        return None, _Final.apply(by_eps, *ctx.saved_tensors, grad), None

    jvp = staticmethod(_refuse)


def s_matrix(sim: Simulation, eps: torch.Tensor, ports: Iterable[Port]) -> torch.Tensor:
    """Update `sim` to `eps`, and give its S-matrix. The backward pass needs no solve."""
    check_simulation(sim)
    if not isinstance(eps, torch.Tensor):
        raise TypeError(f"eps must be a torch.Tensor, got {type(eps).__name__}")
    if eps.device.type != "cpu":
        raise ValueError(f"eps is on {eps.device}, but fdfd runs on the CPU; use .cpu()")
    return _Scatter.apply(sim, eps, ports)[0]
