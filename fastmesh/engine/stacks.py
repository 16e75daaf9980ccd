"""The operations of a stack of small meshes, by the kernels with one mesh in each vector lane."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ..kernels.entries.from_python import is_within, multiply_each
from ..kernels.stacks import drivers, passes
from ..kernels.stacks.lanes import MeshRows
from ..kernels.stacks.tables import MeshStack, Parameters
from ..parallel import cancellation, threads
from ..simd.trig import PHASE_LIMIT
from . import costs, planning
from .planning import Purpose, Sizes, StackPlan
from .products import as_parts, unit_vectors

OPAQUE_DB = 7000.0
"""Nothing that a float can hold gets through this loss, and float32 can hold the number itself."""


def mesh_rows(array: Array | None, real: np.dtype[Any]) -> MeshRows:
    """An array with a leading axis of meshes, as the kernels take it. None gives rows of length 0.

    The result is a view if the array has the type `real`, and each of its rows is contiguous.
    """
    if array is None or not array.size:
        values, stride, length = np.empty(0, real), 0, 0
    else:
        table = (array if array.strides[0] else array[:1]).reshape(-1, array[0].size)
        length = table.shape[1]
        is_ready = table.dtype == real and table.flags.aligned and table.strides[1] == real.itemsize
        if not is_ready or table.strides[0] < 0:
            table = np.array(table, real, order="C")
        if table.flags.c_contiguous:
            values = table.reshape(-1)
        else:
            span = (len(table) - 1) * (table.strides[0] // real.itemsize) + length
            values = np.lib.stride_tricks.as_strided(table, (span,), (real.itemsize,))
        stride = table.strides[0] // real.itemsize if len(table) > 1 else 0
    return MeshRows(values, stride, length)


def _angle_rows(name: str, angles: Array | None, real: np.dtype[Any]) -> MeshRows:
    """`mesh_rows` of angles that the kernels' sine can take. Those that are not finite raise."""
    if angles is None:
        return mesh_rows(None, real)
    # To round a large angle to single precision would lose its last digits for no reason.
    is_rounded = angles.dtype.itemsize > real.itemsize
    limit = 2 * np.pi if is_rounded else PHASE_LIMIT / 2
    rows = mesh_rows(angles, np.dtype(float) if is_rounded else real)
    if is_within(rows.values, limit):
        return mesh_rows(angles, real) if is_rounded else rows
    exact = checks.finite(name, angles if angles.strides[0] else angles[:1]).astype(float)
    far = abs(exact) > limit
    exact[far] = np.angle(np.exp(1j * exact[far]))
    return mesh_rows(exact, real)


def reach(heaters: drivers.Heaters, phases: Array, transposed: bool) -> Array:
    """`drivers.reach`, into a new array."""
    out = np.empty_like(phases)
    work = phases.size * costs.HEATER_WORK
    count = threads.spinning_thread_count(work, len(phases))
    slot = threads.wake(count, work)
    cancellation.call(drivers.reach, heaters, phases, transposed, out, slot, count)
    return out


