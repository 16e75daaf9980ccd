"""A network together with what turns features into light, and light into class names."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..nn import light
from ..nn.activations import AbsSquared, ElectroOptic
from ..nn.layer import Layer, Select
from ..nn.losses import PowerCrossEntropy
from ..nn.network import Network
from .encoding import Encoder
from .files import Columns, DataError, text_labels, warn

_MISSING = ("na", "n/a", "#n/a", "nan", "null", "?")


@dataclass(frozen=True, eq=False)
class Classifier:
    """What `fastmesh train` saves. Examples have the shape that they had in training."""

    _encoder: Encoder
    network: Network
    classes: tuple[str, ...]
    """The class of each output port."""
    shape: tuple[int, ...]
    """Of one example: (features,), or (height, width)."""
    _columns: Columns | None

    @property
    def features(self) -> tuple[str, ...] | None:
        """The names of the features, if the training file had them."""
        return self._columns.names if self._columns else None

    def predict(self, x: ArrayLike) -> Array:
        """The name of each example's class."""
        return text_labels(list(self.classes))[self._shares(x).argmax(axis=1)]

    def probabilities(self, x: ArrayLike) -> Array:
        """(examples, classes): each class's share of the detected power."""
        return self._shares(x)

    def detected_power(self, x: ArrayLike) -> float:
        """The median share of the input power that reaches the class detectors."""
        return _median_share(*self._powers(x))

    def _powers(self, x: ArrayLike) -> tuple[Array, Array]:
        """The input fields, and the power on each detector."""
        array = _checks.finite("x", _checks.real("x", x))
        if array.shape[1:] not in (self.shape, (math.prod(self.shape),)) or not len(array):
            wanted = ", ".join(map(str, self.shape))
            raise ValueError(f"x must have shape (examples, {wanted}), got {array.shape}")
        with np.errstate(all="ignore"):
            fields = self._encoder(array)
            powers = self.network(fields)
        if not np.isfinite(powers).all():
            example = np.argmin(np.isfinite(powers).all(axis=1)) + 1
            raise ValueError(f"example {example} is too far outside the range of the training data")
        return fields, powers

    def _shares(self, x: ArrayLike) -> Array:
        fields, powers = self._powers(x)
        dark, share = light.is_dark(powers), _median_share(fields, powers)
        if dark.all() and fields.any():
            raise ValueError(f"{light.shortage(0)}, so no class can be told; train another model")
        if share < light.USABLE and fields.any():
            light.warn(f"{light.shortage(share)}, so no chip could give these classes", 3)
        if dark.any():
            light.warn(
                f"no light reaches the detectors for {dark.sum()} of {len(dark)} examples, the "
                f"first being example {dark.argmax() + 1}; their classes are arbitrary",
                stacklevel=3,
            )
        powers[dark] = 1  # no light, no preference
        return np.asarray(powers / powers.sum(axis=1, keepdims=True))


def _median_share(fields: Array, powers: Array) -> float:
    shares = light.shares(fields, powers.sum(axis=1, dtype=np.float64))
    return float(np.median(shares)) if shares.size else 0.0


def class_names(path: Path, labels: Array) -> tuple[str, ...]:
    """Whole numbers in order, and other names as they first appear, whatever their spelling."""
    counts = Counter(labels)
    names = list(counts)
    if len(names) < 2:
        raise DataError(
            f"{path}: every example has the class {names[0]!r}; training needs at least two"
        )
    if 2 * len(names) > len(labels):
        raise DataError(
            f"{path}: the labels ({', '.join(map(repr, names[:3]))}, …) have {len(names)} values "
            f"in {len(labels)} examples, too many for classes; name the class column with --label"
        )
    spellings: dict[str, str] = {}
    for name in names:
        if spellings.setdefault(name.casefold(), name) != name:
            warn(path, f"{spellings[name.casefold()]!r} and {name!r} count as different classes")
        if name.casefold() in _MISSING:
            warn(path, f"{name!r} counts as a class, and not as a missing label")
    if lone := [name for name in names if counts[name] == 1]:
        warn(path, f"these classes have only one example: {', '.join(map(repr, lone[:8]))}")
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
