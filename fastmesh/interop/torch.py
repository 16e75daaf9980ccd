"""Meshes in PyTorch, and PyTorch models on photonic tiles, on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from _fastmesh import Array, checks, tensors, torch_private
from ..mesh import Mesh, assemble, hardware_of, is_single
from . import _state, _torch_eager
from ._host import FLAW_NAMES, check_shapes
from ._tiles.converting import convert, to_plain
from ._tiles.inspecting import get_tile, summary
from ._torch_operator import fields, is_own, is_plain

__all__ = ["MeshModule", "convert", "get_tile", "propagate", "summary", "to_plain"]


def _check(name: str, tensor: Any) -> None:
    tensors.check(name, tensor, "fastmesh")


def _view(name: str, tensor: Any) -> Array:
    _check(name, tensor)
    return tensors.view(tensor)


def propagate(
    mesh: Mesh,
    phases: torch.Tensor,
    x: torch.Tensor,
    *,
    splitter_error: torch.Tensor | None = None,
    loss_db: torch.Tensor | None = None,
) -> torch.Tensor:
    """`mesh.with_phases(phases)(x)`, with derivatives of any order by every tensor.

    Splitter errors and loss, if given, replace the mesh's own.

    Those two broadcast, and may hold a loss below 0, as in a fit. With them a single mesh runs in
    double precision. A stack of meshes under `vmap` runs in the mesh's own.

    - `backward` frees all that the operator keeps.
    - A graph from `torch.export` runs only in its own process, while the mesh exists, and not under
      `torch.func`.
    - A gradient is that of the forward pass, however its tensors are changed before `backward`.
    - `vectorize=True` and `is_grads_batched=True` in `torch.autograd` raise; use `torch.func`.
    - Sparse, nested and quantized tensors raise.
    """
    checks.instance("mesh", mesh, Mesh, "clements(n)")
    given = zip(FLAW_NAMES, (splitter_error, loss_db), strict=True)
    flaws = {name: values for name, values in given if values is not None}
    return _propagate(mesh, None, phases, x, flaws)


def _number_of(mesh: Mesh) -> torch.Tensor:
    return torch.full((1,), hardware_of(mesh).number, dtype=torch.int64, device="cpu")


def _propagate(
    mesh: Mesh,
    chip: tuple[Any, Any] | None,
    phases: torch.Tensor,
    x: torch.Tensor,
    flaws: dict[str, Any],
) -> torch.Tensor:
    """`chip` is a module's number and state."""
    hardware = hardware_of(mesh)
    eager = not flaws and _torch_eager.serves(mesh, phases, x)
    if eager and (chip is None or (is_plain(chip[1]) and is_own(hardware, chip[1]))):
        return _torch_eager.fields(mesh, phases, x)
    for name, values in {"phases": phases, "x": x, **flaws}.items():
        _check(name, values)
        if name != "x" and values.is_complex():
            raise TypeError(f"{name} must be real, got complex values ({values.dtype})")
    check_shapes(hardware, phases, x, flaws)
    chip = chip or (_number_of(mesh), torch.empty(0, device="cpu"))
    parts = [a.expand(hardware.shapes[name]).flatten() for name, a in flaws.items()]
    p = torch.cat([phases, *parts]) if parts else phases
    # The graph gets its own p, x and y, so that the caller may change theirs in place. PyTorch's
    # check for such changes misses those made through `.data`, NumPy or a fused optimizer.
    recorded = torch.is_grad_enabled() and (p.requires_grad or x.requires_grad)
    recorded = recorded or torch.jit.is_tracing()  # a trace may be run with a graph later
    real = torch.float32 if p.dtype == torch.float32 else torch.float64
    p = p.to(real, copy=recorded and not parts)
    rows = x.to(torch.complex64 if is_single(mesh) else torch.complex128, copy=recorded)
    flat = x.dim() == 2
    y = fields(*chip, " ".join(flaws), p, rows if flat else rows.reshape(-1, x.shape[-1]))
    y = y.clone() if recorded else y
    return y if flat else y.reshape_as(x)


class MeshModule(torch.nn.Module):
    """A mesh whose `phases` are a parameter. One buffer holds its errors, loss and offsets.

    `phases` is float32 for a complex64 mesh. `to(torch.complex64)` sets the mesh's dtype, and
    leaves the phases real. Through the buffer, `state_dict`, `functional_call` and
    `stack_module_state` carry each chip's own flaws. It has no derivative.
    `DistributedDataParallel` copies it to all ranks, unless `broadcast_buffers=False`.
    """

    _extra_state: torch.Tensor
    """The buffer. It has the name under which `state_dict` gives it, for `functional_call`."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__()
        checks.instance("mesh", mesh, Mesh, "clements(n)")
        self._take(mesh)
        self.phases = torch.nn.Parameter(
            torch.tensor(mesh.phases.astype(np.finfo(mesh.dtype).dtype))
        )
        self._add_buffer()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        _check("the module", self._extra_state)
        return _propagate(self._mesh, (self._number, self._extra_state), self.phases, x, {})

    def _take(self, mesh: Mesh) -> None:
        """The number is kept as a tensor: a module is compiled anew for each of its integers."""
        self._mesh, self._number = mesh, _number_of(mesh)

    def _add_buffer(self) -> None:
        state = torch.tensor(_state.packed(hardware_of(self._mesh)), device="cpu")
        self.register_buffer("_extra_state", state, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take(self._mesh)
        if not hasattr(self, "_extra_state"):  # pickled by version 0.3.0 or earlier
            self._add_buffer()

    def _conversion(
        self, convert: Callable[[torch.Tensor], torch.Tensor]
    ) -> Callable[[torch.Tensor], torch.Tensor]:
        """What `to`, `float` and their like do here. A complex type becomes the mesh's."""
        state = self._extra_state
        mesh = self._mesh

        def keeping_real(tensor: torch.Tensor) -> torch.Tensor:
            new = convert(tensor)
            if tensor is state and new.dtype != state.dtype:
                return state.to(new.device)
            if not new.is_complex():
                return new
            dtype = np.complex128 if new.dtype == torch.complex128 else np.complex64
            self._take(assemble(hardware_of(mesh), mesh.phases, np.dtype(dtype)))
            return new.real.contiguous()

        return keeping_real

    def _with_state(self, state: torch.Tensor) -> Mesh:
        mesh = self._mesh
        values = _view("the state", state)
        if values.ndim != 1:
            raise ValueError(f"the state must be that of one mesh, got shape {values.shape}")
        return assemble(_state.hardware_in(hardware_of(mesh), values), mesh.phases, mesh.dtype)

    def to_mesh(self) -> Mesh:
        """The mesh with the present phases and hardware."""
        return self._with_state(self._extra_state).with_phases(_view("phases", self.phases))

    def extra_repr(self) -> str:
        return repr(self._mesh)

    def get_extra_state(self) -> torch.Tensor:
        return self._extra_state.detach()

    def set_extra_state(self, state: torch.Tensor) -> None:
        """Takes the state of any release."""
        self._take(self._with_state(state))
        if self._extra_state.is_meta:
            self._add_buffer()
        else:
            values = _state.packed(hardware_of(self._mesh))
            self._extra_state.detach().copy_(torch.from_numpy(values))


torch_private.intercept_conversions(MeshModule, MeshModule._conversion)
