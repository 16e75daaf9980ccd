"""The two families of kernels behind one interface. A sweep runs on a team of threads."""

import ctypes
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from _fastmesh import Array, checks
from ..kernels.circuit import Circuit
from ..kernels.columns import derivatives, planes, together
from ..kernels.shears import back, forth, tiles, whole
from ..kernels.shears.fold import Program, fold
from ..parallel import cancellation, teams, threads
from ..simd.jit import VECTOR_BYTES
from . import methods
from .schedule import Schedule

_NO_READINGS = np.empty((0, 0), np.complex128)
_READING_WORK = 16  # times that of a plain sweep: readings go to memory that was never touched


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
    raw = np.empty(math.prod(shape) * real.itemsize + tiles.PAGE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # quicker than `raw.ctypes`
    return np.ndarray(shape, real, raw, (shift - address) % tiles.PAGE)


def _read_only(fields: Array) -> Array:
    """Numba would compile a whole pass again for each mix of writable and read-only inputs."""
    return checks.frozen(fields.view())


def tile_shape(samples: int, n: int, real: np.dtype[Any]) -> tuple[int, ...]:
    return tiles.tile_shape(samples, n, VECTOR_BYTES // real.itemsize)


def new_program(n: int, n_mzi: int, schedule: Schedule, real: np.dtype[Any]) -> Program:
    """Room for `fold` to fill."""
    panels = schedule.panels
    size = (4 * n_mzi + 2 * n * len(panels)) * real.itemsize + 4 * n_mzi
    checks.memory(size, "the table of this mesh", "use a smaller mesh")
    diagonals = np.empty((len(panels) - 1, n, 2), real)
    shears, routes = np.empty((n_mzi, 4), real), np.empty(n_mzi, np.int32)
    return Program(panels, diagonals, shears, routes, np.zeros(len(diagonals), np.uint8))


class Sweep(Protocol):
    """Moves fields, packed as a *state*, across a range of segments in place."""

    segments: int

    def prepare(self, part: int, parts: int) -> None: ...
    def pack(self, fields: Array, adjoint: bool = False) -> Array: ...
    def unpack(self, state: Array, fields: Array) -> None: ...
    def copy(self, state: Array) -> Array: ...
    def advance(self, state: Array, start: int, stop: int) -> None: ...
    def transpose(self, adjoint: Array) -> None: ...
    def retreat(self, state: Array, adjoint: Array, segment: int, gradient: Array) -> None: ...


class ColumnSweep:
    def __init__(self, circuit: Circuit, schedule: Schedule, team: int = 1) -> None:
        self.circuit, self.team = circuit, team
        self.bounds = schedule.segment_steps
        self.segments = len(self.bounds) - 1

    def prepare(self, part: int, parts: int) -> None:
        """These kernels need no table."""

    def pack(self, fields: Array, adjoint: bool = False) -> Array:
        state = np.zeros((len(fields), 2, self.circuit.plane))
        planes.pack(self.circuit, fields, state)
        return state

    def unpack(self, state: Array, fields: Array) -> None:
        planes.unpack(self.circuit, state, fields)

    def copy(self, state: Array) -> Array:
        return state.copy()

    def advance(self, state: Array, start: int, stop: int, readings: Array = _NO_READINGS) -> None:
        """Only a team of one takes readings."""
        if self.team > 1:
            return self._together(start, stop, state, None, None)
        for steps in self._pieces(start, stop, state, readings):
            planes.advance(self.circuit, steps.start, steps.stop, state, readings)

    def transpose(self, adjoint: Array, readings: Array = _NO_READINGS) -> None:
        if self.team > 1:
            return self._together(0, self.segments, None, adjoint, None)
        for steps in self._pieces(0, self.segments, adjoint, readings, backward=True):
            planes.transpose(self.circuit, steps.start, steps.stop, adjoint, readings)

    def retreat(self, state: Array, adjoint: Array, segment: int, gradient: Array) -> None:
        if self.team > 1:
            return self._together(segment, segment + 1, None, None, (state, adjoint, gradient))
        for steps in self._pieces(segment, segment + 1, state, backward=True):
            derivatives.retreat(self.circuit, steps.start, steps.stop, state, adjoint, gradient)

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
        work = state.size * (_READING_WORK if readings.size else 1)
        return cancellation.pieces(self.bounds[start], self.bounds[stop], work, backward)

    def _together(self, start: int, stop: int, *arrays: Any) -> None:
        steps = self.bounds[start], self.bounds[stop]
        legs = -((steps[0] - steps[1]) // together.LEG_STEPS)
        chunk = max(self.circuit.n // (32 * self.team), 1) * 16
        teams.run(self.team, legs, chunk, together.sweep, self.circuit, *steps, *arrays)


class TileSweep:
    def __init__(self, circuit: Circuit, schedule: Schedule, program: Program, team: int) -> None:
        self.circuit, self.program, self.team = circuit, program, team
        self.bounds = schedule.segment_panels
        self.segments = len(self.bounds) - 1
        self.real = program.shears.dtype

    def prepare(self, part: int, parts: int) -> None:
        """Every team calls this before it sweeps, and all their threads share the work."""
        circuit, program, team = self.circuit, self.program, self.team

        def task(member: int) -> None:
            cancellation.call(fold, circuit, program, part * team + member, parts * team)

        if team == 1 or not program.done.all():
            threads.run(task, team)

    def forward(self, x: Array, y: Array, copy: Array, parts: int) -> None:
        """A whole pass, for teams of one. With no samples it only prepares."""
        x, board = _read_only(x), self._summon(parts, len(x), 1)
        cancellation.call(whole.forward, self.circuit, self.program, x, y, copy, board, parts)

    def pull_back(self, y: Array, delta: Array, gamma: Array, gradient: Array, parts: int) -> None:
        """The whole way back after `forward`, through one segment."""
        y, delta, board = _read_only(y), _read_only(delta), self._summon(parts, len(y), 2)
        cancellation.call(
            whole.pull_back, self.circuit, self.program, y, delta, gamma, gradient, board, parts
        )

    def pack(self, fields: Array, adjoint: bool = False) -> Array:
        shape = tile_shape(len(fields), self.circuit.n, self.real)
        state = aligned(shape, self.real, tiles.ADJOINT_SHIFT * adjoint)
        cancellation.call(tiles.pack, fields, state)
        return state

    def unpack(self, state: Array, fields: Array) -> None:
        cancellation.call(tiles.unpack, state, fields)

    def copy(self, state: Array) -> Array:
        twin = aligned(state.shape, self.real)
        twin[...] = state
        return twin

    def advance(self, state: Array, start: int, stop: int) -> None:
        start, stop = self.bounds[start], self.bounds[stop]
        self._run(forth.advance, len(state) * (stop - start), start, stop, state)

    def transpose(self, adjoint: Array) -> None:
        self._run(forth.transpose, len(adjoint) * self.bounds[-1], adjoint)

    def retreat(self, state: Array, adjoint: Array, segment: int, gradient: Array) -> None:
        start, stop = self.bounds[segment : segment + 2]
        self._run(back.retreat, stop - start, start, stop, state, adjoint, gradient)

    def _summon(self, parts: int, samples: int, passes: int) -> Array:
        """With few samples, folding and short rows make a pass twice as long as its work says."""
        work = methods.tile_work(len(self.program.routes), samples)
        return threads.summon(parts, 2 * passes * work)

    def _run(self, kernel: Callable[..., None], legs: int, *given: Any) -> None:
        chunk = max(self.circuit.n // (64 * self.team), 2) * 16
        teams.run(self.team, legs, chunk, kernel, self.circuit, self.program, *given)
