"""Whether a network in training passes enough light, by few examples, as a chip counts pulses."""

import math

import numpy as np

from _fastmesh import Array
from .. import light
from ..losses import Classification, PowerCrossEntropy
from .objective import Examples, Objective

_EXAMPLES = 1000  # enough for a median


def _share(objective: Objective, data: Examples, x: Array, output: Array) -> float:
    """Of the input power, for a typical example. Other losses may want some examples dark."""
    shares = light.shares(x, light.output_power(objective.layers, output))
    if isinstance(objective.loss, Classification):
        return float(np.sort(shares)[len(shares) // 2]) if shares.size else 0.0
    return float(shares.max()) if shares.size and data.targets.any() else math.inf


def _sample(objective: Objective, data: Examples, parameters: Array) -> tuple[Array, Array]:
    x = data.x[:: -(-len(data.x) // _EXAMPLES)]
    return x, objective.output(parameters, x)


def _on_precision(objective: Objective) -> str:
    """Powers are squares, and a gradient divides by them, so they soon leave float32's range."""
    if not any(getattr(layer, "dtype", None) == np.complex64 for layer in objective.layers):
        return ""
    return (
        ". So little light also underflows in complex64, which spoils the gradients; meshes with "
        "dtype=complex128 would train better"
    )


@np.errstate(all="ignore")
def shortage(
    objective: Objective, data: Examples, parameters: Array, seen: tuple[Array, Array] | None
) -> str | None:
    """What to say if there is no usable light. If inputs and outputs were `seen`, they go first."""
    if seen is not None and _share(objective, data, *seen) >= light.USABLE:
        return None
    share = _share(objective, data, *_sample(objective, data, parameters))
    if not share < light.USABLE:
        return None
    return f"{light.shortage(share)}; {light.ADVICE}{_on_precision(objective)}"


@np.errstate(all="ignore")
def blackout(objective: Objective, data: Examples, parameters: Array, output: Array) -> str | None:
    """Ratios of powers have no gradient in the dark, so training would only pass the time."""
    by_ratios = isinstance(objective.loss, PowerCrossEntropy) and output.dtype.kind == "f"
    dark = by_ratios and light.is_dark(output).all()
    if dark and light.is_dark(_sample(objective, data, parameters)[1]).all():
        return f"{light.shortage(0)} in {output.dtype}; {light.ADVICE}{_on_precision(objective)}"
    return None
