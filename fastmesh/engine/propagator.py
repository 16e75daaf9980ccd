"""A mesh's operations. Each asks `planning.py` for a plan, and carries it out.

A plan has one of three forms.

- With the family `"products"`, the batch meets the mesh's matrix, which a second plan builds from
  the `n` unit vectors.
- If it `is_one_call`, a single kernel does the whole pass.
- Otherwise each share of the batch is a task on the pool of threads. The task packs its samples
  into the layout of a `Sweep`, carries them through the mesh, and unpacks them.

As everywhere in this package, `delta` is an adjoint field at the outputs and `gamma = Wᵀδ` the one
at the inputs, and a gradient is that of `Re Σ δ·(W x)`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from _fastmesh import Array, checks
from ..kernels.circuit import Circuit
from ..kernels.columns import derivatives, planes
from ..kernels.entries.from_python import fill_phasors
from ..kernels.shears import monitor
from ..kernels.shears.fold import ShearTable
from ..parallel import cancellation, threads
from ..simd.access import LANES
from . import planning
from .planning import Plan, Purpose, Sizes
from .products import products, transposed_copy, unit_vectors
from .schedule import Schedule
from .sweeps import ColumnSweep, ShearSweep, Sweep, keep_freed_blocks, new_shear_table
from .tape import Tape

RowPullback: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From `delta` to the gradient and `gamma`."""

_FEW_READINGS = 8000
"""For fewer amplitudes than this, it is quicker to store and square them than to fold the mesh."""

_READING_SAMPLES = 8
"""Samples whose amplitudes are read together. Each adds two streams of writes to memory."""

_TANGENT_SAMPLES = 16
"""Samples whose tangents travel together: enough to share the sines, and few enough for the cache.
"""

_USES_TO_KEEP = 3
"""A mesh keeps its sines from this call on. One that is used for a single vjp never pays for that.
"""

_MOST_KEPT_PHASES = 2**22
"""Beyond this, reading the sines from memory is no quicker than computing them."""


def _power_sum(fields: Array) -> Array:
    """`Σ |fields|²` over the samples, in double precision."""
    parts = fields.view(fields.real.dtype)
    squares = np.einsum("ij,ij->j", parts, parts, dtype=np.float64)
    return np.asarray(squares[::2] + squares[1::2])


