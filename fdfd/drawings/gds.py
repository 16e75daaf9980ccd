"""Reading one layer of a GDSII layout."""

from __future__ import annotations

import numbers
import os
import struct
import warnings
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import shapely

from _fastmesh import checks
from ..geometry.shapes import Shape

_HEADER, _OASIS, _GZIP = b"\x00\x06\x00\x02", b"%SEM", b"\x1f\x8b"
_ENDLIB, _BGNSTR, _STRNAME, _ENDSTR, _XY, _ENDEL, _SNAME, _COLROW = 4, 5, 6, 7, 16, 17, 18, 19
_NEEDED = {  # by the record that opens a cell or an element
    _BGNSTR: {_STRNAME},
    8: {_XY, _ENDEL},  # a boundary
    9: {_XY, _ENDEL},  # a path
    10: {_SNAME, _XY, _ENDEL},  # a reference
    11: {_SNAME, _COLROW, _XY, _ENDEL},  # an array of them
    12: {25, _ENDEL},  # a text, with its string
    45: {_XY, _ENDEL},  # a box
    _ENDSTR: set(),
    _ENDLIB: set(),
}


def _check_records(data: bytes, path: Path) -> None:
    """gdstk can crash on an element that lacks a record, and cannot name a cell outside UTF-8."""
    if not data.startswith(_HEADER):
        form = "an OASIS file, " * data.startswith(_OASIS) + "compressed, " * data.startswith(_GZIP)
        raise ValueError(f"{path} is {form}not a GDSII file")
    at, kind, needed = 0, -1, set[int]()
    while kind != _ENDLIB:
        size, kind = struct.unpack_from(">HB", data, at) if at + 4 <= len(data) else (0, -1)
        opens = kind in _NEEDED
        if size < 4 or at + size > len(data) or (opens and needed) or (kind == _XY and size < 12):
            raise ValueError(f"{path} is damaged or cut short at byte {at}")
        needed = _NEEDED[kind] if opens else needed - {kind}
        if kind in (_STRNAME, _SNAME):
            name = data[at + 4 : at + size].rstrip(b"\0")
            if not name or name.decode(errors="ignore").replace("\0", "").encode() != name:
                raise ValueError(f"{path}: the cell name {name!r} is not ASCII or UTF-8; rename it")
        at += size


def _library(path: Path, unit: float) -> Any:
    try:
        import gdstk
    except ImportError:
        raise ImportError(
            "reading GDS files needs gdstk: pip install gdstk, or this package's extra 'gds'"
        ) from None
    _check_records(path.read_bytes(), path)
    try:
        with warnings.catch_warnings():  # a missing cell is an error below, if it matters
            warnings.filterwarnings("ignore", "Missing reference")
            return gdstk.read_gds(os.fspath(path), unit)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None


def _chosen(library: Any, name: str | None, path: Path) -> Any:
    cells = {cell.name: cell for cell in library.cells}
    used = {
        each.cell_name
        for cell in cells.values()
        for each in cell.references
        if not cell.name.startswith("$$$")
    }
    # KLayout keeps its own notes in a cell whose name starts so, and which uses other cells.
    tops = sorted(name for name in cells.keys() - used if not name.startswith("$$$"))
    if name is None and len(tops) != 1:
        listed = ", ".join(tops[:20]) or "none"
        raise ValueError(f"{path} has {len(tops)} top cells, so name the cell to read: {listed}")
    if name is not None and name not in cells:
        raise ValueError(f"{path} has no cell {name!r}; its top cells are {', '.join(tops[:20])}")
    return cells[tops[0] if name is None else name]


def _contents(top: Any, path: Path) -> dict[tuple[int, int], int]:
    """How many shapes each layer has once flattened. gdstk would follow a loop for ever."""
    cells, below, waiting = {}, {}, [top]
    while waiting:
        cell = waiting.pop()
        if cell.name not in cells:
            inner = [reference.cell for reference in cell.references]
            if missing := next((name for name in inner if isinstance(name, str)), None):
                raise ValueError(f"{path}: cell {cell.name!r} uses {missing!r}, which is missing")
            cells[cell.name], below[cell.name] = cell, {each.name for each in inner}
            waiting += inner
    counts: dict[str, dict[tuple[int, int], int]] = {}
    try:
        for name in TopologicalSorter(below).static_order():
            cell, own = cells[name], counts.setdefault(name, {})
            found = [((shape.layer, shape.datatype), 1) for shape in cell.polygons]
            found += [((shape.layers[0], shape.datatypes[0]), 1) for shape in cell.paths]
            for reference in cell.references:
                copies = max(reference.repetition.size, 1)
                found += [(key, copies * n) for key, n in counts[reference.cell.name].items()]
            for key, count in found:
                own[key] = own.get(key, 0) + count
    except CycleError as error:
        raise ValueError(f"{path}: cell {error.args[1][0]!r} contains itself") from None
    return counts[top.name]


def _filled(polygon: Any) -> list[Shape]:
    """GDSII has no holes: an outline goes in along a cut, round the hole, and out again."""
    if len(polygon.points) < 3:
        return []
    if (shape := shapely.Polygon(polygon.points)).is_valid:
        return [shape]
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(shape.exterior)]))
    return [face for face in faces if polygon.contain(face.point_on_surface().coords[0])]


def read_gds(
    path: str | os.PathLike[str],
    layer: int | tuple[int, int],
    *,
    cell: str | None = None,
    unit: float = 1e-6,
) -> Shape:
    """All that a cell and the cells inside it have on a layer, as one Shapely shape.

    Args:
        layer: `(layer, datatype)`, or a layer's number if it has only one datatype.
        cell: By default the file's only top cell.
        unit: That of the result, in metres, whatever the file's own.
    """
    parts = (layer,) if isinstance(layer, numbers.Number) else layer
    if not isinstance(parts, (tuple, list)) or len(parts) not in (1, 2):
        raise TypeError(f"layer must be a number or a pair (layer, datatype), got {layer!r}")
    wanted, path = tuple(checks.integer("layer", part) for part in parts), Path(path)
    library = _library(path, checks.positive("unit", unit))
    top = _chosen(library, cell, path)
    contents = _contents(top, path)
    matches = [key for key in contents if key[: len(wanted)] == wanted]
    if len(matches) != 1:
        listed = ", ".join("{}/{}".format(*key) for key in sorted(matches or contents)) or "none"
        problem = "several datatypes, so name one," if matches else "nothing"
        raise ValueError(
            f"{path}: cell {top.name!r} has {problem} on layer {'/'.join(map(str, wanted))}; "
            f"it has {listed}"
        )
    ((number, datatype),) = matches
    count = contents[number, datatype]
    checks.memory(4096 * count, f"the {count:,} shapes of {path}")
    polygons = top.get_polygons(layer=number, datatype=datatype)
    pieces = [piece for polygon in polygons for piece in _filled(polygon)]
    # Rounding to the file's own grid closes the cracks between turned or magnified cells.
    whole = shapely.union_all(pieces, grid_size=library.precision / unit)
    areas = [part for part in shapely.get_parts(whole) if part.area]
    if not areas:
        raise ValueError(f"{path}: the shapes on layer {number}/{datatype} have no area")
    return shapely.set_precision(shapely.MultiPolygon(areas) if len(areas) > 1 else areas[0], 0)
