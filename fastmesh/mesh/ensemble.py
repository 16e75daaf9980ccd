"""Many copies of one mesh, which differ in their phases or their hardware."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from _fastmesh.checks import frozen
from _fastmesh.threads import cached_property
from ..engine.planning import stack_pays
from ..engine.stacks import StackPropagator
from ..simd.trig import PHASE_LIMIT
from .core import Mesh, assemble, copied_phases, hardware_of
from .hardware import Hardware, check_loss
from .no_matmul import NoMatmul


def _stacked(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """An own copy, broadcast to (K, *shape). What is given starts with the axis of chips."""
    given = checks.real(name, value)
    checks.memory(8 * given.size, name, "use fewer chips at a time")
    flat, in_range = copied_phases(given.reshape(-1))
    owned = frozen(flat).reshape(given.shape)
    if not in_range:
        checks.finite(name, owned)
    padded: Array = owned
    if owned.ndim == 1 and name != "phases":  # one number for all of a chip
        padded = owned.reshape(-1, *(1 for _ in shape))
    sides = zip(padded.shape[1:], shape, strict=False)
    fits = padded.ndim == len(shape) + 1 and all(
        side == full or (side == 1 and name != "phases") for side, full in sides
    )
    if not fits or not len(owned):
        raise ValueError(
            f"{name} must have a leading axis of chips, as in the shape (K, "
            f"{', '.join(map(str, shape))}), got {given.shape}"
        )
    return np.broadcast_to(padded, (len(owned), *shape))


def stack_of(
    hardware: Hardware, count: int, dtype: np.dtype[Any], given: Mapping[str, Array]
) -> StackPropagator:
    """The stack kernels for `count` meshes.

    `given` has their `"phases"`, and whichever of `"splitter_error"`, `"loss_db"` and
    `"phase_offset"` replace the hardware's own. Each has a leading axis of length `count` or 1. The
    loss must be finite.
    """
    design = hardware.architecture
    errors = hardware.splitter_error[None] if hardware.splitters.size else None
    loss_db = hardware.loss_db[None] if hardware.transmission.size else None
    offsets = hardware.offsets[None] if hardware.offsets.size else None
    loss_db = given.get("loss_db", loss_db)
    parameters = (
        given["phases"],
        given.get("splitter_error", errors),
        loss_db,
        given.get("phase_offset", offsets),
    )
    tables = design.code, design.blocks(lossy=loss_db is not None), design.loss_columns
    return StackPropagator(design.sizes, tables, count, dtype, parameters)


class Ensemble(NoMatmul):
    """K chips of one design. What is given has a leading axis K; the rest comes from `mesh`.

    Like a mesh it never changes. `chips[k]` is one of its meshes.

    Errors, loss or offsets of shape (K,) are one number for each chip. It has a length, and can be
    iterated, saved and pickled, but is no network layer. It computes in the precision of its mesh.
    Meshes of over 256 ports or 32,768 MZIs run one after another.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        phases: ArrayLike | None = None,
        splitter_error: ArrayLike | None = None,
        loss_db: ArrayLike | None = None,
        phase_offset: ArrayLike | None = None,
    ) -> None:
        checks.instance("mesh", mesh, Mesh, "clements(n)")
        given = {"phases": phases, "splitter_error": splitter_error, "loss_db": loss_db}
        given["phase_offset"] = phase_offset
        own = {k: _stacked(k, v, getattr(mesh, k).shape) for k, v in given.items() if v is not None}
        counts = {name: len(stack) for name, stack in own.items()}
        if len(set(counts.values())) != 1:
            raise ValueError(
                "give phases, splitter_error, loss_db or phase_offset, all for the same number of "
                f"chips; got {counts or 'none of them'}"
            )
        self._mesh = mesh
        self._count = max(counts.values())
        self._own = own
        if "loss_db" in own:
            check_loss(own["loss_db"])

    @cached_property
    def _engine(self) -> StackPropagator | None:
        """None if the chips run one after another."""
        hardware = hardware_of(self._mesh)
        dtype = self._mesh.dtype
        if not stack_pays(hardware.architecture.sizes, self._count, dtype.itemsize):
            return None
        return stack_of(hardware, self._count, dtype, {"phases": self._stack("phases")} | self._own)

    def _stack(self, name: str) -> Array:
        """With one entry per chip, or with one that they share."""
        return self._own[name] if name in self._own else getattr(self._mesh, name)[None]

    def _for_all(self, name: str) -> Array:
        return np.broadcast_to(self._stack(name), (self._count, *self._stack(name).shape[1:]))

    @property
    def mesh(self) -> Mesh:
        """The design, which gives the layout, the cell, the dtype and all that was not given."""
        return self._mesh

    @property
    def phases(self) -> Array:
        return self._for_all("phases")

    @property
    def splitter_error(self) -> Array:
        return self._for_all("splitter_error")

    @property
    def loss_db(self) -> Array:
        return self._for_all("loss_db")

    @property
    def phase_offset(self) -> Array:
        return self._for_all("phase_offset")

    def with_phases(self, phases: ArrayLike) -> Ensemble:
        """The same hardware with other phases, of shape (K, phases)."""
        given = checks.shaped("phases", phases, self.phases.shape, "the ensemble's")
        return with_own_phases(self, _stacked("phases", given, given.shape[1:]))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, chip: int) -> Mesh:
        if not -self._count <= checks.integer("the index", chip, -(2**63)) < self._count:
            raise IndexError(f"there is no chip {chip} among {self._count}")
        mesh = self._mesh.with_phases(self.phases[chip])
        if self._own.keys() == {"phases"}:
            return mesh
        return mesh.with_hardware(
            self.splitter_error[chip], self.loss_db[chip], self.phase_offset[chip]
        )

    def __iter__(self) -> Iterator[Mesh]:
        return map(self.__getitem__, range(self._count))

    def matrix(self) -> Array:
        """Every `W`: (K, n, n)."""
        self._check_memory("the matrices", self._mesh.n)
        if self._engine is None:
            return np.array([mesh.matrix() for mesh in self])
        return self._engine.matrices()

    def s_matrix(self) -> Array:
        """(K, 2n, 2n): the scattering matrices, with the inputs before the outputs."""
        w = self.matrix()
        return np.block([[np.zeros_like(w), w.swapaxes(1, 2)], [w, np.zeros_like(w)]])

    def __call__(self, x: ArrayLike) -> Array:
        """Every `W x`: (K, B, n). `x` is (B, n) for all chips, or (K, B, n); (n,) gives (K, n)."""
        fields, shape = self._fields("x", x)
        return self._forward(fields).reshape(shape)

    def vjp(self, x: ArrayLike) -> tuple[Array, Callable[[ArrayLike], tuple[Array, Array]]]:
        """Every `W x`, and a function from `δ` to each chip's phase gradient and `Wᵀδ`."""
        fields, shape = self._fields("x", x)
        fields = fields.copy()

        def pullback(delta: ArrayLike) -> tuple[Array, Array]:
            checked = checks.shaped("delta", delta, shape, "the output")
            adjoints = checked.reshape(self._count, *fields.shape[1:])
            gamma: Any
            if self._engine is None:
                pairs = zip(self._each(fields), adjoints, strict=True)
                results = [mesh.vjp(x)[1](adjoint) for (mesh, x), adjoint in pairs]
                gradient, gamma = map(np.array, zip(*results, strict=True))
            else:
                gradient = np.empty(self.phases.shape, np.finfo(self._mesh.dtype).dtype)
                gamma = self._engine.pull_back(fields, adjoints, (gradient, None, None), True)
            return gradient.astype(float, copy=False), np.reshape(gamma, shape)

        return self._forward(fields).reshape(shape), pullback

    def __repr__(self) -> str:
        return f"<Ensemble of {self._count}, differing in {', '.join(self._own)}: {self._mesh!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._mesh, self._own)

    def _each(self, fields: Array) -> Iterator[tuple[Mesh, Array]]:
        return zip(self, np.broadcast_to(fields, (self._count, *fields.shape[1:])), strict=True)

    def _forward(self, fields: Array) -> Array:
        if self._engine is None:
            return np.array([mesh(x) for mesh, x in self._each(fields)])
        return self._engine.forward(fields)

    def _check_memory(self, name: str, samples: int) -> None:
        size = 2 * self._count * samples * self._mesh.n * self._mesh.dtype.itemsize
        checks.memory(size, name, "use fewer chips at a time")

    def _fields(self, name: str, x: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        """Checked fields in the shape (1 or K, B, n), and the shape that the output should have."""
        fields = checks.ports(name, x, self._mesh.n)
        count = self._count
        if fields.ndim > 3 or (fields.ndim == 3 and len(fields) != count):
            raise ValueError(
                f"{name} must have shape (B, n) for all, or ({count}, B, n), got {fields.shape}"
            )
        shape = fields.shape if fields.ndim == 3 else (count, *fields.shape)
        self._check_memory(name, math.prod(shape[1:-1]))
        return fields[(None,) * (3 - fields.ndim)], shape


def copies_of(mesh: Mesh, phases: Array, errors: Array, loss_db: Array | None) -> Iterator[Mesh]:
    """Meshes that take ownership of these stacks, and share one pass of checks and tables."""
    hardware = hardware_of(mesh).varied(checks.finite("splitter_error", errors), loss_db)
    small = bool(np.abs(phases if phases.strides[0] else phases[0]).max() <= PHASE_LIMIT)
    pairs = zip(hardware, frozen(phases), strict=True)
    return (assemble(*pair, mesh.dtype, small) for pair in pairs)


def with_own_phases(hardware: Mesh | Ensemble, phases: Array) -> Ensemble:
    """An ensemble on the hardware of this mesh or ensemble, with a row of `phases` for each chip.

    They must be finite and float64. It takes ownership of them, without a copy or a check.
    """
    chips = Ensemble.__new__(Ensemble)
    chips._mesh = hardware.mesh if isinstance(hardware, Ensemble) else hardware
    chips._count = len(phases)
    others = hardware._own if isinstance(hardware, Ensemble) else {}
    chips._own = {"phases": frozen(phases)} | {k: v for k, v in others.items() if k != "phases"}
    return chips


def own_arrays(chips: Ensemble) -> dict[str, Array]:
    """What the chips differ in, by keyword."""
    return dict(chips._own)


def _restored(mesh: Mesh, own: dict[str, Array]) -> Ensemble:
    """Pickles name this function."""
    return Ensemble(mesh, **own)
