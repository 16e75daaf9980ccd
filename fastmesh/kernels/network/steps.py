"""Whole training steps, for any network of built-in layers.

A network is a table of operations that one kernel walks, so nothing is compiled per network. The
examples pass in chunks that stay in the cache, from the first layer to the loss and back. Each
operation's output has its own place in one `arena`; two adjoints take turns. The arena and the
examples have one precision. Parameters, gradients and losses are always in double.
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
"""Kinds of operation, besides those of the activations."""

GATHER, FORWARD, SCORE, BACKWARD, INPUT_ADJOINT, UPDATE = (1 << bit for bit in range(6))
"""The parts of a step."""

_STEPS_PER_CHECK = 16  # of the token: the smallest networks take only a microsecond for a step

OPERATION = np.dtype(
    [
        *((name, np.int64) for name in ("kind", "inputs", "outputs", "source", "target", "kept")),
        ("parameter", np.int64),  # the first, and then how many
        ("parameters", np.int64),
        ("integers", np.int64),  # where its ports or elements are in the plan, and how many
        ("count", np.int64),
        ("settings", np.float64, 4),
        *((name, np.int64) for name in ("n_mzi", "cell", "dense", "splitters", "row", "gains")),
        ("offsets", np.int64),
    ]
)
"""For a mesh, `kept` is its room, and its first setting is its power transmission if its gradient
is measured by TRIM. `splitters`, `gains` and `offsets` are positions in the plan, or −1."""


class Plan(NamedTuple):
    operations: Array
    integers: Array
    reals: Array
    chunk: int
    adjoints: tuple[int, int]
    """Positions in the arena, as are the next three."""
    targets: int
    beams: int
    scratch: int
    loss: int
    loss_settings: tuple[float, float, float]


START, TOTAL, LOW, HIGH, DRAWS = range(5)
"""The columns of `Feed.batches`: a start and a length in `order`, or in the examples; the range
within it that is this thread's share; and where its random numbers start."""

PARAMETERS, PREVIOUS, MEAN, SQUARE = range(4)
"""The rows of a state: the parameters, those before the last step, and any moments of Adam."""


class Feed(NamedTuple):
    x: Array
    targets: Array
    order: Array
    """Empty if the examples come as they are."""
    noise: Array
    batches: Array
    """A row for each step."""


class Learner(NamedTuple):
    state: Array
    gradient: Array
    values: Array
    """It comes with each step's rate, and leaves with its loss."""
    settings: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Adam's β₁, β₂ and ε."""
    first_step: int = 0


class _Chunk(NamedTuple):
    """Examples `first` to `first + rows − 1` of a step's `total`, with that step's `noise`."""

    parameters: Array
    noise: Array
    total: int
    first: int
    rows: int


@inline
def _mesh(plan: Plan, index: int, arena: Array) -> single.Blocks:
    op = plan.operations[index]
    return single.Blocks(
        op.inputs,
        op.n_mzi,
        op.cell,
        op.dense != 0,
        window(plan.integers, (op.integers, op.count, 4)),
        window(plan.reals, (op.splitters, 0, op.row)),
        window(plan.reals, (op.gains, op.count * (op.gains >= 0), 2)),
        window(plan.reals, (op.offsets, op.parameters * (op.offsets >= 0))),
        onward(arena, op.kept),
        onward(arena, plan.scratch),
    )


@inline
def _settings(plan: Plan, index: int, parameters: Array) -> activations.Settings:
    op = plan.operations[index]
    first = parameters[op.parameter] if op.parameters else op.settings[0]
    return first, op.settings[1], op.settings[2], op.settings[3]


@inline
def _copy(source: Array, start: int, size: int, target: Array, position: int) -> None:
    for at in range(0, size, lanes_of(source)):
        store(target, position + at, size - at, load(source, start + at, size - at))


@routine
def _route(plan: Plan, index: int, back: bool, chunk: _Chunk, source: Array, out: Array) -> None:
    """The layers that only move or scale light, or their transposes."""
    op, parameters = plan.operations[index], chunk.parameters
    noise = onward(chunk.noise, op.kept * chunk.total + chunk.first * op.count)
    if back or op.kind == DIAGONAL:
        clear(out)
    for k in range(op.count):
        port = plan.integers[op.integers + k] if op.kind == SELECT else k
        start, goal = np.uint64(2 * (k if back else port)), np.uint64(2 * (port if back else k))
        factor, one = parameters[op.parameter + k] if op.kind == DIAGONAL else 1.0, np.uint64(1)
        for row in range(len(out)):
            if op.kind == DROPOUT:
                factor = 1.0 * (noise.size == 0 or noise[row * op.count + k] >= op.settings[0])
            out[row, goal] = factor * source[row, start]
            out[row, goal + one] = factor * source[row, start + one]


@routine
def _forward(plan: Plan, arena: Array, chunk: _Chunk) -> None:
    parameters, rows = chunk.parameters, chunk.rows
    for index in range(len(plan.operations)):
        op = plan.operations[index]
        x = window(arena, (op.source, rows, 2 * op.inputs))
        y = window(arena, (op.target, rows, 2 * op.outputs))
        if op.kind == MESH:
            single.forward(_mesh(plan, index, arena), x, y)
        elif op.kind < 0:
            _route(plan, index, False, chunk, x, y)
        else:
            settings = _settings(plan, index, parameters)
            activations.activate(op.kind, settings, x, y, onward(arena, op.kept))


