"""Built-in layers in a row, as the tables that `kernels/network/steps.py` runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ...engine import methods
from ...engine.sweeps import aligned
from ...kernels.blocks import single
from ...kernels.blocks.interference import BEAMS
from ...kernels.network import losses, steps
from ...kernels.network.steps import Feed, Learner
from ...mesh import Mesh, hardware_of
from ...parallel import cancellation, threads
from ...simd.access import LANES
from ..activations import has_formula
from ..layer import Dropout, Layer, Select
from ..linear import Diagonal
from ..losses import as_parts

_CHUNK_VALUES = 1024  # examples times ports in a chunk, so that a few layers fit the L2 cache
_CHUNK_EXAMPLES = 128  # at least, to repay loading each matrix
_NO_ORDER, NO_NOISE = np.empty(0, np.int64), np.empty(0)


def can_compile(layer: Layer, gradient: str) -> bool:
    """A subclass that changes what a layer computes is left to Python, as are large meshes."""
    if type(layer) is not Mesh:
        return has_formula(layer) or type(layer) in (Select, Dropout, Diagonal)
    hardware = hardware_of(layer)
    measurable = gradient == "adjoint" or (gradient == "trim" and hardware.has_even_loss)
    return measurable and hardware.runs_as_blocks


def output_of(layer: Any, ports: int, dtype: np.dtype[Any]) -> tuple[int, np.dtype[Any]] | None:
    """The ports and the type that a compiled layer makes of these, or None if they do not fit."""
    if isinstance(layer, Mesh):
        return (ports, layer.dtype) if ports == layer.n else None
    if type(layer) is Select:
        return (len(layer.ports), dtype) if max(layer.ports) < ports else None
    if type(layer) is Diagonal:
        return (layer.outputs, dtype) if layer.values.size <= ports else None
    return ports, dtype if type(layer) is Dropout else layer.result_type(dtype)


def _one_batch(total: int, share: slice) -> Array:
    return np.array([[0, total, share.start, share.stop, 0]])


class _Tables:
    """Arrays laid end to end, and room handed out in an arena."""

    def __init__(self, real: np.dtype[Any]) -> None:
        self.line = 64 // real.itemsize
        self.integers, self.reals, self.floats = [np.empty(0, np.int32)], [np.empty(0)], 0

    def append(self, arrays: list[Array], values: Array) -> int:
        arrays.append(values.ravel())
        return sum(map(len, arrays[:-1]))

    def room(self, size: int) -> int:
        """Parts start on a cache line, and an odd number of them apart."""
        start, lines = self.floats, -(-(size + 4 * LANES) // self.line)
        self.floats += self.line * (lines | 1)
        return start


class Chain:
    """Layers that all `can_compile`, and perhaps the loss, for batches of this size.

    The fields are in single precision if there is a mesh, and every layer gives that.
    """

    def __init__(
        self, layers: Sequence[Any], ports: int, dtype: np.dtype[Any], batch: int, trim: bool
    ) -> None:
        self.layers, self.trim, self.batch, self.widths = layers, trim, batch, [ports]
        self.fields = np.dtype("F" if any(isinstance(layer, Mesh) for layer in layers) else "D")
        for layer in layers:
            ports, dtype = output_of(layer, ports, dtype) or (0, dtype)
            self.widths.append(ports)
            self.fields = np.promote_types(self.fields, dtype)
        self.nothing = np.empty((0, 0), np.finfo(self.fields).dtype)
        self._doubled = 8 // self.nothing.itemsize  # floats in the room of a double
        self.dtype, self.size = dtype, sum(layer.parameters.size for layer in layers)
        self.draws = sum(w for x, w in zip(layers, self.widths, strict=False) if type(x) is Dropout)
        """Random numbers per example."""
        self.loss: tuple[int, losses.Settings] = losses.SQUARED_ERROR, (0.0, 0.0, 0.0)
        self.chunk = max(_CHUNK_EXAMPLES, _CHUNK_VALUES // max(self.widths) // 8 * 8)
        self._plans: dict[int, tuple[steps.Plan, int]] = {}
        self._arenas: dict[tuple[int, int], Array] = {}
        self.fixed_work = self.work = 0.0
        """Of a step: what each thread repeats, and what they can share, per example."""
        self._dense = [self._count_work(*pair) for pair in zip(layers, self.widths, strict=False)]

    def _count_work(self, layer: Layer, ports: int) -> bool:
        if not isinstance(layer, Mesh):
            self.work += 100 * ports / LANES
            return False
        count = len(hardware_of(layer).elements)
        dense, fixed, shared = methods.block_work(
            ports, count, self.batch, True, LANES * self._doubled
        )
        self.fixed_work += fixed
        self.work += shared / self.batch * (1 + self.trim)
        return dense

    def _describe(self, index: int, chunk: int, tables: _Tables, op: dict[str, Any]) -> None:
        layer, ports = self.layers[index], self.widths[index]
        if isinstance(layer, Mesh):
            hardware, dense = hardware_of(layer), self._dense[index]
            elements, splitters, gains = hardware.elements, hardware.splitters, hardware.gains
            tau = self.trim * 10 ** (layer.loss_db[:, 0].sum() / -10)
            op.update(kind=steps.MESH, n_mzi=layer.n_mzi, cell=hardware.architecture.code)
            op.update(integers=tables.append(tables.integers, elements), count=len(elements))
            op.update(splitters=tables.append(tables.reals, splitters), row=splitters.shape[1])
            op.update(gains=tables.append(tables.reals, gains) if gains.size else -1, dense=dense)
            op.update(kept=tables.room(single.room_size(ports, len(elements), dense)))
            offsets = hardware.offsets
            op.update(offsets=tables.append(tables.reals, offsets) if offsets.size else -1)
            op.update(settings=(tau, 0, 0, 0))
        elif type(layer) is Select:
            op.update(kind=steps.SELECT, count=len(layer.ports))
            op.update(integers=tables.append(tables.integers, np.array(layer.ports, np.int32)))
        elif type(layer) is Diagonal:
            op.update(kind=steps.DIAGONAL, count=layer.values.size)
        elif type(layer) is Dropout:
            earlier = zip(self.layers[:index], self.widths, strict=False)
            op.update(kind=steps.DROPOUT, count=ports, settings=(layer.probability, 0, 0, 0))
            op.update(kept=sum(width for other, width in earlier if type(other) is Dropout))
        else:
            op["kind"], op["settings"] = layer.formula()
            op["kept"] = tables.room(2 * chunk * ports)

    def _plan(self, chunk: int) -> tuple[steps.Plan, int]:
        """The plan for chunks of this many examples, and the size of its arena."""
        tables, rows, first = _Tables(self.nothing.dtype), [], 0
        slots, widest = [tables.room(2 * chunk * width) for width in self.widths], max(self.widths)
        for index, layer in enumerate(self.layers):
            op: dict[str, Any] = dict.fromkeys(steps.OPERATION.names or (), 0)
            op["inputs"], op["outputs"] = self.widths[index : index + 2]
            op["source"], op["target"] = slots[index : index + 2]
            op["parameter"], op["parameters"] = first, layer.parameters.size
            first += op["parameters"]
            self._describe(index, chunk, tables, op)
            rows.append(tuple(op.values()))
        fields = 2 * chunk * widest
        meshes = max((layer.n for layer in self.layers if isinstance(layer, Mesh)), default=0)
        plan = steps.Plan(
            np.array(rows, steps.OPERATION),
            np.concatenate(tables.integers),
            np.concatenate(tables.reals),
            chunk,
            (tables.room(fields), tables.room(fields)),
            tables.room(fields),
            tables.room(BEAMS * fields * self.trim),
            tables.room(
                self._doubled * max(single.scratch_size(meshes), losses.scratch_size(widest))
            ),
            *self.loss,
        )
        return plan, tables.floats

    def _workspace(self, chunk: int, part: int = 0) -> tuple[steps.Plan, Array]:
        if chunk not in self._plans:
            self._plans[chunk] = self._plan(chunk)
        plan, size = self._plans[chunk]
        if (chunk, part) not in self._arenas:
            checks.memory(
                8 * size // self._doubled, "training on this batch", "use a smaller batch_size"
            )
            arena = self._arenas[chunk, part] = aligned((size,), self.nothing.dtype)
            arena[:] = 0
        return plan, self._arenas[chunk, part]

    def parts(self, fields: Array) -> Array:
        """As the kernel reads them."""
        return as_parts(fields, self.fields)

    def shares(self, examples: int) -> list[slice]:
        return threads.shares(examples, LANES, int(self.work * examples) // 2, examples)

    def epochs(
        self, data: tuple[Array, Array], orders: list[Array], noise: list[Array], learner: Learner
    ) -> bool:
        """Take whole epochs in one call, and tell whether everything stayed finite.

        Each has an order, unless one batch holds all examples, and random numbers if they are used.
        """
        count, (plan, arena) = len(data[0]), self._workspace(min(self.chunk, self.batch))
        starts, batches = np.arange(0, count, self.batch), np.zeros((len(learner.values), 5), int)
        epoch, start = np.divmod(np.arange(len(batches)), len(starts))
        passed = count * epoch + starts[start]
        batches[:, steps.START] = passed * bool(orders)
        batches[:, steps.DRAWS] = passed * self.draws
        batches[:, steps.TOTAL] = batches[:, steps.HIGH] = (count - starts[start]).clip(
            0, self.batch
        )
        order, drawn = np.concatenate([_NO_ORDER, *orders]), np.concatenate([NO_NOISE, *noise])
        parts = steps.GATHER | steps.FORWARD | steps.SCORE | steps.BACKWARD | steps.UPDATE
        feed = Feed(*data, order, drawn, batches)
        done = cancellation.call(steps.run, plan, parts, arena, feed, learner, self.nothing)
        return done == len(batches)

    def one_step(
        self,
        parameters: Array,
        data: tuple[Array, Array],
        order: Array | None,
        noise: Array,
        output: Array | None = None,
    ) -> tuple[float, Array]:
        """The loss of these examples, and its gradient unless the output is asked for instead."""
        total, rows = (len(data[0]), _NO_ORDER) if order is None else (len(order), order)
        shares, state = self.shares(total), np.array(parameters[None])
        spaces = [self._workspace(min(self.chunk, self.batch), k) for k in range(len(shares))]
        parts = steps.GATHER | steps.FORWARD | steps.SCORE * bool(data[1].shape[1])
        parts |= steps.BACKWARD * (output is None)
        out = self.nothing if output is None else output.view(self.nothing.dtype)

        def task(part: int) -> Array:
            (plan, arena), result = spaces[part], np.zeros(self.size + 1)
            feed = Feed(*data, rows, noise, _one_batch(total, shares[part]))
            learner = Learner(state, result[1:], result[:1])
            cancellation.call(steps.run, plan, parts, arena, feed, learner, out)
            return result

        result = threads.total(threads.run(task, len(shares)))
        return float(result[0]), result[1:]

    def vjp(self, parameters: Array, x: Array, noise: Array) -> tuple[Array, Any]:
        """As a layer among others. The whole batch stays in the arena until the pullback."""
        if x.shape[-1] != self.widths[0]:
            raise ValueError(f"x must have shape (..., {self.widths[0]}), got {x.shape}")
        rows, shape, state = x.size // self.widths[0], x.shape[:-1], np.array(parameters[None])
        chunk = 1 << (rows - 1).bit_length() if rows > self.batch else self.batch
        plan, arena = self._workspace(chunk)
        feed = Feed(self.nothing, self.nothing, _NO_ORDER, noise, _one_batch(rows, slice(0, rows)))

        def fields(start: int, ports: int) -> Array:
            return arena[start : start + 2 * rows * ports].view(self.fields).reshape(*shape, ports)

        def run(parts: int, gradient: Array) -> None:
            learner = Learner(state, gradient, np.zeros(1))
            parts |= steps.INPUT_ADJOINT
            cancellation.call(steps.run, plan, parts, arena, feed, learner, self.nothing)

        def pullback(delta: Array) -> tuple[Array, Array]:
            fields(plan.adjoints[0], self.widths[-1])[...] = delta
            run(steps.BACKWARD, gradient := np.empty(self.size))
            return gradient, fields(plan.adjoints[0], self.widths[0]).copy()

        fields(0, self.widths[0])[...] = x
        run(steps.FORWARD, NO_NOISE)
        return self.typed(fields(plan.operations["target"][-1], self.widths[-1])), pullback

    def typed(self, output: Array) -> Array:
        """A copy of the type that the layers themselves would give."""
        return (output if self.dtype.kind == "c" else output.real).astype(self.dtype)
