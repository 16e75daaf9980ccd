"""Whole training steps, for any network of built-in layers.

A network is a table of operations that one kernel walks, so nothing is compiled for a particular
network. In each step the examples pass in chunks that stay in the cache, from the first layer to
the loss and back.

All fields lie in one flat array, `memory`. Each layer's output has its own place there, since the
backward pass needs it, and the adjoints alternate between two places. That array and the examples
have one precision. Parameters, gradients and losses are always in double.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...parallel.tokens import is_cancelled
from ...simd.access import lanes_of, load, store
from ...simd.buffers import clear
from ...simd.jit import inline, kernel, routine
from ...simd.views import onward, window, words_at
from ..blocks import single
from ..blocks.interference import measure
from . import activations, losses

MESH, SELECT, DIAGONAL, DROPOUT = range(-4, 0)
"""Kinds of operation. Those of the activations are 0 and above."""


GATHER, FORWARD, SCORE, BACKWARD, INPUT_ADJOINT, UPDATE = (1 << bit for bit in range(6))
"""Flags for the `actions` of a step: copy its examples to `memory`; run the layers; take the loss;
backpropagate; go on to the adjoint of the input; and let the optimizer change the parameters.
"""


_STEPS_PER_CHECK = 16  # of the token: the smallest networks take only a microsecond for a step

OPERATION = np.dtype(
    [
        ("kind", np.int64),
        ("inputs", np.int64),  # the number of ports before the layer
        ("outputs", np.int64),  # and after it
        ("source", np.int64),  # the position of its input in `memory`
        ("target", np.int64),  # that of its output
        # That of what it keeps for the backward pass. For a dropout, it is the number of random
        # numbers that the earlier layers take for each example.
        ("kept", np.int64),
        ("parameter", np.int64),  # the number of its first parameter
        ("parameters", np.int64),  # how many it has
        ("integers", np.int64),  # the position of its ports or blocks in the network's `integers`
        ("count", np.int64),  # how many of those it has, or how many ports it acts on
        # An activation's settings. For a dropout, the first is its probability. For a mesh, it is
        # the power transmission if the gradient is measured by TRIM, and otherwise 0.
        ("settings", np.float64, 4),
        # The rest are for meshes, as in `single.BlockMesh`.
        ("n_mzi", np.int64),
        ("cell", np.int64),
        ("dense", np.int64),
        ("splitters", np.int64),  # the position of that table in the network's `reals`
        ("row", np.int64),  # the length of its rows
        ("attenuation", np.int64),  # a position in `reals`, or −1 if there is none
        ("offsets", np.int64),  # likewise
    ]
)
"""One layer, as a row of the network's table."""


class CompiledNetwork(NamedTuple):
    """A network and its loss as tables."""

    operations: Array
    """An `OPERATION` for each layer."""
    integers: Array
    reals: Array
    chunk: int
    """The most examples that pass at a time."""
    adjoints: tuple[int, int]
    """The positions in `memory` of the two places for adjoints."""
    targets: int
    """The position of a chunk's targets."""
    beams: int | None
    """The position of the scratch for TRIM, or None without TRIM."""
    scratch: int
    """The position of the scratch that the meshes and the loss share."""
    loss: int
    """One of the kinds in `losses.py`."""
    loss_settings: tuple[float, float, float]


START, TOTAL, LOW, HIGH, DRAWS = range(5)
"""The columns of `Feed.batches`.

- `START` and `TOTAL`: where the batch begins in `order`, or else in the examples, and its length.
- `LOW` and `HIGH`: the range within the batch that is this thread's share.
- `DRAWS`: where its random numbers begin in `noise`.
"""


PARAMETERS, PREVIOUS, MEAN, SQUARE = range(4)
"""The rows of a state: the parameters, those before the last step, and any moments of Adam."""


class Feed(NamedTuple):
    """The examples, with a row each, and the batches to be taken from them."""

    x: Array
    targets: Array
    order: Array
    """The numbers of the examples in the order of their use, or empty if they are used as they
    come.
    """
    noise: Array
    """Uniform random numbers for the dropouts, or empty if those are to let everything pass."""
    batches: Array
    """A row for each step."""


class Learner(NamedTuple):
    """The optimizer's arrays, which the steps change in place."""

    state: Array
    gradient: Array
    values: Array
    """One for each step. It comes with the learning rates, and leaves with the losses."""
    settings: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Adam's β₁, β₂ and ε."""
    first_step: int = 0
    """How many steps were taken before this call, for Adam's correction of its bias."""


class _Chunk(NamedTuple):
    """Examples `first` to `first + rows − 1` of a step's `total`, with that step's `noise`."""

    parameters: Array
    noise: Array
    total: int
    first: int
    rows: int


