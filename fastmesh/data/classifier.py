"""A network together with what turns features into light, and light into class names."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..mesh import clements
from ..nn.activations import AbsSquared, ElectroOptic
from ..nn.layer import Layer, Select
from ..nn.network import Network
from .encoding import Encoder
from .files import DataError, text_labels


@dataclass(frozen=True, eq=False)
class Classifier:
    """What `fastmesh train` saves. Examples have the shape that they had in training."""

    _encoder: Encoder
    network: Network
    classes: tuple[str, ...]
    """The class of each output port."""
    shape: tuple[int, ...]
    """Of one example: (features,), or (height, width)."""
    features: tuple[str, ...] | None
    """The names of the features, if the training file had them."""

    def predict(self, x: ArrayLike) -> Array:
        """The name of each example's class."""
        return text_labels(list(self.classes))[self.probabilities(x).argmax(axis=1)]

    def probabilities(self, x: ArrayLike) -> Array:
        """(examples, classes): each class's share of the detected power."""
        array = _checks.finite("x", _checks.real("x", x))
        if array.shape[1:] not in (self.shape, (math.prod(self.shape),)) or not len(array):
            wanted = ", ".join(map(str, self.shape))
            raise ValueError(f"x must have shape (examples, {wanted}), got {array.shape}")
        with np.errstate(all="ignore"):
            powers = self.network(self._encoder(array))
        if not np.isfinite(powers).all():
            example = np.argmin(np.isfinite(powers).all(axis=1)) + 1
            raise ValueError(f"example {example} is too far outside the range of the training data")
        powers[powers.sum(axis=1) == 0] = 1  # no light, no preference
        return np.asarray(powers / powers.sum(axis=1, keepdims=True))


def class_names(labels: Array) -> tuple[str, ...]:
    """Whole numbers in order, and other names as they first appear, whatever their spelling."""
    counts = Counter(labels)
    names = list(counts)
    if len(names) < 2:
        raise DataError(f"every example has the class {names[0]!r}; training needs at least two")
    if 2 * len(names) > len(labels):
        raise DataError(
            f"the labels ({', '.join(map(repr, names[:3]))}, …) have {len(names)} different values "
            f"in {len(labels)} examples, too many for classes; name the class column with --label"
        )
    if all(name.removeprefix("-").isdecimal() for name in names):
        names.sort(key=float)
    return tuple(names)


def class_numbers(labels: Array, classes: tuple[str, ...]) -> Array:
    numbers = {name: number for number, name in enumerate(classes)}
    try:
        return np.array([numbers[label] for label in labels], np.intp)
    except KeyError as error:
        raise DataError(f"the test class {error} is not among the training classes") from None


def hold_out(numbers: Array, fraction: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rows to train on and rows to test on. Each class is split alike, and is trained on."""
    order = rng.permutation(len(numbers))
    order = order[np.argsort(numbers[order], kind="stable")]
    testing = np.zeros(len(numbers), bool)
    for rows in np.split(order, np.cumsum(np.bincount(numbers))[:-1]):
        testing[rows[: min(max(round(fraction * len(rows)), 1), len(rows) - 1)]] = True
    return np.flatnonzero(~testing), np.flatnonzero(testing)


def default_ports(features: int, classes: int) -> int:
    """Two features to a port, up to 32 ports, and spare outputs to take unwanted light."""
    return max(8, classes + 2, min(32, math.ceil(features / 2) + 1))


def build_network(ports: int, layers: int, classes: int, rng: np.random.Generator) -> Network:
    """Meshes with electro-optic activations between them, and a detector per class."""
    # A port carries 1/ports of the power on average, so this gain suits any size.
    activation = ElectroOptic(gain=0.3 * ports, bias=math.pi / 2, trainable=True)
    stack: list[Layer] = []
    for _ in range(layers):
        stack += [clements(ports, seed=rng), activation]
    return Network([*stack[:-1], Select(range(classes)), AbsSquared()])
