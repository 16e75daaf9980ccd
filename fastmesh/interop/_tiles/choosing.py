"""Which of a model's parameters go on tiles, with which options, and why the others do not."""

import copy
import dataclasses
import fnmatch
import inspect
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from _fastmesh import checks
from ...mesh import Imperfections, cell_named
from ...mesh import layout as layouts
from ...mesh.imperfections import combined
from .arranging import Arrangement
from .layers import bias_of
from .weight import TileOptions

_CONVOLUTIONS = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)
_PLAIN_FORWARDS = {kind.forward for kind in (nn.Linear, *_CONVOLUTIONS)}
_OWN_FORWARD = "its layer has a forward of its own"
_UNKNOWN = "it is not known to multiply its layer's input; name it in layers to put it on tiles"


class Use(NamedTuple):
    """A place where a model holds a matrix, or a tensor of more axes."""

    name: str
    """From the model's root, as in `named_parameters`."""
    layer: nn.Module
    attribute: str
    weight: Tensor
    options: TileOptions | None
    """None if it stays digital."""
    arrangement: Arrangement
    reason: str
    """Why it stays digital, or else why its inputs cannot be seen. Empty if they can."""

    @property
    def tiles(self) -> int:
        return math.prod(self.arrangement.grid(self.options.ports)) if self.options else 0


def checked_options(
    ports: int,
    layout: str,
    cell: str,
    imperfections: Imperfections | None,
    correct: bool,
    gradient: str,
) -> TileOptions:
    ports = checks.integer("ports", ports, 1)
    checks.choice("layout", layout, layouts.NAMES)
    layouts.count_mzis(layout, ports, layouts.full_depth(layout, ports))
    cell_named(cell)
    checks.choice("gradient", gradient, ("exact", "ideal", "trim"))
    correct = checks.flag("correct", correct)
    return TileOptions(ports, layout, cell, combined(imperfections), correct, gradient)


def _rules(layers: Any, default: TileOptions) -> dict[Any, TileOptions | None]:
    if not isinstance(layers, Mapping):
        raise TypeError(
            f'layers must be a dict such as {{"head": None, "*.mlp": 16}}, got {layers!r}'
        )
    fields = [field.name for field in dataclasses.fields(TileOptions)]
    rules: dict[Any, TileOptions | None] = {}
    for key, value in layers.items():
        if not isinstance(key, (str, type)):
            raise TypeError(f"each key of layers must be a name or a class of module, got {key!r}")
        changes = value if isinstance(value, Mapping) else {"ports": value}
        try:
            if unknown := [name for name in changes if name not in fields]:
                raise ValueError(
                    f"there is no option {unknown[0]!r}; a layer has {', '.join(fields)}"
                )
            rules[key] = None if value is None else checked_options(**{**vars(default), **changes})
        except (TypeError, ValueError) as error:
            raise type(error)(f"layers[{key!r}]: {error}") from None
    return rules


def _probe(layer: nn.Module, attribute: str) -> tuple[bool, bool] | None:
    """Try a layer of an unknown class on random numbers, to learn what it does with a matrix.

    Returns:
        Whether the matrix is transposed, and whether the layer is no more than its product with
        the input plus `bias`. None if the layer takes no vectors of either length.
    """
    own = {name for name, _ in (*layer.named_parameters(), *layer.named_buffers())}
    is_simple = own <= {attribute, "bias"} and not [*layer.children()]
    is_simple = is_simple and len(inspect.signature(layer.forward).parameters) == 1
    found = None
    with (
        torch.no_grad(),
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(action="ignore"),
    ):
        torch.default_generator.manual_seed(0)
        for transposed in (False, True):
            try:
                trial = copy.deepcopy(layer).double().train()
                for parameter in trial.parameters(recurse=False):
                    parameter.normal_()
                matrix = getattr(trial, attribute).T if transposed else getattr(trial, attribute)
                x = 10 * torch.randn(3, matrix.shape[1], dtype=matrix.dtype, device="cpu")
                y = trial.forward(x)
                expected = nn.functional.linear(x, matrix, bias_of(trial))
                if y.shape == expected.shape and torch.allclose(y, expected):
                    return transposed, is_simple
                if found is None and y.shape == expected.shape:
                    found = transposed, False
            except Exception:  # any failure means that it does not take such an input
                continue
    return found


