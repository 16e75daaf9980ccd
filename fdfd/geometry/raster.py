"""From shapes to a permittivity map, with the exact covered area of each cell."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import shapely

from _fastmesh import Array, checks
from ..accuracy import warn
from ..grid.media import Outlines, Smoothed, with_metal
from .shapes import Shape


def _pieces(ring: Array) -> tuple[Array, Array]:
    """Cut a closed outline at every grid line. Gives each piece's midpoint and its run."""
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
    return (points[:-1] + points[1:]) / 2, np.diff(points, axis=0)


def _outline(shape: Shape, cells: tuple[int, int], dl: float) -> Iterator[tuple[Array, Array]]:
    """The pieces of each of a shape's rings on the grid, in cells, with the inside on the left."""
    inside = shapely.transform(shape, lambda xy: xy / dl) & shapely.box(0, 0, *cells)
    for part in shapely.get_parts(inside):
        for index, ring in enumerate(shapely.get_rings(part)):  # the outline, then any holes
            middle, run = _pieces(shapely.get_coordinates(ring))
            yield middle, run if ring.is_ccw == (index == 0) else -run


def coverage(shape: Shape, cells: tuple[int, int], dl: float) -> Array:
    """The share of each cell that a shape covers.

    By Green's theorem, each piece of the outline adds its run to all cells above it, and to
    its own cell in proportion to the height left there.
    """
    nx, ny = cells
    steps = np.zeros((nx, ny + 2))
    for middle, run in _outline(shape, cells, dl):
        i, j = np.clip(middle, 0, [nx - 1, ny]).astype(int).T
        np.add.at(steps, (i, j), run[:, 0] * (j + 1 - middle[:, 1]))
        np.add.at(steps, (i, j + 1), run[:, 0] * (middle[:, 1] - j))
    # Rounding away the noise of the sums keeps straight guides exactly uniform.
    return np.asarray(np.cumsum(steps, axis=1)[:, :ny].round(9).clip(0, 1))


def _normals(shape: Shape, cells: tuple[int, int], dl: float) -> Array:
    """In each cell, the integral of `nnᵀ` along a shape's edge: xx, yy and xy."""
    sums = np.zeros((3, *cells))
    for middle, run in _outline(shape, cells, dl):
        length = np.hypot(*run.T)
        real = (length > 1e-9) & ((middle > 1e-9) & (middle < np.subtract(cells, 1e-9))).all(axis=1)
        i, j = middle[real].astype(int).T
        x, y = run[real].T
        for total, product in zip(sums, (y * y, x * x, -x * y), strict=True):
            np.add.at(total, (i, j), product / length[real])
    return sums


class _VisibleShapes:
    """Checked arguments, with the shapes cut down to what is seen of each material."""

    def __init__(
        self,
        shapes: Iterable[tuple[Shape, complex]],
        size: tuple[float, float],
        dl: float,
        background: complex,
        bytes_per_cell: int,
    ) -> None:
        self.dl = dl = checks.positive("dl", dl)
        nx, ny = (round(checks.positive("size", side) / dl) for side in checks.pair("size", size))
        if min(nx, ny) < 1:
            raise ValueError(
                f"size {size} is less than one cell of dl = {dl:g}; do their units differ?"
            )
        checks.memory(bytes_per_cell * nx * ny, f"a grid of {nx:,} × {ny:,} cells")
        self.cells = nx, ny
        layers = []
        base = checks.exact("background", background, ())
        for index, item in enumerate(shapes):
            name = f"shapes[{index}]"
            if not (
                isinstance(item, (tuple, list)) and len(item) == 2 and shapely.is_geometry(item[0])
            ):
                raise TypeError(f"{name} must be a pair (shape, eps), got {item!r}")
            if not item[0].is_valid or item[0].area == 0:
                raise ValueError(
                    f"{name} must be a polygon with an area, and must not cross itself"
                )
            layers.append((item[0], checks.exact(f"the eps of {name}", item[1], ())))
        number = np.result_type(float, base, *(value for _, value in layers)).type
        self.base = number(base)
        self.materials: dict[Any, Shape] = {}
        covered = shapely.Polygon()
        for value, run in groupby(reversed(layers), lambda layer: number(layer[1])):
            shape = shapely.union_all([shape for shape, _ in run])
            self.materials[value] = self.materials.get(value, shapely.Polygon()) | shape - covered
            covered |= shape
        if layers and not covered.intersection(shapely.box(0, 0, nx * dl, ny * dl)).area:
            left, bottom, right, top = covered.bounds
            warn(
                "off the grid",
                f"the shapes, from ({left:g}, {bottom:g}) to ({right:g}, {top:g}), miss the grid, "
                f"from (0, 0) to ({nx * dl:g}, {ny * dl:g}); move them with "
                "shapely.affinity.translate, and check their units",
            )

    def means(self, split: int, *functions: Callable[[Any], Any]) -> list[Array]:
        """The mean of each function of ε over the cells, each cut `split` times either way."""
        cells = split * self.cells[0], split * self.cells[1]
        totals = [np.full(cells, function(self.base)) for function in functions]
        for value, shape in self.materials.items():
            share = coverage(shape, cells, self.dl / split)
            for total, function in zip(totals, functions, strict=True):
                total += (function(value) - function(self.base)) * share
        return totals

    def averaged(self) -> Array:
        values = [self.base, *self.materials]
        if len({_is_metal(value) for value in values}) == 1:
            return self.means(1, _same)[0]
        eps, metal, part = self.means(1, _same, _is_metal, lambda value: value * _is_metal(value))
        shared = (metal > 1e-8) & (metal < 1 - 1e-8) & ~np.isin(eps, values)
        means = eps[shared]
        metal = metal[shared]
        part = part[shared]
        wholes = np.where(metal > 0.5 + 1e-8, part / metal, (means - part) / (1 - metal))
        return with_metal(eps, dict(zip(means, wholes, strict=True))) if shared.any() else eps


