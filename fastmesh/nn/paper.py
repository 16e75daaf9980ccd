"""The two networks of Hughes et al. (arXiv:1805.09943), and how we train them."""

from typing import Any

from .._checks import Array, Seed, generator
from ..mesh import clements
from .activations import Abs, AbsSquared, Square
from .layer import Layer, Select
from .losses import MeanSquaredError, SoftmaxCrossEntropy
from .network import Network
from .optimizers import GradientDescent
from .result import FitResult
from .training import fit

XOR_STEPS, RING_STEPS = 400, 4000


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
    loss, optimizer = MeanSquaredError(), GradientDescent(0.08)
    return fit(network, x, targets, loss=loss, optimizer=optimizer, epochs=XOR_STEPS, **options)


def _ring_rate(step: int) -> float:
    # The paper gives no rate. Any constant one that makes progress keeps oscillating at the
    # kinks of |z|, so ours falls to zero.
    return 0.2 * (1 - step / RING_STEPS)


def train_ring(network: Network, x: Array, labels: Array, **options: Any) -> FitResult:
    loss, optimizer = SoftmaxCrossEntropy(), GradientDescent(_ring_rate)
    return fit(network, x, labels, loss=loss, optimizer=optimizer, epochs=RING_STEPS, **options)
