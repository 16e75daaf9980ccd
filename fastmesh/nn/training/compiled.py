"""Built-in layers in a row, as the tables that `kernels/network/steps.py` runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ...engine import planning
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

_CHUNK_VALUES = 1024
"""The examples in a chunk times its ports. The fields of a few layers then fit the L2 cache."""

_CHUNK_EXAMPLES = 128
"""The fewest examples in a chunk. They repay loading each mesh's matrix."""

_LAYER_WORK = 100
"""A rough figure for any layer but a mesh, for one port and one vector of examples."""

_NO_ORDER = np.empty(0, np.int64)
NO_NOISE = np.empty(0)


def can_compile(layer: Layer, gradient: str) -> bool:
    """Whether the kernel can run this layer with this method for its `gradient`.

    A subclass that changes what a layer computes is left to Python, as are large meshes.
    """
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
    """`Feed.batches` for a single step on `total` examples, of which this thread takes a
    `share`.
    """
    return np.array([[0, total, share.start, share.stop, 0]])


class _NetworkTables:
    """Collects a network's `integers` and `reals`, and hands out positions in the kernel's
    `memory`.
    """

    def __init__(self, real: np.dtype[Any]) -> None:
        self.line = 64 // real.itemsize
        self.integers = [np.empty(0, np.int32)]
        self.reals = [np.empty(0)]
        self.floats = 0

    def append(self, arrays: list[Array], values: Array) -> int:
        """Add `values` to one of the two lists, and give the position at which they will begin."""
        arrays.append(values.ravel())
        return sum(map(len, arrays[:-1]))

    def reserve(self, size: int) -> int:
        """The position of `size` more reals in `memory`.

        Each part starts on a cache line. It takes an odd number of lines, so that the parts fall on
        different sets of the cache.
        """
        start = self.floats
        lines = -(-(size + 4 * LANES) // self.line)
        self.floats += self.line * (lines | 1)
        return start


class CompiledLayers:
    """Layers that all `can_compile`, and perhaps the loss, for batches of this size.

    The fields are in single precision if there is a mesh, and every layer gives that.
    """

    def __init__(
        self, layers: Sequence[Any], ports: int, dtype: np.dtype[Any], batch: int, trim: bool
    ) -> None:
        """Take the layers, and the number of `ports` and the `dtype` of their input. With `trim`,
        the meshes' gradients are measured by TRIM.
        """
        self.layers = layers
        self.trim = trim
        self.batch = batch
        self.widths = [ports]
        """The number of ports before each layer, and after the last."""
        self.fields = np.dtype("F" if any(isinstance(layer, Mesh) for layer in layers) else "D")
        for layer in layers:
            ports, dtype = output_of(layer, ports, dtype) or (0, dtype)
            self.widths.append(ports)
            self.fields = np.promote_types(self.fields, dtype)
        self.nothing = np.empty((0, 0), np.finfo(self.fields).dtype)
        self._reals_per_double = 8 // self.nothing.itemsize
        self.dtype = dtype
        self.size = sum(layer.parameters.size for layer in layers)
        self.draws = sum(w for x, w in zip(layers, self.widths, strict=False) if type(x) is Dropout)
        """Random numbers per example."""
        self.loss: tuple[int, losses.LossSettings] = losses.SQUARED_ERROR, (0.0, 0.0, 0.0)
        self.chunk = max(_CHUNK_EXAMPLES, _CHUNK_VALUES // max(self.widths) // 8 * 8)
        self._networks: dict[int, tuple[steps.CompiledNetwork, int]] = {}
        self._memories: dict[tuple[int, int], Array] = {}
        self.fixed_work = 0.0
        """The work of a step that does not depend on its batch, and that each thread repeats."""
        self.work = 0.0
        """The work of one example."""
        self._dense = [self._count_work(*pair) for pair in zip(layers, self.widths, strict=False)]

    def _count_work(self, layer: Layer, ports: int) -> bool:
        """Add a layer's work to the totals, and tell whether it is a mesh that goes through its
        matrix.
        """
        if not isinstance(layer, Mesh):
            self.work += _LAYER_WORK * ports / LANES
            return False
        count = len(hardware_of(layer).blocks)
        dense, fixed, shared = planning.plan_blocks(
            ports, count, self.batch, True, LANES * self._reals_per_double
        )
        self.fixed_work += fixed
        self.work += shared / self.batch * (1 + self.trim)
        return dense

    def _describe(self, index: int, chunk: int, tables: _NetworkTables, op: dict[str, Any]) -> None:
        """Fill in the fields of `steps.OPERATION` that depend on the layer's kind."""
        layer = self.layers[index]
        ports = self.widths[index]
        if isinstance(layer, Mesh):
            hardware = hardware_of(layer)
            dense = self._dense[index]
            blocks = hardware.blocks
            splitters = hardware.splitters
            attenuation = hardware.attenuation
            tau = self.trim * 10 ** (layer.loss_db[:, 0].sum() / -10)
            op.update(kind=steps.MESH, n_mzi=layer.n_mzi, cell=hardware.architecture.code)
            op.update(integers=tables.append(tables.integers, blocks), count=len(blocks))
            op.update(splitters=tables.append(tables.reals, splitters), row=splitters.shape[1])
            op.update(
                attenuation=tables.append(tables.reals, attenuation) if attenuation.size else -1,
                dense=dense,
            )
            op.update(kept=tables.reserve(single.storage_size(ports, len(blocks), dense)))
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
            op["kept"] = tables.reserve(2 * chunk * ports)

    def _lay_out(self, chunk: int) -> tuple[steps.CompiledNetwork, int]:
        """The tables for chunks of this many examples, and the number of reals in their
        `memory`.
        """
        tables = _NetworkTables(self.nothing.dtype)
        rows = []
        first = 0
        positions = [tables.reserve(2 * chunk * width) for width in self.widths]
        widest = max(self.widths)
        for index, layer in enumerate(self.layers):
            op: dict[str, Any] = dict.fromkeys(steps.OPERATION.names or (), 0)
            op["inputs"], op["outputs"] = self.widths[index : index + 2]
            op["source"], op["target"] = positions[index : index + 2]
            op["parameter"], op["parameters"] = first, layer.parameters.size
            first += op["parameters"]
            self._describe(index, chunk, tables, op)
            rows.append(tuple(op.values()))
        fields = 2 * chunk * widest
        meshes = max((layer.n for layer in self.layers if isinstance(layer, Mesh)), default=0)
        network = steps.CompiledNetwork(
            np.array(rows, steps.OPERATION),
            np.concatenate(tables.integers),
            np.concatenate(tables.reals),
            chunk,
            (tables.reserve(fields), tables.reserve(fields)),
            tables.reserve(fields),
            tables.reserve(BEAMS * fields) if self.trim else None,
            tables.reserve(
                self._reals_per_double
                * max(single.scratch_size(meshes), losses.scratch_size(widest))
            ),
            *self.loss,
        )
        return network, tables.floats

    def _workspace(self, chunk: int, part: int = 0) -> tuple[steps.CompiledNetwork, Array]:
        """The tables, and the `memory` of the thread with the number `part`. Both are kept for the
        next step.
        """
        if chunk not in self._networks:
            self._networks[chunk] = self._lay_out(chunk)
        network, size = self._networks[chunk]
        if (chunk, part) not in self._memories:
            checks.memory(
                8 * size // self._reals_per_double,
                "training on this batch",
                "use a smaller batch_size",
            )
            memory = self._memories[chunk, part] = aligned((size,), self.nothing.dtype)
            memory[:] = 0
        return network, self._memories[chunk, part]

    def as_reals(self, fields: Array) -> Array:
        """Fields as the kernel reads them, with real and imaginary parts in turn."""
        return as_parts(fields, self.fields)

    def shares(self, examples: int) -> list[slice]:
        return threads.shares(examples, LANES, int(self.work * examples) // 2, examples)

    def epochs(
        self, data: tuple[Array, Array], orders: list[Array], noise: list[Array], learner: Learner
    ) -> bool:
        """Take whole epochs in one call, and tell whether everything stayed finite.

        Args:
            data: The inputs and the targets, from `as_reals`.
            orders: Each epoch's order of the examples. It is empty if one batch holds them all.
            noise: Each epoch's random numbers. It is empty if there is no dropout.
        """
        count = len(data[0])
        network, memory = self._workspace(min(self.chunk, self.batch))
        starts = np.arange(0, count, self.batch)
        batches = np.zeros((len(learner.values), 5), int)
        epoch, start = np.divmod(np.arange(len(batches)), len(starts))
        passed = count * epoch + starts[start]
        batches[:, steps.START] = passed * bool(orders)
        batches[:, steps.DRAWS] = passed * self.draws
        batches[:, steps.TOTAL] = batches[:, steps.HIGH] = (count - starts[start]).clip(
            0, self.batch
        )
        order = np.concatenate([_NO_ORDER, *orders])
        drawn = np.concatenate([NO_NOISE, *noise])
        actions = steps.GATHER | steps.FORWARD | steps.SCORE | steps.BACKWARD | steps.UPDATE
        feed = Feed(*data, order, drawn, batches)
        done = cancellation.call(steps.run, network, actions, memory, feed, learner, self.nothing)
        return done == len(batches)

    def one_step(
        self,
        parameters: Array,
        data: tuple[Array, Array],
        order: Array | None,
        noise: Array,
        output: Array | None = None,
    ) -> tuple[float, Array]:
        """The loss of one batch, and its gradient. If `output` is given, it is filled in place of
        the gradient.

        `order` has the numbers of the batch's examples, or is None for all of them.
        """
        total, rows = (len(data[0]), _NO_ORDER) if order is None else (len(order), order)
        shares = self.shares(total)
        state = np.array(parameters[None])
        spaces = [self._workspace(min(self.chunk, self.batch), k) for k in range(len(shares))]
        actions = steps.GATHER | steps.FORWARD | steps.SCORE * bool(data[1].shape[1])
        actions |= steps.BACKWARD * (output is None)
        out = self.nothing if output is None else output.view(self.nothing.dtype)

        def task(part: int) -> Array:
            network, memory = spaces[part]
            result = np.zeros(self.size + 1)
            feed = Feed(*data, rows, noise, _one_batch(total, shares[part]))
            learner = Learner(state, result[1:], result[:1])
            cancellation.call(steps.run, network, actions, memory, feed, learner, out)
            return result

        result = threads.total(threads.run(task, len(shares)))
        return float(result[0]), result[1:]

    def vjp(self, parameters: Array, x: Array, noise: Array) -> tuple[Array, Any]:
        """The output and the pullback, for use among layers that run in Python. The whole batch
        stays in `memory` until the pullback is called.
        """
        if x.shape[-1] != self.widths[0]:
            raise ValueError(f"x must have shape (..., {self.widths[0]}), got {x.shape}")
        rows = x.size // self.widths[0]
        shape = x.shape[:-1]
        state = np.array(parameters[None])
        chunk = 1 << (rows - 1).bit_length() if rows > self.batch else self.batch
        network, memory = self._workspace(chunk)
        feed = Feed(self.nothing, self.nothing, _NO_ORDER, noise, _one_batch(rows, slice(0, rows)))

        def fields(start: int, ports: int) -> Array:
            return memory[start : start + 2 * rows * ports].view(self.fields).reshape(*shape, ports)

        def run(actions: int, gradient: Array) -> None:
            learner = Learner(state, gradient, np.zeros(1))
            actions |= steps.INPUT_ADJOINT
            cancellation.call(steps.run, network, actions, memory, feed, learner, self.nothing)

        def pullback(delta: Array) -> tuple[Array, Array]:
            fields(network.adjoints[0], self.widths[-1])[...] = delta
            run(steps.BACKWARD, gradient := np.empty(self.size))
            return gradient, fields(network.adjoints[0], self.widths[0]).copy()

        fields(0, self.widths[0])[...] = x
        run(steps.FORWARD, NO_NOISE)
        return self.typed(fields(network.operations["target"][-1], self.widths[-1])), pullback

    def typed(self, output: Array) -> Array:
        """A copy of the type that the layers themselves would give."""
        return (output if self.dtype.kind == "c" else output.real).astype(self.dtype)
