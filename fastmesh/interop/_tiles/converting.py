"""From a model to its copy on tiles, and back to a plain one."""

from __future__ import annotations

import functools
import gc
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from _fastmesh import Seed, checks, tensors
from ... import _progress
from ...mesh import Imperfections, cell_named
from .attaching import DIGITAL, Model, attach, plain_copy
from .choosing import Use, checked_options, choose
from .weight import TiledWeight, precision_for


def _check_tensors(model: nn.Module, action: str) -> None:
    """Refuse what cannot be copied here, before anything is."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    for name, layer in model.named_modules():
        if isinstance(layer, torch.jit.ScriptModule):
            raise TypeError(f"{name or 'model'} is TorchScript; pass the original module")
    sizes = {}
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        if nn.parameter.is_lazy(tensor):
            raise ValueError(f"{name} is not initialized yet; run the model once first")
        if not tensor.is_cpu:
            raise ValueError(
                f"{name} is on {tensor.device}, but tiles run on the CPU; use model.cpu()"
            )
        sizes[name] = tensor.numel() * tensor.element_size()
    if sum(sizes.values()) > checks.ALWAYS_FITS:
        # PyTorch puts a parametrized layer in a reference cycle. Without this, a loop over chips
        # would hold all its earlier ones until Python happens to look for cycles.
        gc.collect()
    largest = max(sizes, key=sizes.__getitem__, default="")
    checks.memory(sum(sizes.values()), f"{action} this model, whose largest part is {largest},")


def to_plain(model: Model) -> Model:
    """A copy of a converted model with ordinary parameters: the weights that its chip realizes.

    It has the original's classes and names, runs at full speed on any device, and needs no fastmesh
    to be loaded. It has no phase noise and no shot noise.
    """
    _check_tensors(model, "copying")
    return plain_copy(model, everywhere=False)


def _check_weights(chosen: list[Use]) -> None:
    """Refuse weights that are not finite, and tiles that do not fit in memory."""
    total = 0
    for use in chosen:
        options = use.options
        assert options is not None
        tensors.check(use.name, use.weight, "fastmesh")
        kinds = options.imperfections
        copies = 1 + bool(kinds.gain_std) + 2 * bool(kinds.uneven_loss_db)
        copies += bool(kinds.splitter_std) * cell_named(options.cell).couplers // 2
        numbers = 2 * use.tiles * options.ports**2
        size = numbers * precision_for(use.weight.dtype).itemsize
        total += copies * size
        # Drawing the chip takes float64 for a while, and the kernels work on 16 tiles at a time.
        passing = 4 * copies * size + 5000 * options.ports**2
        what = f"the tiles up to {use.name}, with {options.ports} ports,"
        checks.memory(total + passing, what, "use fewer ports, or leave layers digital")
        if not use.weight.isfinite().all():
            where = ", ".join(map(str, (~use.weight.isfinite()).nonzero()[0].tolist()))
            raise ValueError(f"weights must be finite, but {use.name}[{where}] is not")


def _warn_of_views(model: nn.Module) -> None:
    """A copy gives each parameter its own memory, which unties those that are views of another."""
    seen: dict[int, str] = {}
    for name, weight in model.named_parameters():
        if weight.dim() > 1 and weight.layout == torch.strided and weight.data_ptr():
            other = seen.setdefault(weight.data_ptr(), name)
            if other != name:
                warnings.warn(
                    f"{name} shares its memory with {other}, and is no longer tied to it in the "
                    "copy; to keep them tied, let both layers hold the same Parameter",
                    stacklevel=3,
                )


def _warn_of_hidden(chosen: list[Use]) -> None:
    """Of the layers that need their inputs to be seen, and do not show them."""
    names: dict[tuple[str, str], list[str]] = {}
    for use in chosen:
        assert use.options is not None
        losses = ["the exact gradient in place of TRIM's"] * (use.options.gradient == "trim")
        losses += ["no shot noise"] * bool(use.options.imperfections.photons)
        if losses and use.reason:
            names.setdefault((use.reason, " and ".join(losses)), []).append(use.name)
    for (reason, loss), (first, *others) in names.items():
        warnings.warn(
            f"the inputs of {first}{f' and {len(others)} more' * bool(others)} cannot be seen, "
            f"since {reason}; such a weight gets {loss}",
            stacklevel=3,
        )


def convert(
    model: Model,
    ports: int,
    *,
    imperfections: Imperfections | None = None,
    seed: Seed = None,
    correct: bool = False,
    gradient: str = "exact",
    layout: str = "clements",
    cell: str = "mzi",
    layers: Mapping[str | type, int | Mapping[str, Any] | None] | None = None,
    progress: bool | None = None,
) -> Model:
    """A copy of the model in which every weight matrix is made of photonic tiles.

    A tile is a `ports × ports` block: two meshes, with attenuators between them. Their phases and
    attenuators are the copy's parameters. Biases, embeddings, normalization and the products inside
    attention stay digital. `summary` tells what became of each weight.

    Args:
        imperfections: The process from which the chip is drawn. None means an ideal chip.
        seed: Draws the chip. None takes one from PyTorch's generator, which also draws all noise.
            A layer's chip depends on its name, and not on the other layers.
        correct: Whether to program each tile for its fixed imperfections, as if they were known.
            Otherwise it gets the settings of an ideal tile.
        gradient: `"exact"` is the chip's true derivative. `"ideal"` is that of the design without
            imperfections, at the same settings. `"trim"` is what the chip's monitors measure.
        layout: `"clements"`, `"reck"` or `"butterfly"`, the universal one.
        cell: As for `fastmesh.clements`.
        layers: Exceptions. A key is a class of module, or the name of a module or a weight, which
            may have wildcards. It covers all that lies inside, and later keys win. A value is None
            to stay digital, a number of ports, or a dict with any of `ports`, `imperfections`,
            `correct`, `gradient`, `layout` and `cell`.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.
    """
    default = checked_options(ports, layout, cell, imperfections, correct, gradient)
    shown = _progress.wanted(progress)
    entropy = None if seed is None else checks.entropy(seed)
    _check_tensors(model, "converting")
    photonic = plain_copy(model, everywhere=True)
    weights = choose(photonic, default, {} if layers is None else layers)
    chosen = [uses for uses in weights if uses[0].options]
    _check_weights([uses[0] for uses in chosen])
    _warn_of_views(model)
    _warn_of_hidden([use for uses in chosen for use in uses])
    if not chosen:
        warnings.warn("no weight of this model goes on tiles; summary tells why", stacklevel=2)
    for use in (use for uses in weights for use in uses if not use.options):
        vars(use.layer).setdefault(DIGITAL, {})[use.attribute] = use.reason

    def stream(name: str, kind: int) -> np.random.Generator:
        nonlocal entropy
        if entropy is None:
            entropy = int(torch.randint(2**62, (), device="cpu"))
        return np.random.default_rng([entropy, zlib.crc32(name.encode()), kind])

    total = sum(uses[0].tiles for uses in chosen)
    with _progress.bar(shown, total=total, unit="tile", desc="converting", leave=False) as bar:
        for uses in chosen:
            name, _, _, weight, options, arrangement, _ = uses[0]
            assert options is not None
            tiles = TiledWeight(weight, arrangement, options, functools.partial(stream, name))
            tiles.hidden_because = max(use.reason for use in uses)
            tiles.program(weight, bar.update)
            for use in uses:
                attach(use, tiles)
            tiles.is_registered = True
    return photonic
