"""The S-matrix in PyTorch."""

from collections.abc import Iterable
from typing import Any

import torch

from ..ports import Port
from ..simulation import Simulation, check_simulation

__all__ = ["s_matrix"]


class _Scatter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sim: Simulation, eps: torch.Tensor, ports: Any) -> torch.Tensor:
        ctx.scattering = sim._scatter(ports, ctx.needs_input_grad[1], eps.numpy(force=True))
        ctx.real_input = not eps.is_complex()
        return torch.tensor(ctx.scattering.s, dtype=torch.promote_types(eps.dtype, torch.complex64))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[Any, ...]:
        slope = ctx.scattering.pullback(grad.numpy(force=True).conj())
        return None, torch.tensor(slope.real if ctx.real_input else slope.conj()), None


def s_matrix(sim: Simulation, eps: torch.Tensor, ports: Iterable[Port]) -> torch.Tensor:
    """Update `sim` to `eps`, and give its S-matrix. The backward pass needs no solve."""
    check_simulation(sim)
    if not isinstance(eps, torch.Tensor):
        raise TypeError(f"eps must be a torch.Tensor, got {type(eps).__name__}")
    if eps.device.type != "cpu":
        raise ValueError(f"eps is on {eps.device}, but fdfd runs on the CPU; use .cpu()")
    return _Scatter.apply(sim, eps, ports)
