"""From shapes to a permittivity map, with the exact covered area of each cell."""

from collections.abc import Iterable

import numpy as np
import shapely

from .. import _checks
from .._checks import Array
from .shapes import Shape


def _pieces(ring: Array) -> tuple[Array, Array]:
    """Cut a closed outline at every grid line. Gives each piece's midpoint and its run in x."""
    start, end = ring[:-1], ring[1:]
    cuts = [np.arange(len(ring), dtype=float)]  # as positions along the outline
    for a, b in zip(start.T, end.T, strict=True):
        first = np.floor(np.minimum(a, b)) + 1
        counts = np.maximum(np.ceil(np.maximum(a, b)) - first, 0).astype(int)
        edge = np.repeat(np.arange(len(a)), counts)
        lines = first[edge] + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
        cuts.append(edge + (lines - a[edge]) / (b - a)[edge])
    along = np.sort(np.concatenate(cuts))
    points = np.column_stack([np.interp(along, cuts[0], axis) for axis in ring.T])
    return (points[:-1] + points[1:]) / 2, np.diff(points[:, 0])


def coverage(shape: Shape, cells: tuple[int, int], dl: float) -> Array:
    """The share of each cell that a shape covers.

    By Green's theorem, each piece of the outline adds its run to all cells above it, and to
    its own cell in proportion to the height left there.
    """
    nx, ny = cells
    inside = shapely.transform(shape, lambda xy: xy / dl) & shapely.box(0, 0, nx, ny)
    steps = np.zeros((nx, ny + 2))
    for part in shapely.get_parts(inside):
        for index, ring in enumerate(shapely.get_rings(part)):  # the outline, then any holes
            middle, run = _pieces(shapely.get_coordinates(ring))
            run *= 1 if ring.is_ccw == (index == 0) else -1
            i, j = np.clip(middle, 0, [nx - 1, ny]).astype(int).T
            np.add.at(steps, (i, j), run * (j + 1 - middle[:, 1]))
            np.add.at(steps, (i, j + 1), run * (middle[:, 1] - j))
    # Rounding away the noise of the sums keeps straight guides exactly uniform.
    return np.asarray(np.cumsum(steps, axis=1)[:, :ny].round(9).clip(0, 1))


def rasterize(
    shapes: Iterable[tuple[Shape, complex]],
    size: tuple[float, float],
    dl: float,
    background: complex = 1.0,
) -> Array:
    """The area-averaged permittivity of `(shape, eps)` pairs. Later shapes cover earlier ones.

    The grid runs from the origin to `size`, rounded to whole cells.
    """
    dl = _checks.length("dl", dl)
    nx, ny = (round(_checks.length("size", side) / dl) for side in _checks.pair("size", size))
    if min(nx, ny) < 1:
        raise ValueError(
            f"size {size} is less than one cell of dl = {dl:g}; do their units differ?"
        )
    _checks.memory(64 * nx * ny, f"a grid of {nx:,} × {ny:,} cells")
    base = _checks.exact("background", background, ())
    layers = []
    for index, item in enumerate(shapes):
        name = f"shapes[{index}]"
        if not (
            isinstance(item, (tuple, list)) and len(item) == 2 and shapely.is_geometry(item[0])
        ):
            raise TypeError(f"{name} must be a pair (shape, eps), got {item!r}")
        if not item[0].is_valid or item[0].area == 0:
            raise ValueError(f"{name} must be a polygon with an area, and must not cross itself")
        layers.append((item[0], _checks.exact(f"the eps of {name}", item[1], ())))
    eps = np.full((nx, ny), base, np.result_type(float, base, *(value for _, value in layers)))
    covered = shapely.Polygon()
    for shape, value in reversed(layers):
        eps += (value.astype(eps.dtype) - base) * coverage(shape - covered, (nx, ny), dl)
        covered |= shape
    return eps
