"""What became of each weight of a converted model, and one tile as ordinary meshes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import nn

from _fastmesh import checks
from ...nn.linear import Diagonal, Linear, from_layers
from ...tiles import TileSettings
from .attaching import DIGITAL, tiled_weights
from .weight import TiledWeight


class SummaryRow(NamedTuple):
    name: str
    ports: int | None
    tiles: int
    mzis: int
    error: float | None
    note: str


class Summary(tuple[SummaryRow, ...]):
    """The rows of `summary`, which print as a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        table = [("weight", "ports", "tiles", "MZIs", "error", "")]
        for name, ports, tiles, mzis, error, note in self:
            figures = (
                ("",) * 4
                if error is None
                else (f"{ports}", f"{tiles:,}", f"{mzis:,}", f"{error:.2%}")
            )
            table.append((name, *figures, note))
        totals = (f"{sum(row.tiles for row in self):,}", f"{sum(row.mzis for row in self):,}")
        table.append(("all", "", *totals, "", ""))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), note]).rstrip()
            for name, *figures, note in table
        )
        return "\n".join(lines)


def _full_name(prefix: str, attribute: str) -> str:
    return f"{prefix}.{attribute}" if prefix else attribute


def _checked(model: nn.Module) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be what convert gave, got {type(model).__name__}")
    return model


def _note(tiles: TiledWeight) -> str:
    lost = ["no TRIM"] * (tiles.gradient == "trim") + ["no shot noise"] * tiles.has_shot_noise
    return f"{' and '.join(lost)}: {tiles.hidden_because}" if lost and tiles.hidden_because else ""


def summary(model: nn.Module) -> Summary:
    """A row for each weight of a converted model that has two axes or more. It prints as a table.

    A row has these fields:

    - `name`, as in the original's `named_parameters`.
    - `ports`, `tiles` and `mzis`. Each attenuator counts as an MZI. A weight that stayed digital
      has None, 0 and 0, and one that is tied to an earlier row has no tiles of its own.
    - `error`: `‖realized − wanted‖ / ‖wanted‖` just after the tiles were programmed, or None.
    - `note`: why it stayed digital, what it is tied to, or why it has no TRIM or shot noise.
    """
    rows = []
    first_names: dict[int, str] = {}
    for prefix, layer in _checked(model).named_modules():
        for attribute, tiles in tiled_weights(layer):
            name = _full_name(prefix, attribute)
            first = first_names.setdefault(id(tiles), name)
            count = len(tiles.attenuators) if first == name else 0
            mzis = count * (2 * tiles.design.layout.n_mzi + tiles.ports)
            note = _note(tiles) if first == name else f"tied to {first}"
            rows.append(SummaryRow(name, tiles.ports, count, mzis, tiles.weight_error, note))
        for attribute, reason in vars(layer).get(DIGITAL, {}).items():
            rows.append(
                SummaryRow(_full_name(prefix, attribute), None, 0, 0, None, f"digital: {reason}")
            )
    return Summary(rows)


def get_tile(model: nn.Module, name: str, row: int, column: int, group: int = 0) -> Linear:
    """One tile of a converted model, as a `fastmesh.Linear`: two meshes, attenuators and a gain.

    The `phases` and `settings()` of its meshes are what the drivers are to be sent. The meshes have
    the tile's own splitter errors and loss. Their `phase_offset` is what the drivers, the heaters'
    gains and crosstalk add at these phases. So `matrix().real` is what the tile realizes.

    Args:
        name: That of a weight, as in `summary`.
        row: The tile serves the outputs from `row · ports` on.
        column: And the inputs from `column · ports` on. Those of a convolution are the entries of
            a patch, channel by channel.
        group: Which matrix of a grouped convolution.
    """
    known = {
        _full_name(prefix, attribute): tiles
        for prefix, layer in _checked(model).named_modules(remove_duplicate=False)
        for attribute, tiles in tiled_weights(layer)
    }
    if not isinstance(name, str) or name not in known:
        examples = (", ".join([*known][:4]) or "none") + ", …" * (len(known) > 4)
        raise ValueError(f"{name!r} is not a weight on tiles; this model has {examples}")
    tiles = known[name]
    grid = tiles.arrangement.grid(tiles.ports)
    place = {"group": group, "row": row, "column": column}
    for (axis, index), size in zip(place.items(), grid, strict=True):
        if checks.integer(axis, index) >= size:
            raise IndexError(f"{axis} must be below {size} for {name}, got {index}")
    number = int(np.ravel_multi_index([*place.values()], grid))
    chip, (phases, values) = tiles.chip()
    own = slice(number, number + 1)
    first, values, second = chip.part(own).as_meshes(TileSettings(phases[:, own], values[own]))
    return from_layers((first, Diagonal(checks.frozen(values), tiles.ports), second))
