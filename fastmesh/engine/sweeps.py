"""The column kernels and the shear kernels behind one interface, and the arrays that they
work on.
"""

import ctypes
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from _fastmesh import Array, checks
from ..kernels.circuit import Circuit
from ..kernels.columns import derivatives, pipelined, planes
from ..kernels.shears import backpropagation, microbatches, one_call, propagation
from ..kernels.shears.cone import NO_CONE
from ..kernels.shears.fold import ShearTable, fold
from ..parallel import cancellation, groups, threads
from ..simd.jit import VECTOR_BYTES
from .planning import Plan
from .schedule import Schedule

T = TypeVar("T")

_NO_READINGS = np.empty((0, 0), np.complex128)
_READING_SLOWDOWN = 16
"""A sweep that stores readings can take this many times as long, since it writes to untouched
memory.
"""


@functools.cache
def keep_freed_blocks() -> None:
    """Let the allocator reuse our megabyte-sized work arrays from one call to the next.

    glibc hands freed blocks back to the system, and the page faults of taking them again cost
    as much as the arithmetic. It stops doing so for blocks smaller than the largest that it
    has seen freed, up to 32 MiB (see M_MMAP_THRESHOLD in mallopt(3)). This block is never
    touched, so it costs nothing, there or with other allocators.
    """
    np.empty(31 * 2**20, np.uint8)


