"""One weight on tiles, as a parametrization, and its saved state.

Beside its parameters and buffers, the state holds one float64 vector. It has the state's version,
the ports, a checksum of the design, the matrices with their outputs and inputs, the weight error,
and the fields of the `Imperfections` with 0 for None.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from _fastmesh import tensors, torch_private
from ...mesh import Architecture, Imperfections
from ...mesh.imperfections import Fabrication
from ...tiles import TileChip, TileSettings, drawn_chip, settings_for, tile_design
from .arranging import Arrangement
from .operators import TileMatrices, describe, on_chip

_STATE_VERSION = 1
_STATE_FIELDS = (
    *("splitter_std", "gain_std", "crosstalk", "phase_bits", "photons"),
    *("loss_db", "uneven_loss_db", "phase_noise"),
)

_BYPASS_WARNING = (
    "TRIM cannot see the inputs of a weight that is used outside its layer's forward, so that use "
    "gets the exact gradient; call the layer itself"
)


@dataclass(frozen=True)
class TileOptions:
    """The checked arguments of `convert` that each layer may have for itself."""

    ports: int
    layout: str
    cell: str
    imperfections: Imperfections
    correct: bool
    gradient: str


def precision_for(dtype: torch.dtype) -> torch.dtype:
    """That of the settings of a weight. Half precision would round a phase to 8 bits."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


