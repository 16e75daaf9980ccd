"""A mesh's operations, each by the method that `methods` picks, shared out among the threads."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from _fastmesh import Array, checks
from ..kernels.circuit import FIRST_MZI, Circuit
from ..kernels.columns import derivatives, planes
from ..kernels.entries.from_python import fill_turns
from ..kernels.shears import monitor
from ..kernels.shears.fold import Program
from ..parallel import cancellation, threads
from ..simd.access import LANES
from ..simd.jit import VECTOR_BYTES
from . import methods
from .products import products, transposed_copy, unit_vectors
from .schedule import Schedule
from .sweeps import ColumnSweep, Sweep, TileSweep, keep_freed_blocks, new_program
from .tape import Tape

Pullback: TypeAlias = Callable[[Array], tuple[Array, Array]]

_FEW_READINGS = 4000  # MZI-samples below which powers are summed from the amplitudes
_READING_SAMPLES = 8  # samples read at a time: each adds two streams of writes
_TANGENT_SAMPLES = 16  # enough to share the sines, and few enough to stay in the cache
_CHECKPOINT_BYTES = 128 * 2**20  # per level of a tape, over all threads
_PARTIAL_GRADIENT_BYTES = 512 * 2**20  # each thread sums its own gradient
_USES_TO_KEEP, _MOST_KEPT = 3, 2**22  # to read more sines from memory is no quicker


def _power_sum(fields: Array) -> Array:
    parts = fields.view(fields.real.dtype)
    squares = np.einsum("ij,ij->j", parts, parts, dtype=np.float64)
    return np.asarray(squares[::2] + squares[1::2])


def _without_tapes(sweep: Sweep) -> TileSweep | None:
    """The sweep, if one kernel can take a gradient's whole way back."""
    return sweep if isinstance(sweep, TileSweep) and sweep.team == sweep.segments == 1 else None


