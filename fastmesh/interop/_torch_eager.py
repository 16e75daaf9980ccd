"""The commonest call in PyTorch, a first derivative outside all transforms, as `Mesh.vjp` alone.

The operator's generality costs several times a small mesh. And after each of PyTorch's own copies
of a large batch, its threads spin on the cores that ours need, so NumPy makes the copies here.
Whatever more the way back turns out to need, it asks of the operator.
"""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.entries.from_python import is_within
from ..mesh import Mesh, assemble, engine_of, hardware_of
from ..simd.trig import PHASE_LIMIT
from ._torch_operator import Holder, is_dual, is_plain, pulled

_TYPES = {torch.complex128: np.complex128, torch.complex64: np.complex64}


def serves(mesh: Mesh, p: Any, x: Any) -> bool:
    """What it does not serve, or is wrong, goes the general way."""
    if torch.compiler.is_compiling() or not is_plain(p, x) or is_dual(p) or is_dual(x):
        return False
    shapes = hardware_of(mesh).shapes
    if p.shape != shapes["phases"] or x.shape[1:] != shapes["x"] or x.is_conj():
        return False
    return p.dtype in (torch.float64, torch.float32) and _TYPES.get(x.dtype) is mesh.dtype.type


def _set(mesh: Mesh, p: Tensor) -> Mesh:
    """Without a copy: the way back checks that `p` is unchanged."""
    phases = np.asarray(p.detach().numpy(), float, "C")
    phases = phases if phases.flags.aligned else phases.copy()
    return assemble(hardware_of(mesh), phases, mesh.dtype, is_within(phases, PHASE_LIMIT))


class _Pass(torch.autograd.Function):
    """Gives `y`, and the graph's own copy of `x`, so that the caller may change theirs in place.

    That copy holds the pullback, which is thus freed with the saved tensors.
    """

    @staticmethod
    def forward(ctx: Any, mesh: Mesh, p: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = np.array(x.numpy(), order="C")
        holder = rows.view(Holder)
        y, holder.holds = engine_of(_set(mesh, p)).vjp(rows)
        ctx.mesh, ctx.holder, copy = mesh, weakref.ref(holder), torch.from_numpy(holder)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(p, copy)
        return torch.from_numpy(y), copy

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, by_copy: Tensor | None) -> tuple[Any, ...]:
        (p, x), holder = ctx.saved_tensors, ctx.holder()
        if grad is None:
            return None, None, by_copy
        if holder is None or torch.is_grad_enabled() or not is_plain(grad) or is_dual(grad):
            y = _set(ctx.mesh, p)(x.numpy(force=True))
            number = torch.tensor([hardware_of(ctx.mesh).number], device="cpu")
            by_p, by_x = pulled(number, p, x, torch.from_numpy(y), grad)
        else:
            delta = np.conjugate(grad.numpy(force=True), order="C")
            gradient, gamma = holder.holds(delta)
            by_p, by_x = torch.from_numpy(gradient), None
            if ctx.needs_input_grad[2]:
                by_x = torch.from_numpy(np.conjugate(gamma, out=gamma))
        return None, by_p, by_x if by_copy is None else by_x + by_copy


def fields(mesh: Mesh, p: Tensor, x: Tensor) -> Tensor:
    if torch.is_grad_enabled() and (p.requires_grad or x.requires_grad):
        return _Pass.apply(mesh, p, x)[0]
    return torch.from_numpy(_set(mesh, p)(x.numpy()))
