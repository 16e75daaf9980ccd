"""How much light reaches a network's outputs, and saying so when that is too little to use.

A loss on ratios of powers scores a network that passes 1e-40 of its light as highly as one that
passes half. Only the second could be built.
"""

import warnings
from collections.abc import Iterable

import numpy as np

from _fastmesh import Array
from .activations import AbsSquared
from .layer import Dropout, Layer, Select

USABLE = 1e-9
"""The least share of the input power that counts as light: a nanowatt from a watt."""

ADVICE = (
    "use fewer activations, a higher gain or another bias in them, less loss, or stronger inputs"
)


class LowLightWarning(RuntimeWarning):
    """The result is right as arithmetic, but no detector could read it."""


def ends_in(layers: Iterable[Layer], *kinds: type) -> bool:
    """Whether the last layer that does more than pick or shut ports is of one of these kinds."""
    acting = [layer for layer in layers if type(layer) not in (Select, Dropout)]
    return bool(acting) and isinstance(acting[-1], kinds)


def output_power(layers: Iterable[Layer], output: Array) -> Array:
    """The power that leaves these layers, per example. A final `AbsSquared` gives it directly."""
    values = np.abs(output).astype(np.float64, copy=False)
    with np.errstate(over="ignore"):
        powers = values if ends_in(layers, AbsSquared) else values**2
    return np.asarray(powers.sum(axis=-1))


def shares(x: Array, power: Array) -> Array:
    """`power` over the input power, for the examples that have any light to begin with."""
    with np.errstate(all="ignore"):
        lit = x.any(axis=-1)
        sent = np.square(np.abs(x[lit]), dtype=np.float64).sum(axis=-1)
        return np.asarray(np.where(power[lit] == 0, 0, power[lit] / sent))


def is_dark(powers: Array) -> Array:
    """Which examples' detected powers are below the range of their floats."""
    return np.asarray(powers.sum(axis=-1) < np.finfo(powers.dtype).tiny)


def shortage(share: float) -> str:
    amount = f"{share:.0e} of the input power" if share else "none that a float can hold"
    return f"no light reaches the detectors that they could read: they get {amount}"


def warn(message: str, stacklevel: int) -> None:
    warnings.warn(message, LowLightWarning, stacklevel=stacklevel + 1)