class Propagator:
    """The operations of a mesh on C-contiguous (samples, n) arrays of its dtype."""

    def __init__(
        self, circuit: Circuit, schedule: Schedule, dtype: np.dtype[Any], span: int
    ) -> None:
        """`span` is that of `methods.split`."""
        self.circuit, self.schedule, self.dtype = circuit, schedule, dtype
        self.n, self.is_single = circuit.n, dtype.itemsize == 8
        self.n_mzi: int = circuit.steps.item(-1, FIRST_MZI)
        self._lanes = 2 * VECTOR_BYTES // dtype.itemsize
        self._program: Program | None = None
        self._uses, self._span = 0, span
        self._transposed: Array | None = None
        keep_freed_blocks()

    def forward(self, x: Array) -> Array:
        if self._is_dense(x, "fields"):
            return products(x, self._transposed_matrix())[0]
        if self._is_small(x, "fields"):
            circuit, y = self._for_columns(), np.empty_like(x)
            planes.forward(circuit, x, np.zeros((len(x), 2, circuit.plane)), y)
            return y
        y, (sweep, shares) = np.empty_like(x), self._plan(len(x), "fields", len(x), whole=True)

        def task(part: int) -> None:
            sweep.prepare(part, len(shares))
            sweep.advance(state := sweep.pack(x[shares[part]]), 0, sweep.segments)
            sweep.unpack(state, y[shares[part]])

        if isinstance(sweep, TileSweep) and sweep.team == 1:
            sweep.forward(x, y, y[:0], len(shares))
        else:
            threads.run(task, len(shares))
        return y

    def backward(self, delta: Array) -> Array:
        if self._is_dense(delta, "fields"):
            return products(delta, self.matrix())[0]
        gamma, (sweep, shares) = np.empty_like(delta), self._plan(len(delta), "fields", len(delta))

        def task(part: int) -> None:
            sweep.prepare(part, len(shares))
            adjoint = sweep.pack(delta[shares[part]])
            sweep.transpose(adjoint)
            sweep.unpack(adjoint, gamma[shares[part]])

        threads.run(task, len(shares))
        return gamma

    def matrix(self) -> Array:
        return transposed_copy(self._transposed_matrix())

    def vjp(self, x: Array) -> tuple[Array, Pullback]:
        if not methods.is_dense(self.n, self.n_mzi, len(x), "vjp"):
            return self._small_vjp(x) if self._is_small(x) else self._sweep_vjp(x)
        transposed, pullback = self._dense_vjp(kept := np.empty_like(x))
        # The caller may reuse its array before it calls the pullback.
        return products(x, transposed, copy=kept)[0], pullback

    def pull_back(self, x: Array, y: Array, delta: Array, flaws: int = 0) -> tuple[Array, Array]:
        """What the pullback of `vjp(x)` gives, for a caller who kept only `y = W x`.

        `flaws` is that of `gradient`.
        """
        is_dense, is_cut = self._is_dense(x, "vjp"), len(self.schedule.segment_steps) > 2
        if flaws and (is_dense or is_cut):
            return self.gradient(x, delta, flaws), self.backward(delta)
        if is_dense or is_cut:
            return (self._dense_vjp if is_dense else self.vjp)(x)[1](delta)
        gamma, (sweep, shares, _) = np.empty_like(delta), self._plan_tapes(x, flaws)
        if whole := _without_tapes(sweep):
            whole.forward(gamma[:0], gamma[:0], gamma[:0], len(shares))
            return self._whole_pullback(whole, y, len(shares), flaws)(delta)

        def task(part: int) -> Array:
            sweep.prepare(part, len(shares))
            gradient = np.empty(self.circuit.phases.size + flaws)
            adjoint = sweep.pack(delta[shares[part]], adjoint=True)
            sweep.retreat(sweep.pack(y[shares[part]]), adjoint, 0, gradient)
            sweep.unpack(adjoint, gamma[shares[part]])
            return gradient

        return threads.total(threads.run(task, len(shares))), gamma

    def gradient(self, x: Array, delta: Array, flaws: int = 0) -> Array:
        """`Wᵀδ` is not formed, and no state is kept for a second pullback.

        With `flaws`, the number of all splitter errors and losses, those by them follow (see
        `unfold.gradients`).
        """
        if self._is_dense(x, "gradient"):
            x, delta = unit_vectors(self.n, self.dtype), products(delta, None, partners=x)[1]
        if self._is_small(x) and not flaws:
            return self._small_vjp(x)[1](delta)[0]
        sweep, shares, slots = self._plan_tapes(x, flaws)
        if whole := _without_tapes(sweep):
            y, gradient = np.empty_like(x), np.empty(self.circuit.phases.size + flaws)
            whole.forward(x, y, y[:0], len(shares))
            whole.pull_back(y, delta, y[:0], gradient, len(shares))
            return gradient

        def task(part: int) -> Array:
            sweep.prepare(part, len(shares))
            tape = Tape(sweep, sweep.pack(x[shares[part]]), 0, sweep.segments, slots)
            gradient = np.empty(self.circuit.phases.size + flaws)
            tape.rewind(sweep.pack(delta[shares[part]], adjoint=True), gradient, again=False)
            return gradient

        return threads.total(threads.run(task, len(shares)))

    def jvp(self, x: Array, rates: Array) -> tuple[Array, Array]:
        """`W x`, and its rate of change when the phases change at these rates."""
        if self._is_dense(x, "gradient"):
            transposed, slope = self.jvp(unit_vectors(self.n, self.dtype), rates)
            return products(x, transposed)[0], products(x, slope)[0]
        y, dy, sweep = np.empty_like(x), np.empty_like(x), ColumnSweep(self.circuit, self.schedule)
        shares = threads.shares(len(x), 1, 4 * methods.COLUMN_WORK * len(x) * self.n_mzi, len(x))

        def task(part: int) -> None:
            share = shares[part]
            for chunk in cancellation.slices(share.start, share.stop, _TANGENT_SAMPLES):
                state = sweep.pack(x[chunk])
                sweep.push(rates, state, tangent := np.zeros_like(state))
                sweep.unpack(state, y[chunk])
                sweep.unpack(tangent, dy[chunk])

        threads.run(task, len(shares))
        return y, dy

    def readings(self, fields: Array, adjoint: bool) -> Array:
        """The amplitude after every phase shifter, of fields sent forward or backward."""
        out = np.empty((len(fields), self.circuit.phases.size), self.dtype)
        sweep = ColumnSweep(self.circuit, self.schedule)
        shares = threads.shares(len(fields), 1, 2 * methods.COLUMN_WORK * out.size, len(fields))

        def task(part: int) -> None:
            share, target = fields[shares[part]], out[shares[part]]
            for chunk in cancellation.slices(0, len(share), _READING_SAMPLES):
                if adjoint:
                    sweep.transpose(sweep.pack(share[chunk]), target[chunk])
                else:
                    sweep.advance(sweep.pack(share[chunk]), 0, sweep.segments, target[chunk])

        threads.run(task, len(shares))
        return out

    def monitor(self, fields: Array, backward: bool) -> tuple[Array, Array]:
        """The fields at the far ports, and the power at each shifter summed over the samples."""
        if len(fields) * self.circuit.phases.size < 2 * _FEW_READINGS:
            powers = _power_sum(self.readings(fields, backward))
            return (self.backward if backward else self.forward)(fields), powers
        out, size = np.empty_like(fields), self.circuit.phases.size
        sweep, most = self._tile_sweep(1), self._most_sums(fields)
        shares = methods.split(True, self.n_mzi, len(fields), "vjp", self._lanes, most, 0).shares

        def task(part: int) -> Array:
            sweep.prepare(part, len(shares))
            state, powers = sweep.pack(fields[shares[part]]), np.empty(size)
            cancellation.call(monitor.powers, self.circuit, sweep.program, backward, state, powers)
            sweep.unpack(state, out[shares[part]])
            return powers

        powers = threads.total(threads.run(task, len(shares)))
        return out, np.maximum(powers, 0, out=powers)  # a dark arm can round to just below 0

    def _most_sums(self, fields: Array) -> int:
        """How many threads may each hold a sum per phase."""
        return max(_PARTIAL_GRADIENT_BYTES, 8 * fields.nbytes) // self.circuit.phases.nbytes

    def _is_dense(self, fields: Array, task: methods.Task) -> bool:
        return methods.is_dense(self.n, self.n_mzi, len(fields), task)

    def _is_small(self, fields: Array, task: methods.Task = "vjp") -> bool:
        """Whether threads, tiles and checkpoints would all be wasted."""
        is_whole = len(self.schedule.segment_steps) == 2
        return is_whole and methods.is_small(self.n_mzi, len(fields), task)

    def _transposed_matrix(self) -> Array:
        if self._transposed is None:
            self._transposed = self.forward(unit_vectors(self.n, self.dtype))
        return self._transposed

    def _plan(
        self, samples: int, task: methods.Task, most: int, flaws: int = 0, whole: bool = False
    ) -> tuple[Sweep, list[slice]]:
        """Only the shears take the sums that derivatives by `flaws` need."""
        tiled, span = flaws > 0 or methods.is_tiled(self.n_mzi, samples, task), self._span
        if task != "fields" and span:  # a tape runs one segment at a time
            steps = self.schedule.segment_steps
            span = min(span, steps[-1] // (len(steps) - 1))
        _, shares, team = methods.split(
            tiled, self.n_mzi, samples, task, self._lanes, most, span, whole and tiled
        )
        threads.expect(len(shares) * team)
        if tiled:
            return self._tile_sweep(team), shares
        return ColumnSweep(self._for_columns(), self.schedule, team), shares

    def _tile_sweep(self, team: int) -> TileSweep:
        if self._program is None:
            real = np.finfo(self.dtype).dtype
            self._program = new_program(self.n, self.n_mzi, self.schedule, real)
        return TileSweep(self.circuit, self.schedule, self._program, team)

    def _dense_vjp(self, x: Array) -> tuple[Array, Pullback]:
        """`Wᵀ`, and the pullback of the batch that `x` holds by the time that it is called.

        The gradient depends on the batch only through Σ x δᵀ, whose rows act as the adjoints of
        the n unit vectors.
        """
        transposed, unit_pullback = self.vjp(unit_vectors(self.n, self.dtype))

        def pullback(delta: Array) -> tuple[Array, Array]:
            gamma, sums = products(delta, transposed_copy(transposed), partners=x)
            return unit_pullback(sums)[0], gamma

        return transposed, pullback

    def _for_columns(self) -> Circuit:
        """A circuit that is used again and again keeps its sines. They have the same bits."""
        phases, self._uses = self.circuit.phases, self._uses + 1
        if self._uses == _USES_TO_KEEP and phases.size <= _MOST_KEPT:
            turns = np.zeros((2, phases.size + LANES))
            fill_turns(phases, turns)
            self.circuit = self.circuit._replace(turns=checks.frozen(turns))
        return self.circuit

    def _small_vjp(self, x: Array) -> tuple[Array, Pullback]:
        circuit = self._for_columns()
        y, state = np.empty_like(x), np.zeros((len(x), 2, circuit.plane))
        planes.forward(circuit, x, state, y)

        def pullback(delta: Array) -> tuple[Array, Array]:
            gradient, gamma = np.empty(circuit.phases.size), np.empty_like(delta)
            derivatives.pull_back(circuit, state, delta, gradient, gamma)
            return gradient, gamma

        return y, pullback

    def _plan_tapes(self, x: Array, flaws: int = 0) -> tuple[Sweep, list[slice], int]:
        """The sweep, the shares, and the states that each tape may keep."""
        most = self._most_sums(x) // (3 if flaws else 1)
        whole = len(self.schedule.segment_steps) == 2
        sweep, shares = self._plan(len(x), "vjp", most, flaws, whole)
        slots = max(4, _CHECKPOINT_BYTES // max(x.nbytes, 16 * self.circuit.plane))
        size = len(shares) * (self.circuit.phases.nbytes + 8 * flaws)
        size += (4 + 2 * min(slots, sweep.segments - 1)) * x.nbytes
        checks.memory(size, "this gradient", "use a smaller batch or mesh")
        return sweep, shares, slots

    def _whole_pullback(self, sweep: TileSweep, y: Array, parts: int, flaws: int = 0) -> Pullback:
        def pullback(delta: Array) -> tuple[Array, Array]:
            gradient, gamma = np.empty(self.circuit.phases.size + flaws), np.empty_like(delta)
            sweep.pull_back(y, delta, gamma, gradient, parts)
            return gradient, gamma

        return pullback

    def _sweep_vjp(self, x: Array) -> tuple[Array, Pullback]:
        y, phases = np.empty_like(x), self.circuit.phases
        sweep, shares, slots = self._plan_tapes(x)
        if whole := _without_tapes(sweep):
            whole.forward(x, y, kept := np.empty_like(x), len(shares))
            return y, self._whole_pullback(whole, kept, len(shares))

        def record(part: int) -> Tape:
            sweep.prepare(part, len(shares))
            tape = Tape(sweep, sweep.pack(x[shares[part]]), 0, sweep.segments, slots)
            sweep.unpack(tape.finish(), y[shares[part]])
            return tape

        tapes = threads.run(record, len(shares))
        shape = x.shape

        def pullback(delta: Array) -> tuple[Array, Array]:
            gamma = np.empty(shape, self.dtype)

            def rewind(part: int) -> Array:
                gradient = np.empty(phases.size)
                adjoint = sweep.pack(delta[shares[part]], adjoint=True)
                tapes[part].rewind(adjoint, gradient, again=True)
                sweep.unpack(adjoint, gamma[shares[part]])
                return gradient

            return threads.total(threads.run(rewind, len(shares))), gamma

        return y, pullback
