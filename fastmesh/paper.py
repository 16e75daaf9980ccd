"""The two tasks and networks of Hughes et al. (arXiv:1805.09943), and how we train them."""

from typing import Any

import numpy as np

from _fastmesh import Array, Seed
from _fastmesh.checks import generator
from .mesh import clements
from .nn.activations import Abs, AbsSquared, Square
from .nn.layer import Layer, Select
from .nn.losses import MeanSquaredError, SoftmaxCrossEntropy
from .nn.network import Network
from .nn.optimizers import GradientDescent
from .nn.result import FitResult
from .nn.training.front import fit

XOR_STEPS = 400
RING_STEPS = 4000
RING_POWER = 10.0


def xor() -> tuple[Array, Array]:
    """Four inputs, whose third port carries a constant 1, and their targets."""
    x = np.array([[0, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]], float)
    return x, np.array([0.0, 1.0, 1.0, 0.0])


def ring_fields(points: Array) -> Array:
    """`[x₁, x₂, P, 0]`, where `P` gives every example the same power."""
    rest = np.sqrt(RING_POWER - (points**2).sum(axis=1))
    return np.column_stack([points, rest, np.zeros(len(points))]).astype(complex)


def ring(count: int = 1000, seed: Seed = 0) -> tuple[Array, Array]:
    """Fields and noisy labels. The paper gives no distribution: ours is uniform on [−1, 1]²."""
    rng = generator(seed)
    points = rng.uniform(-1, 1, (count, 2))
    radius = np.hypot(*points.T)
    angle = np.arctan2(points[:, 1], points[:, 0])
    bump = np.exp(-((radius - 0.6 - 0.15 * np.sin(2 * angle)) ** 2) / (2 * 0.2**2))
    return ring_fields(points), (bump + 0.1 * rng.random(count) > 0.5).astype(np.intp)


def xor_network(seed: Seed) -> Network:
    rng = generator(seed)
    return Network([clements(3, seed=rng), Square(), clements(3, seed=rng), Square(), Select([0])])


def ring_network(seed: Seed) -> Network:
    rng = generator(seed)
    layers: list[Layer] = []
    for activation in [Abs()] * 5 + [AbsSquared()]:
        layers += [clements(4, seed=rng), activation]
    return Network([*layers, Select([0, 1])])


def train_xor(network: Network, x: Array, targets: Array, **options: Any) -> FitResult:
    loss = MeanSquaredError()
    optimizer = GradientDescent(0.08)
    return fit(network, x, targets, loss=loss, optimizer=optimizer, epochs=XOR_STEPS, **options)


def _ring_rate(step: int) -> float:
    # The paper gives no rate. Any constant one that makes progress keeps oscillating at the
    # kinks of |z|, so ours falls to zero.
    return 0.2 * (1 - step / RING_STEPS)


def train_ring(network: Network, x: Array, labels: Array, **options: Any) -> FitResult:
    loss = SoftmaxCrossEntropy()
    optimizer = GradientDescent(_ring_rate)
    return fit(network, x, labels, loss=loss, optimizer=optimizer, epochs=RING_STEPS, **options)
