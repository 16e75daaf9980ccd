"""The networks that `fastmesh train` builds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..nn.activations import AbsSquared, ElectroOptic
from ..nn.layer import Layer, Select
from ..nn.losses import PowerCrossEntropy
from ..nn.network import Network


def default_ports(shape: tuple[int, ...], classes: int) -> int:
    """Two features to a port, up to a limit, and spare outputs to take unwanted light."""
    limit = 32 if len(shape) == 1 else 64
    return max(8, classes + 2, min(limit, math.ceil(math.prod(shape) / 2) + 1))


class Recipe(NamedTuple):
    """The activations of a classifier, and how it is trained."""

    activation: Callable[[int], ElectroOptic]
    """For this many ports."""
    after_the_last_mesh: bool = False
    contrast: bool = False
    """Whether images lose some of their common background."""
    loss: PowerCrossEntropy = PowerCrossEntropy()
    epochs: int = 30
    rate: float = 0.02


# A port carries 1/ports of the power on average, so a gain in proportion suits any size.
RECIPES = {
    # Open for weak fields, and dimming strong ones, so that no depth makes it dark.
    "bright": Recipe(
        lambda ports: ElectroOptic(gain=0.3 * ports, bias=0.0),
        contrast=True,
        loss=PowerCrossEntropy(exponent=8, light_weight=0.02),
        epochs=60,
        rate=0.01,
    ),
    "gentle": Recipe(lambda ports: ElectroOptic(gain=0.3 * ports, bias=math.pi / 2)),
    # As published. Each activation cubes a weak field, so almost no light gets through.
    "williamson": Recipe(lambda ports: ElectroOptic(), after_the_last_mesh=True),
}


def build_network(
    meshes: Sequence[Layer], ports: int, classes: int, recipe: Recipe, trainable: bool
) -> Network:
    """Meshes with electro-optic activations, and a detector for each class."""
    activation = replace(recipe.activation(ports), trainable=trainable)
    stack = [layer for mesh in meshes for layer in (mesh, activation)]
    detectors = Select(range(classes)), AbsSquared()
    return Network([*(stack if recipe.after_the_last_mesh else stack[:-1]), *detectors])
