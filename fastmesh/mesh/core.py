"""The mesh: an immutable, validated front to the engine."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from _fastmesh import Array, checks
from _fastmesh.checks import frozen
from ..engine.propagator import Propagator
from ..kernels.circuit import Circuit
from ..kernels.entries.from_python import copy_within
from ..parallel import threads
from ..simd.trig import PHASE_LIMIT
from . import layout as layouts
from .architecture import Architecture, architecture
from .cells import cell_named
from .hardware import Hardware
from .no_matmul import NoMatmul
from .settings import read_table, table_of


class Mesh(NoMatmul):
    """Columns of Mach-Zehnder interferometers and a phase screen, with the matrix `W`.

    Make one with `clements`, `reck`, `butterfly` or `from_columns`. It never changes: the `with_`
    methods return a new one.
    Fields have shape `(..., n)`, with any batch axes before the ports.

    Lists, integer arrays and strided arrays are converted to its `dtype`. A bad value raises
    `ValueError`, and a bad type `TypeError`.
    """

    __slots__ = ("__weakref__", "_engine", "_hardware", "_phases")
    _engine: Propagator
    _hardware: Hardware
    _phases: Array

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("make a Mesh with fastmesh.clements(n) or fastmesh.reck(n)")

    @property
    def n(self) -> int:
        """Number of ports on each side."""
        return self._layout.n

    @property
    def depth(self) -> int:
        """Number of columns."""
        return self._layout.depth

    @property
    def n_mzi(self) -> int:
        """Number of interferometers."""
        return self._layout.n_mzi

    @property
    def layout(self) -> str:
        """`"clements"`, `"reck"`, `"butterfly"`, or `"columns"` for any other."""
        return self._layout.name

    @property
    def columns(self) -> tuple[Array, ...]:
        """The `(upper, lower)` ports of each column's MZIs. Read-only."""
        return tuple(self._layout.columns())

    @property
    def cell(self) -> str:
        """`"mzi"`, `"mzi-input"`, `"3-mzi"` or `"symmetric"`."""
        return self._hardware.architecture.cell.name

    @property
    def dtype(self) -> np.dtype[Any]:
        """Type of the fields that the mesh returns. Phases and gradients are always float64."""
        return self._engine.dtype

    @property
    def phases(self) -> Array:
        """The screen γ (n), all θ (n_mzi), all φ (n_mzi), then any others. Radians; read-only."""
        return self._phases.view()

    @property
    def splitter_error(self) -> Array:
        """(n_mzi, couplers): the angles α by which the splitters miss π/4. Read-only."""
        return self._hardware.splitter_error.view()

    @property
    def loss_db(self) -> Array:
        """(depth, n): the loss in each waveguide after each column. Read-only."""
        return self._hardware.loss_db.view()

    @property
    def phase_offset(self) -> Array:
        """What each shifter adds to the phase that it is sent, in radians. Read-only."""
        return self._hardware.phase_offset.view()

    def with_phases(self, phases: ArrayLike) -> Mesh:
        """The same hardware with other phases."""
        checked = checks.vector("phases", phases, self._phases.size)
        owned, in_range = copied_phases(checked)
        return assemble(self._hardware, owned, self._engine.dtype, in_range)

    def with_hardware(
        self,
        splitter_error: ArrayLike | None = None,
        loss_db: ArrayLike | None = None,
        phase_offset: ArrayLike | None = None,
    ) -> Mesh:
        """The same phases on other hardware. An argument left out is reset to ideal.

        `splitter_error` (radians) broadcasts to (n_mzi, couplers), `loss_db` to (depth, n), and
        `phase_offset` (radians) to the phases.

        A call that sets one of these and so drops another gives a warning. Pass the mesh's own
        values to keep them, or 0 to reset them. A call with no arguments resets all in silence.
        """
        given = {"splitter_error": splitter_error, "loss_db": loss_db, "phase_offset": phase_offset}
        values = [0.0 if value is None else value for value in given.values()]
        hardware = Hardware(self._hardware.architecture, *values)
        left_out = [name for name, value in given.items() if value is None]
        tables = self._hardware.tables
        dropped = [
            n for n, table in zip(given, tables, strict=True) if table.size and n in left_out
        ]
        if dropped and len(left_out) < len(given):
            keeping = ", ".join(f"{name}=mesh.{name}" for name in dropped)
            warnings.warn(
                f"with_hardware resets what it is not given, so this mesh loses its "
                f"{' and '.join(dropped)}; pass {keeping} to keep that, or 0 to reset it",
                stacklevel=2,
            )
        return assemble(hardware, self._phases, self.dtype)

    def settings(self) -> Array:
        """A structured array with a row for each MZI, then one for each other shifter.

        Its fields are `element`, `column`, `upper`, `lower`, `theta` and `phi`.

        `element` is the cell's name, or `"shifter"` for one outside the MZIs, whose phase is in
        `theta`. An input screen is column −1.
        """
        checks.memory(90 * self._phases.size, "this table", "use the phases instead")
        return table_of(self._hardware.architecture, self._phases)

    # As a network layer, a mesh's parameters are its phases.
    @property
    def parameters(self) -> Array:
        return self.phases

    def with_parameters(self, parameters: ArrayLike) -> Mesh:
        return self.with_phases(parameters)

    def __call__(self, x: ArrayLike) -> Array:
        """`W x`."""
        rows, shape = rows_of(self, "x", x)
        return self._engine.forward(rows).reshape(shape)

    def backward(self, delta: ArrayLike) -> Array:
        """`Wᵀ δ`: the field at the inputs when `delta` enters at the outputs."""
        rows, shape = rows_of(self, "delta", delta)
        return self._engine.backward(rows).reshape(shape)

    def matrix(self) -> Array:
        """`W`, as a new (n, n) array."""
        size = 3 * self.n**2 * self.dtype.itemsize
        checks.memory(size, f"the {self.n}×{self.n} matrix", "call the mesh on fields instead")
        return self._engine.matrix()

    def amplitudes(self, x: ArrayLike) -> Array:
        """`A`, the field just after every phase shifter: `(..., len(phases))`."""
        return self._readings("x", x, adjoint=False)

    def adjoint_amplitudes(self, delta: ArrayLike) -> Array:
        """`A_adj`, the field that `delta`, sent backward, produces at the same points."""
        return self._readings("delta", delta, adjoint=True)

    def gradient(self, x: ArrayLike, delta: ArrayLike) -> Array:
        """`d Re Σ δ·(W x) / d phases = −Im(A·A_adj)`, summed over the batch. No conjugate."""
        x = checks.ports("x", x, self.n)
        delta = checks.shaped("delta", delta, x.shape, "x")
        return self._engine.gradient(rows_of(self, "x", x)[0], rows_of(self, "delta", delta)[0])

    def vjp(self, x: ArrayLike) -> tuple[Array, Callable[[ArrayLike], tuple[Array, Array]]]:
        """`W x`, and a reusable function from `δ` to the phase gradient and `Wᵀ δ`."""
        rows, shape = rows_of(self, "x", x)
        y, pull_rows = self._engine.vjp(rows)
        is_flat = len(shape) == 2

        def pullback(delta: ArrayLike) -> tuple[Array, Array]:
            delta = checks.shaped("delta", delta, shape, "x")
            gradient, gamma = pull_rows(_rows(self._engine, "delta", delta))
            return gradient, gamma if is_flat else gamma.reshape(shape)

        return y if is_flat else y.reshape(shape), pullback

    def jvp(
        self, x: ArrayLike, phase_tangent: ArrayLike, x_tangent: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """`W x`, and its exact derivative along these changes of the phases and of `x`."""
        rows, shape = rows_of(self, "x", x)
        rates = checks.vector("phase_tangent", phase_tangent, self._phases.size)
        y, dy = self._engine.jvp(rows, checks.finite("phase_tangent", rates).astype(np.float64))
        if x_tangent is not None:
            moved = checks.shaped("x_tangent", x_tangent, shape, "x")
            dy += self._engine.forward(rows_of(self, "x_tangent", moved)[0])
        return y.reshape(shape), dy.reshape(shape)

    def __repr__(self) -> str:
        extras = ", splitter errors" * bool(self._hardware.splitters.size)
        extras += ", loss" * bool(self._hardware.transmission.size)
        extras += ", offsets" * bool(self._hardware.offsets.size)
        kind = self.layout + f" of {self.cell}" * (self.cell != "mzi")
        return f"<Mesh {kind}, n={self.n}, depth={self.depth}, {self.dtype}{extras}>"

    def __reduce__(self) -> tuple[Any, ...]:
        layout = self._layout
        errors, loss = self._hardware.flaws
        shape = self.layout, self.n, self.depth
        stored = *shape, self.dtype.name, self._phases, errors, loss, self.cell
        columns = (layout.pairs(), layout.sizes) if self.layout == "columns" else ((), ())
        offsets = self.phase_offset if self._hardware.offsets.size else 0.0
        return checked_mesh, (*stored, *columns, offsets)

    @property
    def _layout(self) -> layouts.Layout:
        return self._hardware.architecture.layout

    def _readings(self, name: str, value: ArrayLike, adjoint: bool) -> Array:
        fields = checks.ports(name, value, self._engine.n)
        samples = fields.size // self.n
        shifters = self._phases.size
        checks.memory(
            samples * shifters * self.dtype.itemsize,
            f"the amplitudes of {samples:,} samples at {shifters:,} phase shifters",
            "pass fewer samples at a time, or use gradient(), which never holds them",
        )
        rows, shape = rows_of(self, name, fields)
        return self._engine.readings(rows, adjoint).reshape(*shape[:-1], shifters)


def copied_phases(given: Array) -> tuple[Array, bool]:
    """A float64 copy of the phases, and whether all are within the range of the kernels' sine.

    For one sample on a large mesh this copy is a third of the work, so threads share it.
    """
    phases = np.ascontiguousarray(given, np.float64)
    owned = np.empty(phases.size)
    if phases.size < 2 * threads.THREAD_WORK:
        return owned, copy_within(phases, PHASE_LIMIT, owned)
    cuts = threads.shares(phases.size, 512, phases.size, phases.size)
    fine = threads.run(
        lambda k: copy_within(phases[cuts[k]], PHASE_LIMIT, owned[cuts[k]]), len(cuts)
    )
    return owned, all(fine)


# These serve the rest of the package. As methods they would be part of a mesh's interface.
def hardware_of(mesh: Mesh) -> Hardware:
    return mesh._hardware


def engine_of(mesh: Mesh) -> Propagator:
    return mesh._engine


def is_single(mesh: Mesh) -> bool:
    """Plain Python, which `torch.compile` can follow."""
    return mesh._engine.is_single


def rows_of(mesh: Mesh, name: str, value: ArrayLike) -> tuple[Array, tuple[int, ...]]:
    """Fields as the engine takes them, and the shape in which they came."""
    fields = checks.ports(name, value, mesh._engine.n)
    return _rows(mesh._engine, name, fields), fields.shape


def _rows(engine: Propagator, name: str, fields: Array) -> Array:
    dtype = engine.dtype
    ready = fields.dtype == dtype and (flags := fields.flags).c_contiguous and flags.aligned
    if (size := (2 if ready else 3) * fields.size * dtype.itemsize) > checks.ALWAYS_FITS:
        checks.memory(size, f"propagating {name}", "pass fewer samples at a time")
    rows = fields if ready else np.array(fields, dtype, order="C")
    return rows if rows.ndim == 2 else rows.reshape(-1, engine.n)


def assemble(
    hardware: Hardware, phases: Array, dtype: np.dtype[Any], in_range: bool = False
) -> Mesh:
    """A mesh that takes ownership of a float64 array of phases. `in_range` says that they are
    already known to be finite and within `PHASE_LIMIT`.
    """
    reduced = frozen(phases)
    if hardware.offsets.size:
        reduced = frozen(hardware.reached(phases))
        in_range = False
    # The range test finds NaN, infinity and phases beyond the range of the kernels' sine.
    if not (in_range or -PHASE_LIMIT <= reduced.min() <= reduced.max() <= PHASE_LIMIT):
        checks.finite("phases", phases)
        reduced = frozen(hardware.reached(np.arctan2(np.sin(phases), np.cos(phases))))
    tables = hardware.architecture.tables
    circuit = Circuit(*tables, reduced, hardware.splitters, hardware.transmission)
    mesh = object.__new__(Mesh)
    mesh._hardware = hardware
    mesh._phases = phases
    mesh._engine = Propagator(circuit, hardware.schedule, dtype, hardware.architecture.sizes)
    return mesh


def checked_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    expected = f"dtype must be complex128 or complex64, got {dtype!r}"
    try:
        checked = np.dtype(dtype)
    except TypeError:
        raise TypeError(expected) from None
    if checked not in (np.complex128, np.complex64):
        raise ValueError(expected)
    return checked


def checked_mesh(
    name: str,
    n: int,
    depth: int,
    dtype: str,
    phases: Array,
    splitter_error: ArrayLike,
    loss_db: ArrayLike,
    cell: str = "mzi",
    pairs: ArrayLike = (),
    sizes: ArrayLike = (),
    phase_offset: ArrayLike = 0.0,
) -> Mesh:
    """A mesh from its stored parts. Pickles name this function.

    Only the layout `"columns"` has the `pairs` of all MZIs and the `sizes` of its columns.
    """
    checks.choice("layout", name, (*layouts.NAMES, "columns"))
    checks.choice("dtype", dtype, ("complex128", "complex64"))
    n = checks.integer("n", n, 1)
    depth = checks.integer("depth", depth, 0)
    count = np.size(pairs) // 2 if name == "columns" else layouts.count_mzis(name, n, depth)
    if np.size(phases) < n + 2 * count:  # before anything of the claimed size is allocated
        checks.vector("phases", phases, n + 2 * count)
    if name == "columns":
        lengths = checks.vector("sizes", sizes, depth)
        ports = checks.real("pairs", pairs)
        if ports.shape != (lengths.sum(), 2) or lengths.min(initial=0) < 0:
            raise ValueError(f"pairs, of shape {ports.shape}, do not fill the columns")
        layout = layouts.from_columns(n, np.split(ports, np.cumsum(lengths))[:-1])
    else:
        layout = layouts.named(name, n, depth)
    design = architecture(layout, cell_named(cell))
    owned = checks.vector("phases", phases, design.n_phases).astype(np.float64)
    return assemble(Hardware(design, splitter_error, loss_db, phase_offset), owned, np.dtype(dtype))


def from_phases(design: Architecture, phases: ArrayLike) -> Mesh:
    """An ideal complex128 mesh."""
    checked = checks.vector("phases", phases, design.n_phases).astype(np.float64)
    return assemble(Hardware(design), checked, np.dtype(np.complex128))


def from_settings(table: Any) -> Mesh:
    """The ideal mesh of a table like `Mesh.settings()`: an array, a data frame or a dict."""
    return from_phases(*read_table(table))
