"""The same training runs in other engines.

Each function takes a `workloads.Training`, and gives its settings by name. A setting is a call
that trains from the start, and returns the loss before each step.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import fastmesh as fm
from ..workloads import Training
from . import mesh_peers

Settings = dict[str, Callable[[], Any]]


def _layer_in_jax(layer: Any, z: Any) -> Any:
    from jax import numpy as jnp

    if isinstance(layer, fm.Select):
        return z[:, list(layer.ports)]
    if isinstance(layer, fm.Abs):
        return jnp.abs(z)
    power = z.real**2 + z.imag**2
    if isinstance(layer, fm.AbsSquared):
        return power
    u = (layer.gain * power + layer.bias) / 2
    cos, sin = jnp.cos(u), jnp.sin(u)
    return np.sqrt(1 - layer.tap) * cos * (sin + 1j * cos) * z


def in_jax(task: Training, steps: int) -> Settings:
    """Every `W` by a `scan` under `vmap`, and a `scan` over the steps, all under one `jit`."""
    import jax
    from jax import numpy as jnp

    jax.config.update("jax_enable_x64", task.x.dtype == np.complex128)
    n, rows = task.x.shape[1], np.arange(len(task.x))
    start = jnp.asarray(task.network.parameters.reshape(-1, n * n))
    x, labels, adam = jnp.asarray(task.x), jnp.asarray(task.labels), task.optimizer

    def loss(unroll: bool, phases: Any, z: Any, labels: Any) -> Any:
        matrices = iter(mesh_peers.transposes_in_jax(phases, unroll))
        for layer in task.network.layers:
            z = z @ next(matrices) if isinstance(layer, fm.Mesh) else _layer_in_jax(layer, z)
        if isinstance(task.loss, fm.SoftmaxCrossEntropy):
            return -jax.nn.log_softmax(z)[rows, labels].mean()
        return -jnp.log(z[rows, labels] / z.sum(axis=1) + 1e-12).mean()

    def train(unroll: bool, phases: Any, x: Any, labels: Any) -> Any:
        def step(state: Any, count: Any) -> Any:
            phases, mean, square = state
            value, slope = jax.value_and_grad(functools.partial(loss, unroll))(phases, x, labels)
            if isinstance(adam, fm.Adam):
                mean = adam.beta1 * mean + (1 - adam.beta1) * slope
                square = adam.beta2 * square + (1 - adam.beta2) * slope**2
                spread = jnp.sqrt(square / (1 - adam.beta2**count)) + adam.epsilon
                slope = mean / (1 - adam.beta1**count) / spread
            return (phases - task.optimizer.rate * slope, mean, square), value

        return jax.lax.scan(step, (phases, 0 * phases, 0 * phases), jnp.arange(1.0, steps + 1))

    def setting(unroll: bool) -> Callable[[], Any]:
        compiled = jax.jit(functools.partial(train, unroll))
        return lambda: jax.block_until_ready(compiled(start, x, labels))[1]

    return {f"unroll={unroll}": setting(unroll) for unroll in (False, True)[: 1 + (n <= 8)]}


def in_neuroptica(task: Training, steps: int) -> Settings:
    """For the ring. Its cross-entropy applies the softmax itself, so the model has none."""
    import neuroptica as neu

    if not isinstance(task.loss, fm.SoftmaxCrossEntropy):
        return {}
    layers = []
    for activation in [neu.Abs] * 5 + [neu.AbsSquared]:
        layers += [neu.ClementsLayer(4), neu.Activation(activation(4))]
    model = neu.Sequential([*layers, neu.DropMask(4, keep_ports=[0, 1])])
    shifters = [pair for mesh in layers[::2] for pair in mesh_peers.neuroptica_shifters(mesh)]
    data = task.x.T, np.eye(2)[task.labels].T

    def train(optimizer: Any, **options: Any) -> Any:
        for (part, name), phase in zip(shifters, task.network.parameters, strict=True):
            setattr(part, name, phase)
        fit = optimizer(model, neu.CategoricalCrossEntropy, task.optimizer.rate).fit
        return np.array(fit(*data, steps, len(task.x), False, **options))

    # Only its Adam can reuse the fields, which makes that the faster of the two.
    return {
        "descent": functools.partial(train, neu.InSituGradientDescent),
        "Adam, cached": functools.partial(train, neu.InSituAdam, cache_fields=True),
    }
