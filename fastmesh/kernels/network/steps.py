"""Whole training steps, for any network of built-in layers.

A network is a table of operations that one kernel walks, so nothing is compiled per network. The
examples pass in chunks that stay in the cache, from the first layer to the loss and back. Each
operation's output has its own place in one `arena`; two adjoints take turns.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...simd.access import LANES, load, onward, store, window
from ...simd.jit import inline, kernel, routine
from ..blocks import single
from ..blocks.interference import measure
from . import activations, losses

MESH, SELECT, DIAGONAL, DROPOUT = range(-4, 0)
"""Kinds of operation, besides those of the activations."""

GATHER, FORWARD, SCORE, BACKWARD, INPUT_ADJOINT, UPDATE = (1 << bit for bit in range(6))
"""The parts of a step."""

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
    for at in range(0, size, LANES):
        store(target, position + at, size - at, load(source, start + at, size - at))


@routine
def _route(
    plan: Plan, index: int, back: bool, parameters: Array, noise: Array, source: Array, out: Array
) -> None:
    """The layers that only move or scale light, or their transposes."""
    op = plan.operations[index]
    if back or op.kind == DIAGONAL:
        single.clear(out)
    for k in range(op.count):
        port = plan.integers[op.integers + k] if op.kind == SELECT else k
        start, goal = np.uint64(2 * (k if back else port)), np.uint64(2 * (port if back else k))
        factor, one = parameters[op.parameter + k] if op.kind == DIAGONAL else 1.0, np.uint64(1)
        for row in range(len(out)):
            if op.kind == DROPOUT:
                factor = 1.0 * (noise.size == 0 or noise[row * op.count + k] >= op.settings[0])
            out[row, goal] = factor * source[row, start]
            out[row, goal + one] = factor * source[row, start + one]


@inline
def _draws(plan: Plan, index: int, total: int, first: int) -> int:
    """Where a dropout layer's part of a step's random numbers goes on, at this example."""
    op = plan.operations[index]
    return op.kept * total + first * op.count


@routine
def _forward(
    plan: Plan, arena: Array, parameters: Array, noise: Array, total: int, first: int, rows: int
) -> None:
    for index in range(len(plan.operations)):
        op = plan.operations[index]
        x = window(arena, (op.source, rows, 2 * op.inputs))
        y = window(arena, (op.target, rows, 2 * op.outputs))
        if op.kind == MESH:
            single.forward(_mesh(plan, index, arena), x, y)
        elif op.kind < 0:
            drawn = onward(noise, _draws(plan, index, total, first))
            _route(plan, index, False, parameters, drawn, x, y)
        else:
            settings = _settings(plan, index, parameters)
            activations.activate(op.kind, settings, x, y, onward(arena, op.kept))


@routine
def _backward(
    plan: Plan,
    arena: Array,
    parameters: Array,
    noise: Array,
    total: int,
    first: int,
    rows: int,
    to_input: bool,
    gradient: Array,
) -> None:
    """From the adjoint in the first of the two places. That of the input ends up there too."""
    here, there = plan.adjoints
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
                    by_parts = (
                        delta[row, 2 * k] * x[row, 2 * k],
                        delta[row, 2 * k + 1] * x[row, 2 * k + 1],
                    )
                    gradient[op.parameter + k] += by_parts[0] - by_parts[1]
            drawn = onward(noise, _draws(plan, index, total, first))
            _route(plan, index, True, parameters, drawn, delta, gamma)
        here, there = there, here
    if to_input and here != plan.adjoints[0]:
        _copy(arena, here, 2 * rows * plan.operations[0].inputs, arena, there)


@routine
def update(
    settings: tuple[float, float, float], rate: float, step: int, gradient: Array, state: Array
) -> bool:
    """One step of an optimizer, in place, and whether the parameters stay finite.

    The rows of `state` are the parameters, those before this step, and Adam's moments if it has
    them. The settings are Adam's β₁, β₂ and ε.
    """
    (beta1, beta2, epsilon), bad = settings, 0
    if len(state) > 2:
        rate, unbias = rate / (1 - beta1 ** (step + 1.0)), 1 / (1 - beta2 ** (step + 1.0))
        for k in range(gradient.size):
            state[2, k] = beta1 * state[2, k] + (1 - beta1) * gradient[k]
            state[3, k] = beta2 * state[3, k] + (1 - beta2) * gradient[k] ** 2
            gradient[k] = state[2, k] / (math.sqrt(state[3, k] * unbias) + epsilon)
    for k in range(gradient.size):
        state[1, k] = state[0, k]
        state[0, k] -= rate * gradient[k]
        bad += not abs(state[0, k]) < math.inf
    return bad == 0


@kernel
def run(
    plan: Plan,
    parts: int,
    arena: Array,
    x: Array,
    targets: Array,
    order: Array,
    batches: Array,
    noise: Array,
    optimizer: tuple[float, float, float],
    first_step: int,
    state: Array,
    gradient: Array,
    values: Array,
    output: Array,
) -> int:
    """Do these parts of each step, and give the number of steps in which all stayed finite.

    A row of `batches` is a start and a length in `order`, or in the examples, then the range
    within it that is this thread's share, and then where its random numbers start in `noise`.
    `values` comes with each step's rate, and leaves with its loss. Unless it is empty, `output`
    receives that of the network. Without `GATHER`, the input is in its place in the arena.
    """
    first_op, last = plan.operations[0], plan.operations[len(plan.operations) - 1]
    parameters = window(state, (0, state.shape[1]))
    for step in range(len(batches)):
        start, total, low, high = (
            batches[step, 0],
            batches[step, 1],
            batches[step, 2],
            batches[step, 3],
        )
        drawn, value = onward(noise, batches[step, 4]), 0.0
        for index in range(len(plan.operations) if parts & FORWARD else 0):
            op = plan.operations[index]
            if op.kind == MESH:
                phases = window(parameters, (op.parameter, op.parameters))
                single.begin(
                    _mesh(plan, index, arena), phases, parts & (BACKWARD | INPUT_ADJOINT) != 0
                )
        if parts & BACKWARD:
            single.clear(gradient)
        for first in range(low, high, plan.chunk):
            rows = min(plan.chunk, high - first)
            if parts & GATHER:
                together = 1 if order.size else rows
                for row in range(0, rows, together):
                    k = order[start + first + row] if order.size else start + first
                    for source, place in ((x, first_op.source), (targets, plan.targets)):
                        width = source.shape[1]
                        _copy(source, k * width, together * width, arena, place + row * width)
            if parts & FORWARD:
                _forward(plan, arena, parameters, drawn, total, first, rows)
            y = window(arena, (last.target, rows, 2 * last.outputs))
            if output.size:
                _copy(y, 0, y.size, output, first * y.shape[1])
            if parts & SCORE:
                wanted = window(arena, (plan.targets, rows, targets.shape[1]))
                delta = window(arena, (plan.adjoints[0], rows, y.shape[1]))
                scratch = onward(arena, plan.scratch)
                value += losses.score(
                    plan.loss, plan.loss_settings, 1 / total, y, wanted, delta, scratch
                )
            if parts & BACKWARD:
                to_input = parts & INPUT_ADJOINT != 0
                _backward(plan, arena, parameters, drawn, total, first, rows, to_input, gradient)
        for index in range(len(plan.operations) if parts & BACKWARD else 0):
            op = plan.operations[index]
            if op.kind == MESH:
                single.end(
                    _mesh(plan, index, arena), window(gradient, (op.parameter, op.parameters))
                )
        rate, values[step] = values[step], value
        if not abs(value) < math.inf:
            return step
        if parts & UPDATE and not update(optimizer, rate, first_step + step, gradient, state):
            return step
    return len(batches)