def _classify(
    layer: nn.Module, parent: nn.Module | None, attribute: str, weight: Tensor
) -> tuple[Arrangement | None, str]:
    """How a weight acts, and why its inputs cannot be seen. Or None, and why it stays digital."""
    shape = tuple(weight.shape)
    plain = Arrangement(shape)
    if isinstance(layer, (nn.Embedding, nn.EmbeddingBag)):
        return None, "an embedding is looked up, and not multiplied by"
    if isinstance(layer, (nn.LayerNorm, nn.RMSNorm)):
        return None, "a normalization scales each number by itself"
    if isinstance(layer, nn.MultiheadAttention) and attribute.startswith("bias"):
        return None, "it is a bias"
    if isinstance(layer, nn.MultiheadAttention) or isinstance(parent, nn.MultiheadAttention):
        return plain, "MultiheadAttention multiplies inside one function"
    if isinstance(layer, (nn.RNNBase, nn.RNNCellBase)):
        return plain, "a recurrent layer multiplies inside one function"
    if isinstance(layer, (nn.Linear, *_CONVOLUTIONS)) and attribute == "weight":
        is_plain = type(layer).forward in _PLAIN_FORWARDS and "forward" not in vars(layer)
        if isinstance(layer, nn.Linear):
            is_plain = is_plain or _probe(layer, attribute) == (False, True)
            return plain, "" if is_plain else _OWN_FORWARD
        # A subclass can also change the private method that `forward` calls.
        subclasses = (kind for kind in type(layer).__mro__ if kind.__module__[:6] != "torch.")
        is_plain = is_plain and not any("_conv_forward" in vars(kind) for kind in subclasses)
        return Arrangement(shape, layer.groups, layer.transposed), "" if is_plain else _OWN_FORWARD
    is_named_so = "weight" in attribute.lower() or attribute.lower() in ("w", "kernel")
    if len(shape) == 2 and (is_named_so or not [*layer.children()]):
        found = _probe(layer, attribute)
        if found is not None and (found[1] or is_named_so):
            return Arrangement(shape, 1, found[0]), "" if found[1] else _OWN_FORWARD
    return None, _UNKNOWN


def _matches(key: Any, path: list[str], modules: list[nn.Module]) -> bool:
    """Whether a key of `layers` fits a weight with this path, or one of the modules around it."""
    if isinstance(key, type):
        return any(isinstance(module, key) for module in modules)
    return any(fnmatch.fnmatchcase(".".join(path[:end]), key) for end in range(len(path) + 1))


def _uses(model: nn.Module, default: TileOptions, layers: Any) -> Iterator[Use]:
    rules = _rules(layers, default)
    unused = dict(rules)
    for prefix, layer in model.named_modules(remove_duplicate=False):
        parts = prefix.split(".") if prefix else []
        modules = [model.get_submodule(".".join(parts[:end])) for end in range(len(parts) + 1)]
        for key in [key for key in unused if _matches(key, parts, modules)]:
            del unused[key]
        own = dict(layer.named_parameters(recurse=False, remove_duplicate=False))
        for attribute, weight in own.items():
            if weight.dim() < 2:
                continue
            name = ".".join([*parts, attribute])
            options: TileOptions | None = default
            for key, rule in rules.items():
                if _matches(key, [*parts, attribute], modules):
                    options = rule
                    unused.pop(key, None)
            arrangement, reason = None, "layers asks for that"
            if not weight.numel() or not (weight.is_floating_point() or weight.is_complex()):
                reason = "it holds no floating-point numbers"
            elif "weight" not in own and torch.is_tensor(vars(layer).get("weight")):
                reason = "a hook computes the weight from it; remove the hook first"
            elif options is not None:
                arrangement, reason = _classify(layer, [None, *modules][-2], attribute, weight)
                if arrangement is None and name in rules:
                    arrangement, reason = Arrangement(tuple(weight.shape)), _OWN_FORWARD
                if arrangement and weight.is_complex():
                    reason = "shot noise and TRIM are simulated for real weights"
            options = options if arrangement else None
            yield Use(
                name, layer, attribute, weight, options, arrangement or Arrangement(()), reason
            )
    if unused:
        names = [name for name, _ in model.named_modules() if name]
        raise ValueError(
            f"layers has {next(iter(unused))!r}, which fits no part of the model; its parts are "
            f"{', '.join(names[:8]) or 'none'}{', …' * (len(names) > 8)}"
        )


def choose(model: nn.Module, default: TileOptions, layers: Any) -> list[list[Use]]:
    """For each parameter with two axes or more, all its uses. They agree in their options."""
    tied: dict[int, list[Use]] = {}
    for use in _uses(model, default, layers):
        tied.setdefault(id(use.weight), []).append(use)
    for uses in tied.values():
        for k, use in enumerate(uses):
            for other in uses if use.options else ():
                if other.options is None or other.arrangement != use.arrangement:
                    why = "stays digital" if other.options is None else "acts in another way"
                    uses[k] = use._replace(
                        options=None, reason=f"it is tied to {other.name}, which {why}"
                    )
                    break
                if other.options != use.options:
                    raise ValueError(
                        f"{use.name} and {other.name} are tied, and so need the same tiles"
                    )
    return [*tied.values()]