@inline
def _mesh(network: CompiledNetwork, index: int, memory: Array) -> single.BlockMesh:
    """The layer with this index, as the block kernels take it."""
    op = network.operations[index]
    return single.BlockMesh(
        op.inputs,
        op.n_mzi,
        op.cell,
        op.dense != 0,
        window(network.integers, (op.integers, op.count, 4)),
        window(network.reals, (op.splitters, 0, op.row)),
        window(network.reals, (op.attenuation, op.count * (op.attenuation >= 0), 2)),
        window(network.reals, (op.offsets, op.parameters * (op.offsets >= 0))),
        onward(memory, op.kept),
        onward(memory, network.scratch),
    )


@inline
def _settings(
    network: CompiledNetwork, index: int, parameters: Array
) -> activations.ActivationSettings:
    """An activation's settings. If it has a parameter, that takes the place of the first."""
    op = network.operations[index]
    first = parameters[op.parameter] if op.parameters else op.settings[0]
    return first, op.settings[1], op.settings[2], op.settings[3]


@inline
def _copy(source: Array, start: int, size: int, target: Array, position: int) -> None:
    for at in range(0, size, lanes_of(source)):
        store(target, position + at, size - at, load(source, start + at, size - at))


@routine
def _linear_layer(
    network: CompiledNetwork, index: int, back: bool, chunk: _Chunk, source: Array, out: Array
) -> None:
    """Apply a selection, a diagonal or a dropout to `source`, or if `back` its transpose."""
    op = network.operations[index]
    parameters = chunk.parameters
    noise = onward(chunk.noise, op.kept * chunk.total + chunk.first * op.count)
    if back or op.kind == DIAGONAL:
        clear(out)
    for k in range(op.count):
        port = network.integers[op.integers + k] if op.kind == SELECT else k
        start = np.uint64(2 * (k if back else port))
        goal = np.uint64(2 * (port if back else k))
        factor = parameters[op.parameter + k] if op.kind == DIAGONAL else 1.0
        one = np.uint64(1)
        for row in range(len(out)):
            if op.kind == DROPOUT:
                factor = 1.0 * (noise.size == 0 or noise[row * op.count + k] >= op.settings[0])
            out[row, goal] = factor * source[row, start]
            out[row, goal + one] = factor * source[row, start + one]


@routine
def _forward(network: CompiledNetwork, memory: Array, chunk: _Chunk) -> None:
    """Carry a chunk from its place in `memory` through all layers."""
    parameters = chunk.parameters
    rows = chunk.rows
    for index in range(len(network.operations)):
        op = network.operations[index]
        x = window(memory, (op.source, rows, 2 * op.inputs))
        y = window(memory, (op.target, rows, 2 * op.outputs))
        if op.kind == MESH:
            single.forward(_mesh(network, index, memory), x, y)
        elif op.kind < 0:
            _linear_layer(network, index, False, chunk, x, y)
        else:
            settings = _settings(network, index, parameters)
            activations.activate(op.kind, settings, x, y, onward(memory, op.kept))


@routine
def _backward(
    network: CompiledNetwork,
    memory: Array,
    chunk: _Chunk,
    to_input: bool,
    gradient: Array,
    beams: int | None,
) -> None:
    """Backpropagate a chunk from the adjoint in the first of its two places, and add to `gradient`.

    If it goes on `to_input`, the adjoint of the network's input ends up in that first place too.
    `beams` is the network's. Numba compiles no TRIM if it gets that as an argument that is None.
    """
    here, there = network.adjoints
    parameters = chunk.parameters
    rows = chunk.rows
    for index in range(len(network.operations) - 1, -1, -1):
        op = network.operations[index]
        x = window(memory, (op.source, rows, 2 * op.inputs))
        delta = window(memory, (here, rows, 2 * op.outputs))
        gamma = window(memory, (there, rows, 2 * op.inputs))
        if op.kind >= 0:
            settings = _settings(network, index, parameters)
            kept = onward(memory, op.kept)
            slope = activations.pull_back(op.kind, settings, x, kept, delta)
            if op.parameters:
                gradient[op.parameter] += slope
            continue
        if op.kind == MESH:
            mesh = _mesh(network, index, memory)
            y = window(memory, (op.target, rows, 2 * op.outputs))
            if beams is not None and op.settings[0]:
                measure(mesh, op.settings[0], x, y, delta, gamma, onward(memory, beams))
            else:
                wanted = window(memory, (there, rows * (to_input or index > 0), 2 * op.inputs))
                single.backward(mesh, x, y, delta, wanted)
        else:
            for k in range(op.parameters):
                for row in range(rows):
                    slope = delta[row, 2 * k] * x[row, 2 * k]
                    gradient[op.parameter + k] += slope - delta[row, 2 * k + 1] * x[row, 2 * k + 1]
            _linear_layer(network, index, True, chunk, delta, gamma)
        here, there = there, here
    if to_input and here != network.adjoints[0]:
        _copy(memory, here, 2 * rows * network.operations[0].inputs, memory, there)


