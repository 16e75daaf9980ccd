"""A mesh's phases as a table with a row per element, and the way back."""

from typing import Any

import numpy as np

from _fastmesh import Array, checks
from . import layout as layouts
from .architecture import Architecture, architecture
from .cells import CELLS

_STANDALONE = "shifter"
_NUMBERS = {"column": np.int64, "upper": np.int64, "lower": np.int64, "theta": float, "phi": float}


def table_of(design: Architecture, phases: Array) -> Array:
    layout = design.layout
    width = max(map(len, [_STANDALONE, *CELLS]))
    table = np.zeros(design.n_phases - layout.n_mzi, [("element", f"U{width}"), *_NUMBERS.items()])
    mzis = table[: layout.n_mzi]
    standalone = table[layout.n_mzi :]
    mzis["element"], mzis["column"] = design.cell.name, layout.column_numbers()
    mzis["upper"], mzis["lower"] = layout.pairs().T
    _, mzis["theta"], mzis["phi"] = design.split(phases)
    standalone["element"], standalone["column"] = _STANDALONE, design.standalone_steps
    standalone["upper"] = standalone["lower"] = design.standalone_ports
    standalone["theta"] = phases[design.standalone_phases]
    if design.cell.screen != "output":
        standalone["column"][: layout.n] = -1
    return table


def _field(table: Any, name: str) -> Array:
    try:
        values = np.atleast_1d(table[name])
    except (KeyError, IndexError, TypeError, ValueError):
        fields = ", ".join(["element", *_NUMBERS])
        raise ValueError(f"table has no column {name!r}; it needs {fields}") from None
    if name == "element":
        return values.astype(str)
    values = checks.finite(name, checks.real(name, values))
    if _NUMBERS[name] is not float and (values != np.round(values)).any():
        raise ValueError(f"{name} must hold whole numbers, got {values[values % 1 != 0][0]}")
    return values.astype(_NUMBERS[name])


def _cell_in(elements: Array, columns: Array) -> str:
    names = sorted(set(elements.tolist()) - {_STANDALONE})
    if len(names) > 1 or not set(names) <= CELLS.keys():
        raise ValueError(
            f"element must be {_STANDALONE!r} or one cell for all MZIs, of {[*CELLS]}; got {names}"
        )
    sides = (
        "both"
        if columns.min() < 0 <= columns.max()
        else "output"
        if columns.min() >= 0
        else "input"
    )
    return names[0] if names else next(cell.name for cell in CELLS.values() if cell.screen == sides)


def read_table(table: Any) -> tuple[Architecture, Array]:
    """The architecture and the phases. Rows may come in any order."""
    elements, *numbers = (_field(table, name) for name in ("element", *_NUMBERS))
    if {values.shape for values in numbers} != {elements.shape} or elements.ndim != 1:
        raise ValueError("the columns of table must be lists of one length")
    column, upper, lower, theta, phi = numbers
    standalone = np.flatnonzero(elements == _STANDALONE)
    mzis = np.flatnonzero(elements != _STANDALONE)
    if not len(standalone):
        raise ValueError(
            f"table has no {_STANDALONE!r} rows, but the phase screen needs one per port"
        )
    if len(mzis) and column[mzis].min() < 0:
        raise ValueError(f"an MZI's column must not be negative, got {column[mzis].min()}")
    cell = CELLS[_cell_in(elements, column)]
    n = max(int(upper[standalone].max()) + 1, 1)
    depth = max(column[mzis].max(initial=-1) + 1, column[standalone].max())
    layouts.check_size(n, int(depth), len(mzis))
    pairs = np.column_stack([upper, lower])
    # In a named layout the MZIs count down each column. In others they keep the table's order.
    for order in (np.lexsort((upper[mzis], column[mzis])), np.argsort(column[mzis], kind="stable")):
        cuts = np.searchsorted(column[mzis[order]], np.arange(1, depth + 1))
        layout = layouts.from_columns(n, np.split(pairs[mzis[order]], cuts)[:-1])
        if layout.name != "columns":
            break
    design = architecture(layout, cell)
    phases = np.empty(design.n_phases)
    for target, values in zip(design.split(phases)[1:], (theta, phi), strict=True):
        target[:] = values[mzis[order]]
    expected = table_of(design, phases)[layout.n_mzi :]
    places = {place: i for i, place in enumerate(expected[["column", "upper"]].tolist())}
    for row in standalone.tolist():
        if (index := places.pop((column[row], upper[row]), None)) is None:
            where = f"column {column[row]}, port {upper[row]}"
            raise ValueError(f"row {row}: this mesh has no shifter, or no second one, at {where}")
        phases[design.standalone_phases[index]] = theta[row]
    if places:
        raise ValueError(
            "table lacks the shifter at column {}, port {}".format(*next(iter(places)))
        )
    return design, phases