@routine
def _backward(plan: Plan, arena: Array, chunk: _Chunk, to_input: bool, gradient: Array) -> None:
    """From the adjoint in the first of the two places. That of the input ends up there too."""
    (here, there), parameters, rows = plan.adjoints, chunk.parameters, chunk.rows
    for index in range(len(plan.operations) - 1, -1, -1):
        op = plan.operations[index]
        x = window(arena, (op.source, rows, 2 * op.inputs))
        delta = window(arena, (here, rows, 2 * op.outputs))
        gamma = window(arena, (there, rows, 2 * op.inputs))
        if op.kind >= 0:
            settings, kept = _settings(plan, index, parameters), onward(arena, op.kept)
            slope = activations.pull_back(op.kind, settings, x, kept, delta)
            if op.parameters:
                gradient[op.parameter] += slope
            continue
        if op.kind == MESH:
            mesh, y = _mesh(plan, index, arena), window(arena, (op.target, rows, 2 * op.outputs))
            if op.settings[0]:
                measure(mesh, op.settings[0], x, y, delta, gamma, onward(arena, plan.beams))
            else:
                wanted = window(arena, (there, rows * (to_input or index > 0), 2 * op.inputs))
                single.backward(mesh, x, y, delta, wanted)
        else:
            for k in range(op.parameters):
                for row in range(rows):
                    slope = delta[row, 2 * k] * x[row, 2 * k]
                    gradient[op.parameter + k] += slope - delta[row, 2 * k + 1] * x[row, 2 * k + 1]
            _route(plan, index, True, chunk, delta, gamma)
        here, there = there, here
    if to_input and here != plan.adjoints[0]:
        _copy(arena, here, 2 * rows * plan.operations[0].inputs, arena, there)


@routine
def update(
    settings: tuple[float, float, float], rate: float, step: int, gradient: Array, state: Array
) -> bool:
    """One step of an optimizer, in place, and whether the parameters stay finite."""
    (beta1, beta2, epsilon), bad = settings, 0
    if len(state) > MEAN:
        rate, unbias = rate / (1 - beta1 ** (step + 1.0)), 1 / (1 - beta2 ** (step + 1.0))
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
def _gather(plan: Plan, arena: Array, feed: Feed, start: int, rows: int) -> None:
    together = 1 if feed.order.size else rows
    for row in range(0, rows, together):
        k = feed.order[start + row] if feed.order.size else start
        for source, place in ((feed.x, plan.operations[0].source), (feed.targets, plan.targets)):
            width = source.shape[1]
            _copy(source, k * width, together * width, arena, place + row * width)


@inline
def _run(
    plan: Plan, parts: int, arena: Array, feed: Feed, learner: Learner, output: Array, token: Array
) -> int:
    (state, gradient, values, settings, first_step), batches = learner, feed.batches
    parameters, last = window(state, (0, state.shape[1])), plan.operations[len(plan.operations) - 1]
    for step in range(len(batches)):
        total, high, value = batches[step, TOTAL], batches[step, HIGH], 0.0
        for index in range(len(plan.operations) if parts & FORWARD else 0):
            op = plan.operations[index]
            if op.kind == MESH:
                phases = window(parameters, (op.parameter, op.parameters))
                single.begin(
                    _mesh(plan, index, arena), phases, parts & (BACKWARD | INPUT_ADJOINT) != 0
                )
        if parts & BACKWARD:
            clear(gradient)
        for first in range(batches[step, LOW], high, plan.chunk):
            is_due = first > batches[step, LOW] or step % _STEPS_PER_CHECK == _STEPS_PER_CHECK - 1
            if is_due and is_cancelled(token):
                return step
            rows = min(plan.chunk, high - first)
            chunk = _Chunk(parameters, onward(feed.noise, batches[step, DRAWS]), total, first, rows)
            if parts & GATHER:
                _gather(plan, arena, feed, batches[step, START] + first, rows)
            if parts & FORWARD:
                _forward(plan, arena, chunk)
            y = window(arena, (last.target, rows, 2 * last.outputs))
            if output.size:
                _copy(y, 0, y.size, output, first * y.shape[1])
            if parts & SCORE:
                wanted = window(arena, (plan.targets, rows, feed.targets.shape[1]))
                delta = window(arena, (plan.adjoints[0], rows, y.shape[1]))
                room = losses.scratch_size(last.outputs)
                scratch = words_at(onward(arena, plan.scratch).ctypes.data, room, np.float64)
                value += losses.score(
                    plan.loss, plan.loss_settings, 1 / total, y, wanted, delta, scratch
                )
            if parts & BACKWARD:
                _backward(plan, arena, chunk, parts & INPUT_ADJOINT != 0, gradient)
        for index in range(len(plan.operations) if parts & BACKWARD else 0):
            op = plan.operations[index]
            if op.kind == MESH:
                single.end(
                    _mesh(plan, index, arena), window(gradient, (op.parameter, op.parameters))
                )
        rate, values[step] = values[step], value
        if not abs(value) < math.inf:
            return step
        if parts & UPDATE and not update(settings, rate, first_step + step, gradient, state):
            return step
    return len(batches)


@kernel
def run(
    plan: Plan, parts: int, arena: Array, feed: Feed, learner: Learner, output: Array, token: Array
) -> int:
    """Do these parts of each step, and give the number of steps in which all stayed finite.

    Unless it is empty, `output` receives that of the network. Without `GATHER`, the input is in
    its place in the arena. A helper does the work, so that its many views count no references.
    """
    return _run(plan, parts, arena, feed, learner, output, token)
