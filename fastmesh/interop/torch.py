"""Meshes in PyTorch, on the CPU."""

import zlib
from typing import Any

import numpy as np
import torch

from .. import _checks
from .._checks import Array
from ..mesh import Mesh, hardware_of, is_single
from ._host import FLAWS, check_shapes
from ._torch_operator import fields

__all__ = ["MeshModule", "propagate"]

_VERSION = 3  # of the state


def _check(name: str, tensor: Any) -> None:
    if not isinstance(tensor, torch.Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(tensor).__name__}")
    if tensor.device.type != "cpu":
        raise ValueError(f"{name} is on {tensor.device}, but fastmesh runs on the CPU; use .cpu()")


def _view(name: str, tensor: Any) -> Array:
    _check(name, tensor)
    return np.asarray(tensor.numpy(force=True))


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
    """
    _checks.instance("mesh", mesh, Mesh, "clements(n)")
    given = zip(FLAWS, (splitter_error, loss_db), strict=True)
    flaws = {name: values for name, values in given if values is not None}
    return _propagate(mesh, _number_of(mesh), phases, x, flaws)


def _number_of(mesh: Mesh) -> torch.Tensor:
    return torch.full((1,), hardware_of(mesh).number, dtype=torch.int64, device="cpu")


def _propagate(
    mesh: Mesh, number: torch.Tensor, phases: torch.Tensor, x: torch.Tensor, flaws: dict[str, Any]
) -> torch.Tensor:
    hardware = hardware_of(mesh)
    for name, values in {"phases": phases, "x": x, **flaws}.items():
        _check(name, values)
        if name != "x" and values.is_complex():
            raise TypeError(f"{name} must be real, got complex values ({values.dtype})")
    check_shapes(hardware, phases, x, flaws)
    parts = [a.expand(hardware.shapes[name]).flatten() for name, a in flaws.items()]
    p = torch.cat([phases, *parts]) if parts else phases
    p = p if p.dtype == torch.float32 else p.double()
    # The graph gets its own x and y, so that the caller may change theirs in place.
    recorded = torch.is_grad_enabled() and (p.requires_grad or x.requires_grad)
    rows = x.to(torch.complex64 if is_single(mesh) else torch.complex128, copy=recorded)
    flat = x.dim() == 2
    y = fields(number, " ".join(flaws), p, rows if flat else rows.reshape(-1, x.shape[-1]))
    y = y.clone() if recorded else y
    return y if flat else y.reshape_as(x)


class MeshModule(torch.nn.Module):
    """A mesh whose `phases` are a parameter. Its state also holds the hardware's flaws."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__()
        _checks.instance("mesh", mesh, Mesh, "clements(n)")
        self._take(mesh)
        self.phases = torch.nn.Parameter(
            torch.tensor(mesh.phases.astype(np.finfo(mesh.dtype).dtype))
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return _propagate(self._mesh, self._number, self.phases, x, {})

    def _take(self, mesh: Mesh) -> None:
        """The number is kept as a tensor: a module is compiled anew for each of its integers."""
        self._mesh, self._number = mesh, _number_of(mesh)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take(self._mesh)

    def to_mesh(self) -> Mesh:
        """The mesh with the present phases."""
        return self._mesh.with_phases(_view("phases", self.phases))

    def extra_repr(self) -> str:
        return repr(self._mesh)

    def get_extra_state(self) -> torch.Tensor:
        """One tensor, as tools that handle a state expect: a header, then any hardware errors."""
        mesh = self._mesh
        flaws = [mesh.splitter_error, mesh.loss_db, mesh.phase_offset]
        version = 3 if mesh.phase_offset.any() else 2
        flaws = flaws[:version] * any(flaw.any() for flaw in flaws)
        return torch.from_numpy(np.concatenate([_header(mesh, version), *flaws], axis=None))

    def set_extra_state(self, state: torch.Tensor) -> None:
        mesh, values = self._mesh, _view("the state", state)
        if values[0] < -_VERSION:
            raise ValueError(f"the state has version {-values[0]:g}; upgrade fastmesh")
        shapes = mesh.splitter_error.shape, mesh.loss_db.shape, mesh.phases.shape
        ends = np.cumsum([2 if values[0] > 0 else 4, mesh.splitter_error.size, mesh.loss_db.size])
        header, *flaws = np.split(values, ends)
        version = 3 if values[0] == -3 else 2
        if not np.array_equal(header.round(), _header(mesh, version)):
            n, depth = header[-2:]
            other = " and another layout or cell" * ((n, depth) == (mesh.n, mesh.depth))
            raise ValueError(
                f"the state is of a mesh with n={n:g}, depth={depth:g}{other}, not of {mesh}"
            )
        count = version * (len(values) > len(header))
        self._take(mesh.with_hardware(*map(np.reshape, flaws[:count], shapes)))


def _header(mesh: Mesh, version: int) -> Array:
    """`n` and `depth`, after minus the version and a checksum of the architecture.

    Version 1 has neither, and serves where it can. Version 2 has no offsets.
    """
    if version < 3 and mesh.cell == "mzi" and mesh.layout in ("clements", "reck"):
        return np.array([mesh.n, mesh.depth], float)
    checksum = zlib.crc32(mesh.cell.encode())
    for pairs in mesh.columns:
        checksum = zlib.crc32(pairs.astype("<i4").tobytes() + b"|", checksum)
    return np.array([-version, checksum % 2**23, mesh.n, mesh.depth], float)  # exact in float32
