"""Meshes in PyTorch, on the CPU. PyTorch's complex gradient is the conjugate of our adjoint."""

import zlib
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from .. import _checks
from .._checks import Array
from ..mesh import Mesh, borrowing

__all__ = ["MeshModule", "propagate"]

_VERSION = 2  # of the state


def _view(name: str, tensor: Any) -> Array:
    if not isinstance(tensor, torch.Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(tensor).__name__}")
    if tensor.device.type != "cpu":
        raise ValueError(f"{name} is on {tensor.device}, but fastmesh runs on the CPU; use .cpu()")
    return np.asarray(tensor.detach().resolve_conj().resolve_neg().numpy())


def _refuse(*_: Any) -> Any:
    raise NotImplementedError("a fastmesh mesh has only first derivatives, in reverse mode")


class _Final(torch.autograd.Function):
    """Ties a gradient to what it depends on, so that differentiating it raises.

    Without the tie, PyTorch would take it for a constant and give zero.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Any, *sources: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(gradient)

    backward = jvp = staticmethod(_refuse)


class _Propagate(torch.autograd.Function):
    """Its second result is empty. It stands for the inputs in the graph, and holds none of them."""

    @staticmethod
    def forward(ctx: Any, mesh: Mesh, phases: torch.Tensor, x: torch.Tensor) -> Any:
        ctx.mesh, anchor = borrowing(mesh, _view("phases", phases)), torch.empty(0)
        ctx.real_input = not x.is_complex()
        ctx.save_for_backward(phases, anchor)
        if not ctx.needs_input_grad[1]:
            return torch.from_numpy(ctx.mesh(_view("x", x))), anchor
        y, ctx.pullback = ctx.mesh.vjp(_view("x", x))
        return torch.from_numpy(y), anchor

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor, _: Any) -> tuple[Any, ...]:
        anchor = ctx.saved_tensors[1]  # raises if the borrowed phases were changed in place
        delta, by_phases = np.conjugate(_view("the gradient", grad)), None
        if ctx.needs_input_grad[1]:
            gradient, gamma = ctx.pullback(delta)
            by_phases = _Final.apply(gradient, anchor, grad)
        else:
            gamma = ctx.mesh.backward(delta)
        if not ctx.needs_input_grad[2]:
            return None, by_phases, None
        by_x = gamma.real.copy() if ctx.real_input else np.conjugate(gamma, out=gamma)
        return None, by_phases, _Final.apply(by_x, anchor, grad)

    jvp = staticmethod(_refuse)


def propagate(mesh: Mesh, phases: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    """`mesh.with_phases(phases)(x)`, differentiable once in `phases` and `x`."""
    _checks.instance("mesh", mesh, Mesh, "clements(n)")
    values, fields = _view("phases", phases), _view("x", x)
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in (phases, x)):
        _refuse()
    recorded = torch.is_grad_enabled() and (phases.requires_grad or x.requires_grad)
    if recorded or torch.jit.is_tracing():
        return _Propagate.apply(mesh, phases, x)[0]
    return torch.from_numpy(borrowing(mesh, values)(fields))


class MeshModule(torch.nn.Module):
    """A mesh whose `phases` are a parameter. Its state also holds the splitter errors and loss."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__()
        _checks.instance("mesh", mesh, Mesh, "clements(n)")
        self._mesh = mesh
        self.phases = torch.nn.Parameter(
            torch.tensor(mesh.phases.astype(np.finfo(mesh.dtype).dtype))
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return propagate(self._mesh, self.phases, x)

    def to_mesh(self) -> Mesh:
        """The mesh with the present phases."""
        return self._mesh.with_phases(_view("phases", self.phases))

    def extra_repr(self) -> str:
        return repr(self._mesh)

    def get_extra_state(self) -> torch.Tensor:
        """One tensor, as tools that handle a state expect: a header, then any hardware errors."""
        mesh = self._mesh
        flaws = [mesh.splitter_error, mesh.loss_db] * bool(
            mesh.splitter_error.any() or mesh.loss_db.any()
        )
        return torch.from_numpy(np.concatenate([_header(mesh), *flaws], axis=None))

    def set_extra_state(self, state: torch.Tensor) -> None:
        mesh, values = self._mesh, _view("the state", state)
        if values[0] < -_VERSION:
            raise ValueError(f"the state has version {-values[0]:g}; upgrade fastmesh")
        size = 2 if values[0] > 0 else 4
        header, errors, loss = np.split(values, [size, size + mesh.splitter_error.size])
        if not np.array_equal(header.round(), _header(mesh)):
            n, depth = header[-2:]
            other = " and another layout or cell" * ((n, depth) == (mesh.n, mesh.depth))
            raise ValueError(
                f"the state is of a mesh with n={n:g}, depth={depth:g}{other}, not of {mesh}"
            )
        shapes = mesh.splitter_error.shape, mesh.loss_db.shape
        self._mesh = mesh.with_hardware(
            *map(np.reshape, (errors, loss), shapes if loss.size else ())
        )


def _header(mesh: Mesh) -> Array:
    """`n` and `depth`. Version 2, for other architectures, first has −2 and their checksum."""
    if mesh.cell == "mzi" and mesh.layout in ("clements", "reck"):
        return np.array([mesh.n, mesh.depth], float)
    checksum = zlib.crc32(mesh.cell.encode())
    for pairs in mesh.columns:
        checksum = zlib.crc32(pairs.astype("<i4").tobytes() + b"|", checksum)
    return np.array([-_VERSION, checksum % 2**23, mesh.n, mesh.depth], float)  # exact in float32