def _same(value: Any) -> Any:
    return value


def _is_metal(value: Any) -> float:
    return float(value.real < 0)


def rasterize(
    shapes: Iterable[tuple[Shape, complex]],
    size: tuple[float, float],
    dl: float,
    background: complex = 1.0,
) -> Array:
    """The area-averaged permittivity of `(shape, eps)` pairs. Later shapes cover earlier ones.

    The grid runs from the origin to `size`, rounded to whole cells. The array remembers which of
    its values mix a metal with a dielectric, so that Hz can give those cells to one of the two.

    Such a mean can be near 0, and would have modes of its own. The marks survive copies, slices and
    edits, but not `np.array` or a tensor; convert `sim.eps` instead. Edges of metals are first
    order.
    """
    return _VisibleShapes(shapes, size, dl, background, 96).averaged()


def smooth(
    shapes: Iterable[tuple[Shape, complex]],
    size: tuple[float, float],
    dl: float,
    background: complex = 1.0,
) -> Smoothed:
    """Like `rasterize`, but with the outlines, which make Hz second order at dielectric edges.

    Pass the result as `eps`. Its own `eps` is the array of cell means, and `smoothed + array`
    changes those while the outlines stay; gradients are by that change. A plain array given to
    `update` drops the outlines, so PyTorch and JAX refuse such a simulation.
    """
    drawing = _VisibleShapes(shapes, size, dl, background, 600)
    if 0 in (drawing.base, *drawing.materials):
        raise ValueError("smooth averages 1/eps, so no material may have an eps of 0")
    mean, inverse, metal = drawing.means(2, _same, np.reciprocal, _is_metal)
    normals = np.zeros((3, *mean.shape))
    for shape in drawing.materials.values():
        normals += _normals(shape, mean.shape, drawing.dl / 2)
    return Smoothed(drawing.averaged(), Outlines(mean, inverse, metal > 1e-8, normals))


def two_materials(
    shape: Shape, cells: tuple[int, int], dl: float, outlines: bool
) -> Callable[[float, float], Array | Smoothed]:
    """From the ε of a dielectric shape and of its background to a map. It is drawn only once."""
    whole = coverage(shape, cells, dl)
    fine = 2 * cells[0], 2 * cells[1]
    if not outlines:
        return lambda inside, outside: outside + (inside - outside) * whole
    share = coverage(shape, fine, dl / 2)
    normals = _normals(shape, fine, dl / 2)

    def smoothed(inside: float, outside: float) -> Smoothed:
        mean, inverse = (
            b + (a - b) * share for a, b in ((inside, outside), (1 / inside, 1 / outside))
        )
        edges = Outlines(mean, inverse, np.zeros(fine, bool), normals)
        return Smoothed(outside + (inside - outside) * whole, edges)

    return smoothed