def aligned(shape: tuple[int, ...], real: np.dtype[Any], shift: int = 0) -> Array:
    """An empty array that starts `shift` bytes past a multiple of 4 KiB."""
    raw = np.empty(math.prod(shape) * real.itemsize + microbatches.PAGE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # quicker than `raw.ctypes`
    return np.ndarray(shape, real, raw, (shift - address) % microbatches.PAGE)


def state_shape(samples: int, n: int, real: np.dtype[Any]) -> tuple[int, ...]:
    """The shape in which the shear kernels hold so many samples, when their parts have the type
    `real`.
    """
    return microbatches.state_shape(samples, n, VECTOR_BYTES // real.itemsize)


def new_shear_table(n: int, n_mzi: int, schedule: Schedule, real: np.dtype[Any]) -> ShearTable:
    """An empty table, which `fold` fills."""
    panels = schedule.panels
    size = (4 * n_mzi + 2 * n * len(panels)) * real.itemsize + 4 * n_mzi
    checks.memory(size, "the table of this mesh", "use a smaller mesh")
    diagonals = np.empty((len(panels) - 1, n, 2), real)
    shears = np.empty((n_mzi, 4), real)
    routes = np.empty(n_mzi, np.int32)
    return ShearTable(panels, diagonals, shears, routes, np.zeros(len(diagonals), np.uint8))


class Sweep(ABC):
    """One family of kernels, set up to carry the shares of one plan through one mesh.

    It works in place on a *state*, which is a share of the fields in the layout of its kernels.
    """

    def __init__(self, circuit: Circuit, plan: Plan, bounds: tuple[int, ...]) -> None:
        """`bounds` holds where each segment starts, and then the end, in the kernels' own units."""
        self.circuit = circuit
        self.plan = plan
        self.bounds = bounds
        self.segments = len(bounds) - 1

    def for_each_share(self, task: Callable[[slice], T]) -> list[T]:
        """The results of `task` for all shares of the plan, each on a thread of its own."""
        shares = self.plan.shares
        threads.expect(len(shares) * self.plan.group_size)

        def prepared(part: int) -> T:
            self._prepare(part)
            return task(shares[part])

        return threads.run(prepared, len(shares))

    @abstractmethod
    def _prepare(self, part: int) -> None:
        """Make sure of any table that the kernels need, together with the other shares' threads."""

    @abstractmethod
    def pack(self, fields: Array, adjoint: bool = False) -> Array:
        """A new state from (samples, n) fields. An `adjoint` one will be swept beside another."""

    @abstractmethod
    def unpack(self, state: Array, fields: Array) -> None:
        """Write a state to (samples, n) fields."""

    @abstractmethod
    def copy(self, state: Array) -> Array: ...

    @abstractmethod
    def forward_pass(self, state: Array, start: int, stop: int) -> None:
        """Carry fields through segments `start` to `stop − 1`."""

    @abstractmethod
    def transpose(self, adjoint: Array) -> None:
        """Carry adjoint fields from the outputs to the inputs."""

    @abstractmethod
    def backward_pass(self, state: Array, adjoint: Array, segment: int, gradient: Array) -> None:
        """Take both states from the end of a segment to its start, and set its part of
        `gradient`.
        """


class ColumnSweep(Sweep):
    """The kernels of `kernels/columns`, which count in steps."""

    def __init__(self, circuit: Circuit, schedule: Schedule, plan: Plan) -> None:
        super().__init__(circuit, plan, schedule.segment_steps)

    def _prepare(self, part: int) -> None:
        """These kernels need no table."""

    def pack(self, fields: Array, adjoint: bool = False) -> Array:
        state = np.zeros((len(fields), 2, self.circuit.plane))
        planes.pack(self.circuit, fields, state)
        return state

    def unpack(self, state: Array, fields: Array) -> None:
        planes.unpack(self.circuit, state, fields)

    def copy(self, state: Array) -> Array:
        return state.copy()

    def forward_pass(
        self, state: Array, start: int, stop: int, readings: Array = _NO_READINGS
    ) -> None:
        """Unless it is empty, `readings` gets every shifter's amplitude. A pipeline takes none."""
        if self.plan.group_size > 1:
            return self._pipelined(start, stop, state, None, None)
        for steps in self._pieces(start, stop, state, readings):
            planes.forward_pass(self.circuit, steps.start, steps.stop, state, readings)

    def transpose(self, adjoint: Array, readings: Array = _NO_READINGS) -> None:
        if self.plan.group_size > 1:
            return self._pipelined(0, self.segments, None, adjoint, None)
        for steps in self._pieces(0, self.segments, adjoint, readings, backward=True):
            planes.transpose(self.circuit, steps.start, steps.stop, adjoint, readings)

    def backward_pass(self, state: Array, adjoint: Array, segment: int, gradient: Array) -> None:
        if self.plan.group_size > 1:
            return self._pipelined(segment, segment + 1, None, None, (state, adjoint, gradient))
        for steps in self._pieces(segment, segment + 1, state, backward=True):
            derivatives.backward_pass(
                self.circuit, steps.start, steps.stop, state, adjoint, gradient
            )

    def push(self, rates: Array, state: Array, tangent: Array) -> None:
        """Carry fields and their tangents through the whole mesh, on one thread."""
        for steps in self._pieces(0, self.segments, state):
            derivatives.push(self.circuit, steps.start, steps.stop, rates, state, tangent)

    def _pieces(
        self,
        start: int,
        stop: int,
        state: Array,
        readings: Array = _NO_READINGS,
        backward: bool = False,
    ) -> Iterator[slice]:
        """The steps of these segments, in runs between which Ctrl-C can end the sweep."""
        work = state.size * (_READING_SLOWDOWN if readings.size else 1)
        return cancellation.pieces(self.bounds[start], self.bounds[stop], work, backward)

    def _pipelined(self, start: int, stop: int, *arrays: Any) -> None:
        """Run `pipelined.sweep` on these segments, with its three arguments for the states."""
        first, last = self.bounds[start], self.bounds[stop]
        stages = -(-(last - first) // pipelined.STAGE_STEPS)
        size = self.plan.group_size
        # Two chunks for each thread, each a multiple of 16 ports, which fill whole vectors of MZIs.
        chunk = max(self.circuit.n // (32 * size), 1) * 16
        groups.run(size, stages, chunk, pipelined.sweep, self.circuit, first, last, *arrays)


class ShearSweep(Sweep):
    """The kernels of `kernels/shears`, which count in panels. Their `table` is filled on demand."""

    def __init__(self, circuit: Circuit, schedule: Schedule, plan: Plan, table: ShearTable) -> None:
        super().__init__(circuit, plan, schedule.segment_panels)
        self.table = table

    def forward_in_one_call(self, x: Array | None, y: Array, copy: Array) -> None:
        """Fold the mesh, and write `W x` to `y`, and also to `copy` unless that is empty.

        An `x` of None stands for the unit vectors. Then `y` gets `Wᵀ`, and `copy` gets `W`.
        """
        parts = len(self.plan.shares)
        arrays = y[:0] if x is None else x, y, copy
        slot = threads.wake(parts, self.plan.work)
        cancellation.call(
            one_call.forward, self.circuit, self.table, *arrays, x is None, slot, parts
        )

    def backward_in_one_call(
        self, y: Array, delta: Array, gamma: Array | None, flaw_count: int = 0
    ) -> Array:
        """The gradient, from the outputs `y` of a folded mesh. `gamma` gets `Wᵀδ` unless it is
        empty.

        A `gamma` of None says that `y` is `Wᵀ`, the output for the unit vectors.
        """
        parts = len(self.plan.shares)
        gradient = np.empty(self.circuit.phases.size + flaw_count)
        given = y, delta, y[:0] if gamma is None else gamma, gradient, gamma is None
        slot = threads.wake(parts, 2 * self.plan.work)  # it moves two fields
        cancellation.call(one_call.pull_back, self.circuit, self.table, *given, slot, parts)
        return gradient

    def _prepare(self, part: int) -> None:
        size = self.plan.group_size
        all_threads = len(self.plan.shares) * size

        def task(member: int) -> None:
            cancellation.call(fold, self.circuit, self.table, part * size + member, all_threads)

        # One thread always calls the kernel, which reads `done` with the right memory order.
        if size == 1 or not self.table.done.all():
            threads.run(task, size)

    def pack(self, fields: Array, adjoint: bool = False) -> Array:
        real = self.table.shears.dtype
        shape = state_shape(len(fields), self.circuit.n, real)
        state = aligned(shape, real, microbatches.ADJOINT_SHIFT if adjoint else 0)
        cancellation.call(microbatches.pack, fields, state)
        return state

    def unpack(self, state: Array, fields: Array) -> None:
        cancellation.call(microbatches.unpack, state, fields)

    def copy(self, state: Array) -> Array:
        duplicate = aligned(state.shape, state.dtype)
        duplicate[...] = state
        return duplicate

    def forward_pass(self, state: Array, start: int, stop: int) -> None:
        first, last = self.bounds[start], self.bounds[stop]
        self._run(
            propagation.forward_pass, len(state) * (last - first), first, last, state, NO_CONE
        )

    def transpose(self, adjoint: Array) -> None:
        self._run(propagation.transpose, len(adjoint) * self.bounds[-1], adjoint)

    def backward_pass(self, state: Array, adjoint: Array, segment: int, gradient: Array) -> None:
        first, last = self.bounds[segment : segment + 2]
        kernel = backpropagation.backward_pass
        self._run(kernel, last - first, first, last, state, adjoint, gradient, NO_CONE)

    def _run(self, kernel: Callable[..., None], stages: int, *given: Any) -> None:
        size = self.plan.group_size
        # Four chunks for each thread, each of at least two strips of 16 ports.
        chunk = max(self.circuit.n // (64 * size), 2) * 16
        groups.run(size, stages, chunk, kernel, self.circuit, self.table, *given)