class StackPropagator:
    """The operations of a stack of meshes of one design.

    Fields are complex arrays of shape (meshes, samples, n), and results have the stack's dtype. Any
    array that all meshes share may have a first axis of length 1.
    """

    def __init__(
        self,
        sizes: Sizes,
        tables: tuple[int, Array, Array],
        count: int,
        dtype: np.dtype[Any],
        parameters: Sequence[Array | None],
    ) -> None:
        """Take the design and the meshes.

        Args:
            tables: `MeshStack.cell`, `blocks` and `columns`.
            count: The number of meshes.
            parameters: The phases, the splitter errors, the loss in dB and the offsets, each with a
                leading axis of meshes. None stands for zeros. The loss must be finite.
        """
        self.sizes = sizes
        self.dtype = dtype
        self._real = real = np.finfo(dtype).dtype
        phases, errors, loss_db, offsets = parameters
        if loss_db is not None and loss_db.dtype != real:
            loss_db = np.minimum(loss_db if loss_db.strides[0] else loss_db[:1], OPAQUE_DB)
        own = Parameters(
            _angle_rows("phases", phases, real),
            _angle_rows("splitter_error", errors, real),
            mesh_rows(loss_db, real),
        )
        offset_rows = _angle_rows("phase_offset", offsets, real)
        self.stack = MeshStack(count, sizes.n, sizes.n_mzi, *tables, own, offset_rows)
        """The meshes as the kernels take them."""

    def forward(self, x: Array, transposed: bool = False) -> Array:
        """Every `W x`, or every `Wᵀx` if it is `transposed`."""
        plan = self._plan(x, "forward")
        if plan.by_products:
            return self._products(x, self.forward(self._units(), transposed))
        y = self._new_fields(x)
        self._run(passes.forward, plan, self._fields(x), transposed, self._fields(y))
        return y

    def matrices(self) -> Array:
        """Every `W`. Its rows are what the unit vectors give when they are sent backward."""
        return self.forward(self._units(), transposed=True)

    def pull_back(
        self, x: Array, delta: Array, gradients: Sequence[Array | None], with_gamma: bool
    ) -> Array | None:
        """Fill each mesh's derivatives of `Re Σ δ·(W x)`, and give every `Wᵀδ` if that is wanted.

        Args:
            gradients: Arrays of the stack's precision, with a row for each mesh, for the phases,
                the splitter errors and the loss. The last two may be None.
        """
        plan = self._plan(x, "vjp")
        if plan.by_products:  # see `Propagator._vjp_by_products`
            sums = self._products(x, delta, transpose_a=True)
            self.pull_back(self._units(), sums, gradients, with_gamma=False)
            return self._products(delta, self.matrices()) if with_gamma else None
        if not x.size:
            for gradient in filter(lambda array: array is not None, gradients):
                gradient[...] = 0  # type: ignore[index]
        gamma = self._new_fields(x) if with_gamma else None
        out = Parameters(*(mesh_rows(gradient, self._real) for gradient in gradients))
        inputs = self._fields(x), self._fields(delta)
        self._run(passes.pull_back, plan, *inputs, out, self._fields(gamma))
        return gamma

    def push(self, x: Array, dx: Array | None, rates: Sequence[Array | None]) -> Array:
        """The change of every `W x`, as `x` changes by `dx` and the parameters at their `rates`.

        The rates are those of the phases, the errors and the loss. All but the first may be None.
        """
        plan = self._plan(x, "jvp")
        if plan.by_products:
            dy = self._products(x, self.push(self._units(), None, rates))
            return dy if dx is None else np.add(dy, self.forward(dx), out=dy)
        dy = self._new_fields(x)
        rows = Parameters(*(mesh_rows(rate, self._real) for rate in rates))
        self._run(passes.push, plan, self._fields(x), self._fields(dx), rows, self._fields(dy))
        return dy

    def _plan(self, x: Array, purpose: Purpose) -> StackPlan:
        size = self.stack.size
        plan = planning.plan_stack(self.sizes, size, self.dtype.itemsize, x.shape[1], purpose)
        checks.memory(plan.memory, "this stack of meshes", "use fewer meshes at a time")
        return plan

    def _run(self, kernel: Callable[..., None], plan: StackPlan, x: MeshRows, *rest: Any) -> None:
        if x.length:
            slot = threads.wake(plan.threads, plan.work)
            cancellation.call(kernel, self.stack, x, *rest, slot, plan.threads)

    def _units(self) -> Array:
        return unit_vectors(self.sizes.n, self.dtype)[None]

    def _new_fields(self, like: Array) -> Array:
        return np.empty((self.stack.size, *like.shape[1:]), self.dtype)

    def _parts(self, fields: Array) -> Array:
        """Contiguous real and imaginary parts, with one entry if all meshes share the fields."""
        own = fields if fields.strides[0] else fields[:1]
        return as_parts(np.require(own, self.dtype, ["C", "A"]))

    def _fields(self, fields: Array | None) -> MeshRows:
        return mesh_rows(None if fields is None else self._parts(fields), self._real)

    def _products(self, a: Array, b: Array, transpose_a: bool = False) -> Array:
        """Every `a @ b`, or every `a.T @ b`."""
        count = self.stack.size
        n = self.sizes.n
        out = np.empty((count, n if transpose_a else a.shape[1], n), self.dtype)
        factors = self._parts(a), self._parts(b)
        work = planning.product_work(n, count * a.shape[1], self.dtype.itemsize)
        shares = threads.shares(count, 1, work, count)

        def task(part: int) -> None:
            own = as_parts(out[shares[part]])
            cancellation.call(multiply_each, *factors, transpose_a, own, shares[part].start)

        threads.run(task, len(shares))
        return out
