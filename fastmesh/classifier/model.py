"""A network together with what turns features into light, and light into class names."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from ..data.files import Columns, text_labels
from ..nn import light
from ..nn.network import Network
from .encoding import Encoder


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

    def __repr__(self) -> str:
        return f"<Classifier of {len(self.classes)} classes, for examples of shape {self.shape}>"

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
        array = checks.finite("x", checks.real("x", x))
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
        dark = light.is_dark(powers)
        share = _median_share(fields, powers)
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


def encoder_of(model: Classifier) -> Encoder:
    return model._encoder


def columns_of(model: Classifier) -> Columns | None:
    """The layout of the table that it was trained on, if it was."""
    return model._columns