class Propagator:
    """The operations of one mesh, on C-contiguous arrays of its dtype and of shape (samples, n).

    It keeps what it has computed from the phases: their sines, the table of shears and the matrix.
    """

    def __init__(
        self, circuit: Circuit, schedule: Schedule, dtype: np.dtype[Any], sizes: Sizes
    ) -> None:
        self.circuit = circuit
        self.schedule = schedule
        self.dtype = dtype
        self.sizes = sizes
        self.n = circuit.n
        self.is_single = dtype.itemsize == 8
        self._segments = len(schedule.segment_steps) - 1
        self._uses = 0
        self._table: ShearTable | None = None
        self._transposed: Array | None = None
        keep_freed_blocks()

    def plan(self, samples: int, purpose: Purpose, flaw_count: int = 0) -> Plan:
        """The plan for a call. It raises `MemoryError` if that cannot be carried out."""
        itemsize = 8 if self.is_single else 16
        plan = planning.plan(self.sizes, self._segments, itemsize, samples, purpose, flaw_count)
        if plan.memory:
            checks.memory(plan.memory, "this gradient", "use a smaller batch or mesh")
        return plan

    def forward(self, x: Array) -> Array:
        """`W x`."""
        plan = self.plan(len(x), "forward")
        if plan.family == "products":
            return products(x, self._transposed_matrix())[0]
        y = np.empty_like(x)
        if plan.is_one_call and plan.family == "columns":
            circuit = self._for_columns()
            planes.forward(circuit, x, np.zeros((len(x), 2, circuit.plane)), y)
            return y
        if plan.is_one_call:
            self._shear_sweep(plan).forward_in_one_call(x, y, y[:0])
            return y
        sweep = self._sweep(plan)

        def task(share: slice) -> None:
            state = sweep.pack(x[share])
            sweep.forward_pass(state, 0, sweep.segments)
            sweep.unpack(state, y[share])

        sweep.for_each_share(task)
        return y

    def backward(self, delta: Array) -> Array:
        """`Wᵀδ`."""
        plan = self.plan(len(delta), "transpose")
        if plan.family == "products":
            return products(delta, self.matrix())[0]
        gamma = np.empty_like(delta)
        sweep = self._sweep(plan)

        def task(share: slice) -> None:
            adjoint = sweep.pack(delta[share])
            sweep.transpose(adjoint)
            sweep.unpack(adjoint, gamma[share])

        sweep.for_each_share(task)
        return gamma

    def matrix(self) -> Array:
        """`W`, as a new array."""
        if self._transposed is None and (cone := self._cone_sweep("forward")):
            self._transposed, matrix = self._matrices_by(cone, with_matrix=True)
            return matrix
        return transposed_copy(self._transposed_matrix())

    def vjp(self, x: Array) -> tuple[Array, RowPullback]:
        """`W x`, and its pullback. The caller may change `x` and `W x` before it calls that."""
        plan = self.plan(len(x), "vjp")
        if plan.family == "products":
            kept = np.empty_like(x)
            transposed, pullback = self._vjp_by_products(kept)
            return products(x, transposed, copy=kept)[0], pullback
        if not plan.is_one_call:
            return self._vjp_with_tapes(plan, x)
        if plan.family == "columns":
            return self._small_vjp(x)
        y = np.empty_like(x)
        kept = np.empty_like(x)
        sweep = self._shear_sweep(plan)
        sweep.forward_in_one_call(x, y, kept)

        def pull_back_kept(delta: Array) -> tuple[Array, Array]:
            gamma = np.empty_like(delta)
            return sweep.backward_in_one_call(kept, delta, gamma), gamma

        return y, pull_back_kept

    def pull_back(
        self, x: Array, y: Array, delta: Array, flaw_count: int = 0
    ) -> tuple[Array, Array]:
        """What the pullback of `vjp(x)` gives, for a caller who has kept only `x` and `y = W x`.

        Where the whole mesh can be undone from `y`, this needs no forward pass. `flaw_count` is as
        for `gradient`.
        """
        plan = self.plan(len(x), "vjp", flaw_count)
        if plan.family == "products" or self._segments > 1:
            if flaw_count:
                return self.gradient(x, delta, flaw_count), self.backward(delta)
            if plan.family == "products":
                return self._vjp_by_products(x)[1](delta)
            return self._vjp_with_tapes(plan, x)[1](delta)
        gamma = np.empty_like(delta)
        if plan.is_one_call and plan.family == "shears":
            shears = self._shear_sweep(plan)
            shears.forward_in_one_call(gamma[:0], gamma[:0], gamma[:0])  # this only folds the mesh
            return shears.backward_in_one_call(y, delta, gamma, flaw_count), gamma
        sweep = self._sweep(plan)

        def task(share: slice) -> Array:
            gradient = np.empty(self.sizes.n_phases + flaw_count)
            adjoint = sweep.pack(delta[share], adjoint=True)
            sweep.backward_pass(sweep.pack(y[share]), adjoint, 0, gradient)
            sweep.unpack(adjoint, gamma[share])
            return gradient

        return threads.total(sweep.for_each_share(task)), gamma

    def gradient(self, x: Array, delta: Array, flaw_count: int = 0) -> Array:
        """The gradient alone. `Wᵀδ` is not formed, and no state is kept for a second pullback.

        Args:
            flaw_count: 0, or the number of all splitter errors and losses together. The
                derivatives by those then follow the phases' (see `unfold.gradients`).
        """
        plan = self.plan(len(x), "gradient", flaw_count)
        if plan.family == "products":
            sums = products(delta, None, partners=x)[1]  # see `_vjp_by_products`
            if cone := self._cone_sweep("vjp", flaw_count):
                transposed = self._matrices_by(cone, with_matrix=False)[0]
                return cone.backward_in_one_call(transposed, sums, None, flaw_count)
            return self.gradient(unit_vectors(self.n, self.dtype), sums, flaw_count)
        if plan.is_one_call and plan.family == "columns":
            return self._small_vjp(x)[1](delta)[0]
        if plan.is_one_call:
            y = np.empty_like(x)
            shears = self._shear_sweep(plan)
            shears.forward_in_one_call(x, y, y[:0])
            return shears.backward_in_one_call(y, delta, y[:0], flaw_count)
        sweep = self._sweep(plan)

        def task(share: slice) -> Array:
            tape = Tape(sweep, sweep.pack(x[share]), 0, sweep.segments, plan.checkpoints)
            gradient = np.empty(self.sizes.n_phases + flaw_count)
            tape.rewind(sweep.pack(delta[share], adjoint=True), gradient, again=False)
            return gradient

        return threads.total(sweep.for_each_share(task))

    def jvp(self, x: Array, rates: Array) -> tuple[Array, Array]:
        """`W x`, and its rate of change when the phases change at these `rates`."""
        plan = self.plan(len(x), "jvp")
        if plan.family == "products":
            transposed, slope = self.jvp(unit_vectors(self.n, self.dtype), rates)
            return products(x, transposed)[0], products(x, slope)[0]
        y = np.empty_like(x)
        dy = np.empty_like(x)
        sweep = ColumnSweep(self.circuit, self.schedule, plan)

        def task(share: slice) -> None:
            for chunk in cancellation.slices(share.start, share.stop, _TANGENT_SAMPLES):
                state = sweep.pack(x[chunk])
                tangent = np.zeros_like(state)
                sweep.push(rates, state, tangent)
                sweep.unpack(state, y[chunk])
                sweep.unpack(tangent, dy[chunk])

        sweep.for_each_share(task)
        return y, dy

    def readings(self, fields: Array, adjoint: bool) -> Array:
        """(samples, phases): the amplitude after every shifter. `adjoint` fields go backward."""
        out = np.empty((len(fields), self.sizes.n_phases), self.dtype)
        sweep = ColumnSweep(self.circuit, self.schedule, self.plan(len(fields), "readings"))

        def task(share: slice) -> None:
            for chunk in cancellation.slices(share.start, share.stop, _READING_SAMPLES):
                state = sweep.pack(fields[chunk])
                if adjoint:
                    sweep.transpose(state, out[chunk])
                else:
                    sweep.forward_pass(state, 0, sweep.segments, out[chunk])

        sweep.for_each_share(task)
        return out

    def monitor(self, fields: Array, backward: bool) -> tuple[Array, Array]:
        """The fields at the far ports, and the power at each shifter summed over the samples."""
        if len(fields) * self.sizes.n_phases < _FEW_READINGS:
            powers = _power_sum(self.readings(fields, backward))
            return (self.backward if backward else self.forward)(fields), powers
        out = np.empty_like(fields)
        sweep = self._shear_sweep(self.plan(len(fields), "powers"))

        def task(share: slice) -> Array:
            state = sweep.pack(fields[share])
            powers = np.empty(self.sizes.n_phases)
            cancellation.call(monitor.powers, self.circuit, sweep.table, backward, state, powers)
            sweep.unpack(state, out[share])
            return powers

        powers = threads.total(sweep.for_each_share(task))
        return out, np.maximum(powers, 0, out=powers)  # a dark arm can round to just below 0

    def _sweep(self, plan: Plan) -> Sweep:
        if plan.family == "shears":
            return self._shear_sweep(plan)
        return ColumnSweep(self._for_columns(), self.schedule, plan)

    def _shear_sweep(self, plan: Plan) -> ShearSweep:
        if self._table is None:
            real = np.finfo(self.dtype).dtype
            self._table = new_shear_table(self.n, self.sizes.n_mzi, self.schedule, real)
        return ShearSweep(self.circuit, self.schedule, plan, self._table)

    def _for_columns(self) -> Circuit:
        """The circuit, with its sines if it is used again and again. Kept ones have the
        same bits.
        """
        phases = self.circuit.phases
        self._uses += 1
        if self._uses == _USES_TO_KEEP and phases.size <= _MOST_KEPT_PHASES:
            phasors = np.zeros((2, phases.size + LANES))
            fill_phasors(phases, phasors)
            self.circuit = self.circuit._replace(phasors=checks.frozen(phasors))
        return self.circuit

    def _cone_sweep(self, purpose: Purpose, flaw_count: int = 0) -> ShearSweep | None:
        """A sweep of the unit vectors that keeps to their light cone, if their plan allows one."""
        if not (self.sizes.span and planning.shears_pay(self.sizes.n_mzi, self.n, "fields")):
            return None
        plan = self.plan(self.n, purpose, flaw_count)
        has_cone = plan.is_one_call and plan.family == "shears"
        return self._shear_sweep(plan) if has_cone else None

    def _matrices_by(self, cone: ShearSweep, with_matrix: bool) -> tuple[Array, Array]:
        """`Wᵀ`, and `W` or else an empty array."""
        transposed = np.empty((self.n, self.n), self.dtype)
        matrix = np.empty_like(transposed) if with_matrix else transposed[:0]
        cone.forward_in_one_call(None, transposed, matrix)
        return transposed, matrix

    def _transposed_matrix(self) -> Array:
        """`Wᵀ`, whose rows are the outputs for the unit vectors."""
        if self._transposed is None:
            if cone := self._cone_sweep("forward"):
                self._transposed = self._matrices_by(cone, with_matrix=False)[0]
            else:
                self._transposed = self.forward(unit_vectors(self.n, self.dtype))
        return self._transposed

    def _vjp_by_products(self, x: Array) -> tuple[Array, RowPullback]:
        """`Wᵀ`, and the pullback of the batch that `x` holds by the time that it is called.

        `Σ δ·(W x) = Σⱼ sⱼ·(W eⱼ)`, where `sⱼ` is row `j` of `Σ x δᵀ`. So the gradient of the batch
        is that of the `n` unit vectors `eⱼ`, with those rows as their adjoints.
        """
        if cone := self._cone_sweep("vjp"):
            transposed, matrix = self._matrices_by(cone, with_matrix=True)
        else:
            transposed, unit_pullback = self.vjp(unit_vectors(self.n, self.dtype))
            matrix = transposed_copy(transposed)

        def pullback(delta: Array) -> tuple[Array, Array]:
            gamma, sums = products(delta, matrix, partners=x)
            if cone:
                return cone.backward_in_one_call(transposed, sums, None), gamma
            return unit_pullback(sums)[0], gamma

        return transposed, pullback

    def _small_vjp(self, x: Array) -> tuple[Array, RowPullback]:
        """One call of the column kernels for each direction, with as little Python as can be."""
        circuit = self._for_columns()
        y = np.empty_like(x)
        state = np.zeros((len(x), 2, circuit.plane))
        planes.forward(circuit, x, state, y)

        def pullback(delta: Array) -> tuple[Array, Array]:
            gradient = np.empty(circuit.phases.size)
            gamma = np.empty_like(delta)
            derivatives.pull_back(circuit, state, delta, gradient, gamma)
            return gradient, gamma

        return y, pullback

    def _vjp_with_tapes(self, plan: Plan, x: Array) -> tuple[Array, RowPullback]:
        """Each share records a tape of its forward pass, which the pullback rewinds."""
        y = np.empty_like(x)
        sweep = self._sweep(plan)

        def record(share: slice) -> Tape:
            tape = Tape(sweep, sweep.pack(x[share]), 0, sweep.segments, plan.checkpoints)
            sweep.unpack(tape.finish(), y[share])
            return tape

        tapes = sweep.for_each_share(record)

        def pullback(delta: Array) -> tuple[Array, Array]:
            gamma = np.empty_like(delta)

            def rewind(part: int) -> Array:
                share = plan.shares[part]
                gradient = np.empty(self.sizes.n_phases)
                adjoint = sweep.pack(delta[share], adjoint=True)
                tapes[part].rewind(adjoint, gradient, again=True)
                sweep.unpack(adjoint, gamma[share])
                return gradient

            return threads.total(threads.run(rewind, len(tapes))), gamma

        return y, pullback