@routine
def update(
    settings: tuple[float, float, float], rate: float, step: int, gradient: Array, state: Array
) -> bool:
    """Take step number `step` of an optimizer in place, and tell whether the parameters stay
    finite.

    It is Adam if `state` has rows for moments, and plain gradient descent if not. `gradient` is
    used up.
    """
    beta1, beta2, epsilon = settings
    bad = 0
    if len(state) > MEAN:
        rate = rate / (1 - beta1 ** (step + 1.0))
        unbias = 1 / (1 - beta2 ** (step + 1.0))
        for k in range(gradient.size):
            state[MEAN, k] = beta1 * state[MEAN, k] + (1 - beta1) * gradient[k]
            state[SQUARE, k] = beta2 * state[SQUARE, k] + (1 - beta2) * gradient[k] ** 2
            gradient[k] = state[MEAN, k] / (math.sqrt(state[SQUARE, k] * unbias) + epsilon)
    for k in range(gradient.size):
        state[PREVIOUS, k] = state[PARAMETERS, k]
        state[PARAMETERS, k] -= rate * gradient[k]
        bad += not abs(state[PARAMETERS, k]) < math.inf
    return bad == 0


@inline
def _gather(network: CompiledNetwork, memory: Array, feed: Feed, start: int, rows: int) -> None:
    """Copy `rows` examples and their targets to `memory`, from this `start` in the feed's order."""
    together = 1 if feed.order.size else rows
    for row in range(0, rows, together):
        k = feed.order[start + row] if feed.order.size else start
        for source, place in (
            (feed.x, network.operations[0].source),
            (feed.targets, network.targets),
        ):
            width = source.shape[1]
            _copy(source, k * width, together * width, memory, place + row * width)


@inline
def _run(
    network: CompiledNetwork,
    actions: int,
    memory: Array,
    feed: Feed,
    learner: Learner,
    output: Array,
    token: Array,
) -> int:
    state, gradient, values, settings, first_step = learner
    batches = feed.batches
    parameters = window(state, (0, state.shape[1]))
    last = network.operations[len(network.operations) - 1]
    for step in range(len(batches)):
        total = batches[step, TOTAL]
        high = batches[step, HIGH]
        value = 0.0
        for index in range(len(network.operations) if actions & FORWARD else 0):
            op = network.operations[index]
            if op.kind == MESH:
                phases = window(parameters, (op.parameter, op.parameters))
                single.begin(
                    _mesh(network, index, memory), phases, actions & (BACKWARD | INPUT_ADJOINT) != 0
                )
        if actions & BACKWARD:
            clear(gradient)
        for first in range(batches[step, LOW], high, network.chunk):
            is_due = first > batches[step, LOW] or step % _STEPS_PER_CHECK == _STEPS_PER_CHECK - 1
            if is_due and is_cancelled(token):
                return step
            rows = min(network.chunk, high - first)
            chunk = _Chunk(parameters, onward(feed.noise, batches[step, DRAWS]), total, first, rows)
            if actions & GATHER:
                _gather(network, memory, feed, batches[step, START] + first, rows)
            if actions & FORWARD:
                _forward(network, memory, chunk)
            y = window(memory, (last.target, rows, 2 * last.outputs))
            if output.size:
                _copy(y, 0, y.size, output, first * y.shape[1])
            if actions & SCORE:
                wanted = window(memory, (network.targets, rows, feed.targets.shape[1]))
                delta = window(memory, (network.adjoints[0], rows, y.shape[1]))
                doubles = losses.scratch_size(last.outputs)
                scratch = words_at(onward(memory, network.scratch).ctypes.data, doubles, np.float64)
                value += losses.score(
                    network.loss, network.loss_settings, 1 / total, y, wanted, delta, scratch
                )
            if actions & BACKWARD:
                to_input = actions & INPUT_ADJOINT != 0
                _backward(network, memory, chunk, to_input, gradient, network.beams)
        for index in range(len(network.operations) if actions & BACKWARD else 0):
            op = network.operations[index]
            if op.kind == MESH:
                single.end(
                    _mesh(network, index, memory), window(gradient, (op.parameter, op.parameters))
                )
        rate = values[step]
        values[step] = value
        if not abs(value) < math.inf:
            return step
        if actions & UPDATE and not update(settings, rate, first_step + step, gradient, state):
            return step
    return len(batches)


@kernel
def run(
    network: CompiledNetwork,
    actions: int,
    memory: Array,
    feed: Feed,
    learner: Learner,
    output: Array,
    token: Array,
) -> int:
    """Do these `actions` for each of the feed's batches, and give the number of steps in which all
    stayed finite.

    Unless it is empty, `output` receives that of the network. Without `GATHER`, the input must
    already be in its place in `memory`. A helper does the work, so that its many views count no
    references.
    """
    return _run(network, actions, memory, feed, learner, output, token)