class TiledWeight(torch.nn.Module):
    """A weight that is made of tiles. Calling it gives what the chip realizes in one pass.

    `phases` is (2, tiles, phases), for the mesh that light meets first and for the second.
    `attenuators` is (tiles, ports), and has the amplitude that each passes times its tile's gain.
    The buffers hold the chip's fixed imperfections, and are empty for those that it lacks.
    """

    splitter_error: Tensor
    loss_db: Tensor
    gains: Tensor
    like: Tensor
    """Empty. It has the weight's type, and follows `to`."""

    def __init__(
        self,
        weight: Tensor,
        arrangement: Arrangement,
        options: TileOptions,
        stream: Callable[[int], np.random.Generator],
    ) -> None:
        """Draw the chip, as `drawn_chip` does. `program` must follow."""
        super().__init__()
        self.arrangement = arrangement
        self.ports, self.layout, self.cell = options.ports, options.layout, options.cell
        self.correct = options.correct
        self.gradient = options.gradient
        self.weight_error = math.nan
        """The relative distance from the wanted weight, just after programming."""
        self.hidden_because = ""
        """Why the inputs of its layer cannot be seen, if they cannot."""
        self.is_registered = False
        self._take(options.imperfections)
        design = self.design
        count = math.prod(arrangement.grid(self.ports))
        kind: dict[str, Any] = {"dtype": precision_for(weight.dtype), "device": "cpu"}
        shapes = {"phases": (2, count, design.n_phases), "attenuators": (count, self.ports)}
        for name, shape in shapes.items():
            values = torch.nn.Parameter(torch.empty(shape, **kind), weight.requires_grad)
            self.register_parameter(name, values)
        real = tensors.view(self.phases).dtype
        chip = drawn_chip(design, options.imperfections, count, real, stream)
        for name, array in zip(Fabrication._fields, chip.fabrication, strict=True):
            self.register_buffer(name, torch.tensor([] if array is None else array, **kind))
        self.register_buffer("like", weight.new_empty(0), persistent=False)

    @property
    def design(self) -> Architecture:
        return tile_design(self.ports, self.layout, self.cell)

    def _take(self, imperfections: Imperfections) -> None:
        self.imperfections = imperfections
        self.description = describe(self.design, imperfections)
        self.ideal_description = describe(self.design, Imperfections())
        self.has_phase_noise = bool(imperfections.phase_noise)
        """`to_plain` turns this off in its copy, to read the weight without noise."""

    @property
    def has_shot_noise(self) -> bool:
        return self.imperfections.photons is not None

    def arguments(self, is_noisy: bool = True) -> tuple[Any, ...]:
        """The first arguments of every operator, with the phase noise of a new pass."""
        phases = self.phases
        if not phases.is_cpu:
            raise ValueError(
                f"the tiles are on {phases.device}, but they run on the CPU; "
                "to_plain(model) gives a model that runs anywhere"
            )
        is_noisy = is_noisy and self.has_phase_noise
        noise = torch.randn_like(phases) if is_noisy else phases.new_empty(0)
        drawn = self.splitter_error, self.loss_db, self.gains
        return self.description, *drawn, phases, self.attenuators, noise

    def chip(self) -> tuple[TileChip, TileSettings]:
        """The settings are views of the parameters."""
        return on_chip(*self.arguments(is_noisy=False))[:2]

    def realized(self, arguments: tuple[Any, ...], warning: str = "") -> Tensor:
        """The weight in the pass that has these `arguments`."""
        assumed = self.ideal_description if self.gradient == "ideal" else self.description
        tiles = TileMatrices.apply(assumed, warning, self.like.is_complex(), *arguments)
        return self.arrangement.weight_of(tiles).to(self.like.dtype)

    def forward(self) -> Tensor:
        is_bypassed = self.gradient == "trim" and not self.hidden_because
        return self.realized(self.arguments(), _BYPASS_WARNING if is_bypassed else "")

    @torch.no_grad()
    def program(self, weight: Tensor, advance: Callable[[int], object] = int) -> None:
        """Set the tiles for this weight. `advance` is told how many more tiles are done."""
        exact = weight.to(torch.promote_types(weight.dtype, self.phases.dtype))
        targets = tensors.view(self.arrangement.tiles_of(exact, self.ports))
        used = None
        if self.correct:
            everywhere = torch.ones_like(weight, dtype=torch.bool)
            used = tensors.view(self.arrangement.tiles_of(everywhere, self.ports))
        found = settings_for(self.chip()[0], targets, used, advance)
        self.phases.copy_(torch.from_numpy(found.phases))
        self.attenuators.copy_(torch.from_numpy(found.values))
        scale = exact.abs().max().clamp(min=torch.finfo(exact.dtype).tiny)
        miss = (self.realized(self.arguments(is_noisy=False)) - exact) / scale
        self.weight_error = float(miss.norm() / (exact / scale).norm().clamp(min=1))

    def right_inverse(self, weight: Tensor) -> tuple[()]:
        """`layer.weight = tensor` programs the same chip anew. The parameters are this module's
        own, so PyTorch is given none to keep.
        """
        if self.is_registered:
            tensors.check("the weight", weight, "fastmesh")
            if weight.shape != self.arrangement.shape:
                raise ValueError(
                    f"the weight must have shape {self.arrangement.shape}, got {(*weight.shape,)}"
                )
            if weight.is_complex() and not self.like.is_complex():
                raise TypeError(f"the weight must be real, got complex values ({weight.dtype})")
            if not weight.isfinite().all():
                raise ValueError("the weight must be finite")
            self.program(weight.to(self.like.dtype))
        return ()

    def extra_repr(self) -> str:
        return (
            f"{len(self.attenuators)} tiles of {self.ports} ports, {self.imperfections}, "
            f"gradient={self.gradient!r}"
        )

    def _conversion(self, convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """What `to`, `half` and their like do here: only `like` takes any type."""
        like = self.like

        def keeping_precision(tensor: Tensor) -> Tensor:
            new = convert(tensor)
            if tensor is like or new.dtype == precision_for(new.dtype):
                return new
            return tensor.to(new.device, precision_for(new.dtype))

        return keeping_precision

    def _header(self) -> list[int]:
        """All its numbers are exact in float32."""
        matrices = self.arrangement.groups, *self.arrangement.sides
        return [_STATE_VERSION, self.ports, self.design.checksum % 2**23, *matrices]

    def get_extra_state(self) -> Tensor:
        fields = [getattr(self.imperfections, name) or 0 for name in _STATE_FIELDS]
        values = [*self._header(), self.weight_error, *fields]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def _unpacked(self, state: Tensor, name: str) -> tuple[float, Imperfections]:
        """The weight error and the imperfections, once the state is found to fit."""
        values = state.flatten().tolist()
        header = self._header()
        if values and values[0] > _STATE_VERSION:
            raise ValueError(f"{name} has version {values[0]:g}; upgrade fastmesh")
        size = len(header) + 1 + len(_STATE_FIELDS)
        if len(values) != size or [*map(round, values[: len(header)])] != header:
            raise ValueError(
                f"{name} is not of a weight of shape {self.arrangement.shape} on {self.layout} "
                f"tiles of {self.ports} ports and the cell {self.cell!r}; convert the model with "
                "the arguments that it had when it was saved"
            )
        fields = dict(zip(_STATE_FIELDS, values[len(header) + 1 :], strict=True))
        fields["phase_bits"] = round(fields["phase_bits"]) or None
        fields["photons"] = fields["photons"] or None
        return values[len(header)], Imperfections(**fields)

    def set_extra_state(self, state: Tensor) -> None:
        self.weight_error, imperfections = self._unpacked(state, "the state")
        self._take(imperfections)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any, **more: Any) -> None:
        """The saved chip may have other kinds of imperfection, and so buffers of other shapes."""
        if (key := prefix + "_extra_state") in state:
            self._unpacked(state[key], key)
            for name in Fabrication._fields:
                own = getattr(self, name)
                if (saved := state.get(prefix + name, own)).shape != own.shape:
                    setattr(self, name, own.new_empty(saved.shape))
        super()._load_from_state_dict(state, prefix, *rest, **more)


torch_private.intercept_conversions(TiledWeight, TiledWeight._conversion)
