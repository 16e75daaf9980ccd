"""The commonest call in PyTorch, a first derivative outside all transforms, as `Mesh.vjp` alone.

The operator's generality costs several times a small mesh. And after each of PyTorch's own copies
of a large batch, its threads spin on the cores that ours need, so NumPy makes the copies here.
Whatever more the backward pass turns out to need, it asks of the operator. A caller must not be
able to tell the two paths apart, so `tests/interop/test_torch_paths.py` runs one table through
both.
"""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from _fastmesh.tensors import view
from ..kernels.entries.from_python import is_within
from ..mesh import Mesh, assemble, copied_phases, engine_of, hardware_of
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


class _EagerFunction(torch.autograd.Function):
    """Gives `y`, and the graph's own copies of `p` and `x`, so that the caller may change theirs.

    The copies are outputs because a second derivative must reach `p` and `x` through them. That of
    `x` holds the pullback, which is thus freed with the saved tensors.
    """

    @staticmethod
    def forward(ctx: Any, mesh: Mesh, p: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hardware = hardware_of(mesh)
        phases, in_range = copied_phases(view(p))
        engine = engine_of(assemble(hardware, phases.view(), mesh.dtype, in_range))
        rows = np.array(view(x), order="C")
        holder = rows.view(Holder)
        y, holder.holds = engine.vjp(rows)
        copies = torch.from_numpy(phases), torch.from_numpy(holder)
        ctx.hardware, ctx.number, ctx.holder = hardware, hardware.number, weakref.ref(holder)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*copies)
        return torch.from_numpy(y), *copies

    @staticmethod
    def backward(ctx: Any, grad: Any, by_own_p: Any, by_own_x: Any) -> tuple[Any, ...]:
        """The last two are the gradients by the copies, which only a higher derivative has."""
        if grad is None:
            return None, by_own_p, by_own_x
        p, x = ctx.saved_tensors
        if _suits_pullback(grad) and (holder := ctx.holder()) is not None:
            gradient, gamma = holder.holds(np.conjugate(view(grad), order="C"))
            by_p = torch.from_numpy(gradient)
            by_x = None
            if ctx.needs_input_grad[2]:
                by_x = torch.from_numpy(np.conjugate(gamma, out=gamma))
        else:
            by_p, by_x = pulled(ctx.number, p, x, grad)
        return None, _sum(by_p, by_own_p), _sum(by_x, by_own_x)


def _suits_pullback(grad: Tensor) -> bool:
    """Whether nothing traces or differentiates the backward pass."""
    if torch.compiler.is_compiling() or torch.is_grad_enabled():
        return False
    return is_plain(grad) and not is_dual(grad)


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """None stands for zeros."""
    if first is None or second is None:
        return second if first is None else first
    return first + second


def fields(mesh: Mesh, p: Tensor, x: Tensor) -> Tensor:
    if torch.is_grad_enabled() and (p.requires_grad or x.requires_grad):
        return _EagerFunction.apply(mesh, p, x)[0]
    # No backward pass will read the phases, so they need no copy.
    phases = np.require(view(p), float, ["C", "A"])
    tuned = assemble(hardware_of(mesh), phases, mesh.dtype, is_within(phases, PHASE_LIMIT))
    return torch.from_numpy(tuned(view(x)))
