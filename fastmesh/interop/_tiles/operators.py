"""The operations of a `TileChip` as PyTorch operators, and the autograd rule of its matrices.

An operator takes only tensors, numbers and strings, and must depend on nothing else. So a chip
reaches it as a *description*, which is a string with the design and the `Imperfections`, and as the
three tensors of its `Fabrication`. The phases, the attenuators and standard normal numbers for the
phase noise follow. An empty tensor stands for None.
"""

import functools
import json
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from _fastmesh import Array, torch_private
from _fastmesh.tensors import view
from ...mesh import Architecture, Imperfections
from ...mesh.imperfections import Fabrication
from ...parallel import threads
from ...tiles import TileChip, TileSettings, tile_design

_CHIP = (
    "str description, Tensor splitter_error, Tensor loss_db, Tensor gains, Tensor phases, "
    "Tensor attenuators, Tensor noise"
)
_library = torch.library.Library("fastmesh", "FRAGMENT")


def describe(design: Architecture, imperfections: Imperfections) -> str:
    layout = design.layout
    return json.dumps([layout.n, layout.name, design.cell.name, vars(imperfections)])


@functools.lru_cache(256)
def _parsed(description: str) -> tuple[Architecture, Imperfections]:
    *design, fields = json.loads(description)
    return tile_design(*design), Imperfections(**fields)


def _array(tensor: Tensor) -> Array | None:
    return view(tensor) if tensor.numel() else None


def on_chip(description: str, *tensors: Tensor) -> tuple[TileChip, TileSettings, Array | None]:
    """The chip, its settings and the noise, from the first arguments of an operator.

    The kernels check nothing, so all shapes are checked here.
    """
    design, imperfections = _parsed(description)
    *drawn, phases, attenuators, noise = tensors
    if not {phases.dtype, attenuators.dtype} <= {torch.float32, torch.float64}:
        raise TypeError(f"the settings of tiles must be float32 or float64, got {phases.dtype}")
    layout = design.layout
    tiles = len(attenuators)
    expected = {
        "splitter_error": (2, tiles, layout.n_mzi, design.cell.couplers),
        "loss_db": (2, tiles if imperfections.uneven_loss_db else 1, layout.depth, layout.n),
        "gains": (2, tiles, design.n_phases),
        "phases": (2, tiles, design.n_phases),
        "attenuators": (tiles, layout.n),
    }
    for (name, shape), tensor in zip(expected.items(), tensors, strict=False):
        if tensor.shape != shape and (tensor.numel() or name not in Fabrication._fields):
            raise ValueError(f"the tiles' {name} must have shape {shape}, got {(*tensor.shape,)}")
    chip = TileChip(design, imperfections, Fabrication(*map(_array, drawn)))
    return chip, TileSettings(view(phases), view(attenuators.to(phases.dtype))), _array(noise)


def _define(name: str, rest: str, fake: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an operator of a function of what `on_chip` gives, and of the `rest` of the schema."""

    def register(function: Callable[..., Any]) -> Any:
        def kernel(*arguments: Any) -> Any:
            # PyTorch's threads have just worked on these tensors, and are still spinning.
            with threads.borrowing(torch_private.openmp_team()):
                found = function(*on_chip(*arguments[:7]), *arguments[7:])
            is_pair = isinstance(found, TileSettings)
            return tuple(map(torch.from_numpy, found)) if is_pair else torch.from_numpy(found)

        _library.define(f"{name}({_CHIP}, {rest}", tags=[torch.Tag.pt2_compliant_tag])
        _library.impl(name, kernel, "CPU")
        torch.library.register_fake(f"fastmesh::{name}", fake, lib=_library)
        return getattr(torch.ops.fastmesh, name).default

    return register


def _fake_matrices(*arguments: Any) -> Tensor:
    *_, phases, attenuators, _, is_complex = arguments
    dtype = torch.promote_types(phases.dtype, torch.complex64) if is_complex else phases.dtype
    return phases.new_empty((*attenuators.shape, attenuators.shape[1]), dtype=dtype)


def _fake_gradient(*arguments: Any) -> tuple[Tensor, Tensor]:
    phases, attenuators = arguments[4:6]
    return phases.new_empty(phases.shape), phases.new_empty(attenuators.shape)


@_define("tile_matrices", "bool is_complex) -> Tensor", _fake_matrices)
def tile_matrices(chip: TileChip, settings: TileSettings, noise: Any, is_complex: bool) -> Array:
    return chip.matrices(settings, is_complex, noise)


@_define("tile_gradient", "Tensor grad, str warning) -> (Tensor, Tensor)", _fake_gradient)
def tile_gradient(
    chip: TileChip, settings: TileSettings, noise: Any, grad: Tensor, warning: str
) -> TileSettings:
    """A compiled graph cannot warn, so this does it for one."""
    if warning:
        warnings.warn(warning, stacklevel=2)
    return chip.gradient(settings, view(grad.conj()), noise)


@_define("tile_trim", "Tensor x, Tensor delta, Tensor seed) -> (Tensor, Tensor)", _fake_gradient)
def tile_trim(
    chip: TileChip, settings: TileSettings, noise: Any, x: Tensor, delta: Tensor, seed: Tensor
) -> TileSettings:
    """`seed` is that of the shot noise, or is empty for none."""
    return chip.trim(settings, view(x), view(delta), noise, int(seed) if seed.numel() else None)


class _LastDerivative(torch.autograd.Function):
    """Runs an operator that gives a gradient. Autograd would take its own derivative for 0."""

    generate_vmap_rule = True

    @staticmethod
    def forward(operator: Any, *arguments: Any) -> Any:
        return operator(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise NotImplementedError(
            "tiles have only first derivatives by their phases and attenuators, and a layer that "
            "trains by TRIM has only first derivatives at all; for higher ones, use to_plain(model)"
        )


def gradient_by(operator: Any, *arguments: Any) -> Sequence[Tensor]:
    """Call `tile_gradient`, `tile_trim` or the like from a `backward`."""
    if torch.is_grad_enabled():
        return _LastDerivative.apply(operator, *arguments)  # type: ignore[no-any-return]
    return operator(*arguments)  # type: ignore[no-any-return]


class TileMatrices(torch.autograd.Function):
    """`tile_matrices`. Its backward pass is that of the chip with the description `assumed`, which
    is either the same one or an ideal one. It gives a `warning` unless that is empty.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        assumed: str,
        warning: str,
        is_complex: bool,
        description: str,
        splitter_error: Tensor,
        loss_db: Tensor,
        gains: Tensor,
        phases: Tensor,
        attenuators: Tensor,
        noise: Tensor,
    ) -> Any:
        """`torch.compile` counts these arguments, so they cannot be gathered with a star."""
        chip = splitter_error, loss_db, gains, phases, attenuators, noise
        return tile_matrices(description, *chip, is_complex)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.assumed, ctx.warning, _, description, *chip = inputs
        ctx.is_ideal = ctx.assumed != description
        ctx.save_for_backward(*chip)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        chip = ctx.saved_tensors
        if ctx.is_ideal:
            none = chip[3].new_empty(0)
            chip = none, none, none, chip[3], chip[4], none
        found = gradient_by(tile_gradient, ctx.assumed, *chip, grad, ctx.warning)
        return None, None, None, None, None, None, None, found[0], found[1], None
