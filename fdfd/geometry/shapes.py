"""Outlines of waveguide parts, as Shapely polygons."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import shapely

from _fastmesh import Array, checks

Point: TypeAlias = tuple[float, float]
Shape: TypeAlias = shapely.Geometry
"""A Shapely polygon or multipolygon."""

_CURVE_POINTS = 200
"""The points on a quarter circle, or on one S-bend."""


def _complex(name: str, value: Point) -> complex:
    return complex(*checks.point(name, value))


def ribbon(centre: Array, tangent: Array, width: float) -> Shape:
    """The band around a curve in the complex plane. Its ends are square to the exact tangent."""
    offset = 0.5j * checks.positive("width", width) * tangent / np.abs(tangent)
    outline = np.concatenate([centre - offset, (centre + offset)[::-1]])
    return shapely.Polygon(np.column_stack([outline.real, outline.imag]))


def box(corner: Point, opposite: Point) -> Shape:
    """A rectangle between two corners."""
    return shapely.box(*checks.point("corner", corner), *checks.point("opposite", opposite))


def guide(start: Point, end: Point, width: float) -> Shape:
    """A straight guide, at any angle."""
    a, b = _complex("start", start), _complex("end", end)
    if a == b:
        raise ValueError(f"end must differ from start, but both are {start}")
    return ribbon(np.array([a, b]), np.array([b - a] * 2), width)


def s_bend(start: Point, end: Point, width: float) -> Shape:
    """A cosine bend that leaves `start` and reaches `end` parallel to x."""
    a, b = _complex("start", start), _complex("end", end)
    run = (b - a).real
    rise = (b - a).imag
    if run == 0:
        raise ValueError(f"end must differ from start in x, but both have x = {a.real:g}")
    if checks.positive("width", width) * np.pi**2 * abs(rise) >= 4 * run**2:  # radius ≤ width/2
        raise ValueError(f"width {width:g} is too large for a bend this sharp")
    t = np.linspace(0, 1, _CURVE_POINTS)
    centre = a + run * t + 0.5j * rise * (1 - np.cos(np.pi * t))
    return ribbon(centre, run + 0.5j * np.pi * rise * np.sin(np.pi * t), width)


def arc(center: Point, radius: float, angles: tuple[float, float], width: float) -> Shape:
    """A circular bend between two angles, in degrees from +x towards +y. A full turn is a ring."""
    origin = _complex("center", center)
    radius = checks.positive("radius", radius)
    first, last = np.radians(checks.point("angles", angles))
    if first == last:
        raise ValueError(f"angles must differ, got {angles}")
    if checks.positive("width", width) >= 2 * radius:
        raise ValueError(f"width {width:g} is too large for a bend of radius {radius:g}")
    if abs(last - first) >= 2 * np.pi - 1e-9:
        middle = shapely.Point(origin.real, origin.imag)
        outer, inner = (middle.buffer(radius + s * width / 2, _CURVE_POINTS) for s in (1, -1))
        return outer - inner
    phase_factor = np.exp(1j * np.linspace(first, last, 4 * _CURVE_POINTS))
    return ribbon(origin + radius * phase_factor, 1j * phase_factor, width)


def coupler(
    start: Point, *, length: float, gap: float, pitch: float, bend: float, width: float
) -> Shape:
    """Two guides along x that bend together, run `gap` apart for `length`, and bend back.

    `start` is midway between the two inputs, which are `pitch` apart. Each of the bends is
    `bend` long, so the whole is `length + 2·bend`.
    """
    x, y = checks.point("start", start)
    sizes = {"length": length, "gap": gap, "pitch": pitch, "bend": bend, "width": width}
    for name, value in sizes.items():
        checks.positive(name, value)
    if pitch < gap + width:
        raise ValueError(f"pitch must be at least gap + width = {gap + width:g}, got {pitch:g}")
    parts = []
    for side in (-1, 1):
        far, near = y + side * pitch / 2, y + side * (gap + width) / 2
        a, b = (x + bend, near), (x + bend + length, near)
        parts += [s_bend((x, far), a, width), guide(a, b, width)]
        parts.append(s_bend(b, (x + 2 * bend + length, far), width))
    return shapely.union_all(parts)
