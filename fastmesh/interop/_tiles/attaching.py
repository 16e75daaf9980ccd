"""Giving a layer its tiles, and taking them away again in a copy."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .choosing import Use
from .layers import measured_forward
from .weight import TiledWeight

Model = TypeVar("Model", bound=nn.Module)

DIGITAL = "_fastmesh_digital"
"""Under this name a layer keeps, for each of its weights that stayed digital, the reason."""

_HOOK = "_fastmesh_hook"
"""And under this, the handle of its `_keep_forward`."""


def tiled_weights(layer: nn.Module) -> Iterator[tuple[str, TiledWeight]]:
    """Those of this module itself, with their attributes' names."""
    if parametrize.is_parametrized(layer):
        for attribute, steps in layer.parametrizations.items():
            if isinstance(steps[0], TiledWeight):
                yield attribute, steps[0]


def _with_detached(model: nn.Module, memo: dict[int, Any]) -> dict[int, Any]:
    """Prepare the `memo` of a deep copy for computed weights, which cannot be copied with their
    graph. A recurrent layer keeps a list of its last ones, and a pruned layer keeps one.
    """
    for value in (value for layer in model.modules() for value in vars(layer).values()):
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, Tensor) and not item.is_leaf:
                memo.setdefault(id(item), item.detach().clone())
    return memo


def _detaching_deepcopy(layer: nn.Module, deepcopy: Any, memo: dict[int, Any]) -> Any:
    return deepcopy(layer, _with_detached(layer, memo))


def _keep_forward(*_: Any) -> None:
    """A hook that does nothing. In inference, PyTorch's transformer layers would skip the `forward`
    of their parts, and so the shot noise, if none of them had a hook.
    """


def attach(use: Use, tiles: TiledWeight) -> None:
    """Make the tiles a layer's weight, and let them see its inputs if they can."""
    layer, attribute = use.layer, use.attribute
    if parametrize.is_parametrized(layer, attribute):  # the model holds this layer twice
        return
    parametrize.register_parametrization(layer, attribute, tiles, unsafe=True)
    kind = type(layer)  # PyTorch has made this class for this layer alone
    if isinstance(layer, nn.RNNBase):
        kind.__deepcopy__ = functools.partialmethod(_detaching_deepcopy, kind.__deepcopy__)
    if tiles.hidden_because:
        return
    plain_forward = kind.forward

    @functools.wraps(plain_forward)
    def forward(self: Any, *given: Any, **named: Any) -> Any:
        steps: Any = getattr(self.parametrizations, attribute, ())
        if len(steps) != 1 or not (steps[0].has_shot_noise or steps[0].gradient == "trim"):
            return plain_forward(self, *given, **named)
        output_size = named.pop("output_size", given[1] if len(given) > 1 else None)
        return measured_forward(self, steps[0], (*given, *named.values())[0], output_size)

    kind.forward = forward
    vars(layer)[_HOOK] = layer.register_forward_pre_hook(_keep_forward)


def plain_copy(model: Model, everywhere: bool) -> Model:
    """A copy in which tiles are replaced by their present weights, without noise. With
    `everywhere`, so are the other parametrizations of matrices.
    """
    duplicate = copy.deepcopy(model, _with_detached(model, {}))
    made: dict[int, nn.Parameter] = {}  # so that tied weights stay tied
    for layer in [*duplicate.modules()]:
        vars(layer).pop(DIGITAL, None)
        if hook := vars(layer).pop(_HOOK, None):
            hook.remove()
        if not parametrize.is_parametrized(layer):
            continue
        # A deep copy shares the class that holds the parametrized attributes. It gets its own.
        kind = type(layer)
        members = {k: v for k, v in vars(kind).items() if k != "forward"}
        layer.__class__ = type(kind.__name__, kind.__bases__, members)
        for attribute, steps in [*layer.parametrizations.items()]:
            first = steps[0]
            is_tiled = isinstance(first, TiledWeight)
            if is_tiled:
                first.has_phase_noise = False
            elif not everywhere:
                continue
            with torch.no_grad():
                weight = steps()
            if is_tiled or weight.dim() > 1:
                trains = any(parameter.requires_grad for parameter in steps.parameters())
                own = nn.Parameter(weight.clone(), trains)
                if is_tiled and len(steps) == 1:
                    own = made.setdefault(id(first), own)
                parametrize.remove_parametrizations(layer, attribute)
                delattr(layer, attribute)
                setattr(layer, attribute, own)
    return duplicate
