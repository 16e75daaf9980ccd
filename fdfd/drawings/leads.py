"""From a drawn device to one that can be simulated: its guides' ends, and leads from them."""

import math
from typing import NamedTuple

import numpy as np
import shapely
from shapely import affinity

from _fastmesh import checks
from ..geometry import shapes
from ..geometry.shapes import Shape
from ..ports.lines import DIRECTIONS, Port

PML = 15
_WIDEST_GUIDE, _SHORTEST_GUIDE = 2.0, 0.5
_SKEW = 0.15  # radians; a curved path that was cut into chords ends a little off square
_INWARD = dict(zip(DIRECTIONS, (1, -1, 1j, -1j), strict=True))


class End(NamedTuple):
    """The flat end of a guide. Points are complex numbers."""

    middle: complex
    width: float
    direction: str

    def __str__(self) -> str:
        return (
            f"({self.middle.real:g}, {self.middle.imag:g}), {self.width:g} wide, {self.direction}"
        )


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def _band(end: End, start: float, stop: float, width: float) -> Shape:
    """A rectangle along a guide, between two distances into the device."""
    inward = _INWARD[end.direction]
    return shapes.guide(_xy(end.middle + start * inward), _xy(end.middle + stop * inward), width)


def flat_ends(shape: Shape) -> list[End]:
    """Every edge along x or y that has a convex corner of about 90° at both of its ends."""
    ends = []
    for part in shapely.get_parts(shape):
        ring = part.exterior.normalize().simplify(1e-6 * part.length)
        points = shapely.get_coordinates(ring if ring.is_ccw else ring.reverse())[:-1] @ [1, 1j]
        runs = np.roll(points, -1) - points
        square = abs(np.angle(runs / np.roll(runs, 1)) - np.pi / 2) < np.radians(20)
        for k in np.flatnonzero(square & np.roll(square, -1)):
            for direction, inward in _INWARD.items():
                if abs(1j * runs[k] / abs(runs[k]) - inward) < _SKEW:
                    ends.append(End(points[k] + runs[k] / 2, abs(runs[k]), direction))
    # The left side from the top down, then the right, the bottom and the top.
    return sorted(
        ends,
        key=lambda e: (
            DIRECTIONS.index(e.direction),
            -e.middle.imag * ("x" in e.direction),
            e.middle.real,
        ),
    )


def is_open(shape: Shape, end: End) -> bool:
    """Whether a lead can run straight out from an end."""
    ahead = _band(end, -shape.length - np.ptp(shape.bounds), -_SKEW * end.width, end.width)
    return not shape.intersects(ahead)


def guide_ends(shape: Shape, widest: float, shortest: float) -> list[End]:
    """The open ends of parts that keep about their width for a while, unlike a grating's teeth."""

    def is_guide(end: End) -> bool:
        length = max(end.width, shortest)
        inside = (shape & _band(end, 0, length, 1.6 * end.width)).area
        return bool(0.85 < inside / (end.width * length) < 1.25)

    return [e for e in flat_ends(shape) if e.width <= widest and is_guide(e) and is_open(shape, e)]


class Mounted(NamedTuple):
    """A device with its leads, moved so that the grid starts at the origin."""

    shape: Shape
    size: tuple[float, float]
    origin: tuple[float, float]
    """Where the grid starts in the drawing."""
    ports: list[Port]
    leads: list[float]
    """The distance from each port to its end."""


def with_leads(shape: Shape, ends: list[End], margin: float, dl: float) -> Mounted:
    """Ports stand on grid lines just outside the ends, where the guides are sure to be straight."""
    border = margin + (PML + 3) * dl
    left, bottom, right, top = shape.bounds
    size = tuple(
        2 * math.ceil((side / 2 + border) / dl) * dl for side in (right - left, top - bottom)
    )
    origin = complex(left + right - size[0], bottom + top - size[1]) / 2
    whole = shapely.union_all(
        [shape, *(_band(e, -sum(size), _SKEW * e.width / 2, e.width) for e in ends)]
    )
    ports, leads = [], []
    for end in ends:
        inward = _INWARD[end.direction]
        along = ((end.middle - origin) / inward).real / dl
        lead = (along - math.floor(along + 1e-6) + 1) * dl
        beside = whole & _band(end, -lead - dl, -lead + dl, end.width + 4 * margin)
        own = _band(end, -lead - dl, -lead + dl, end.width)
        gaps = [own.distance(part) for part in shapely.get_parts(beside)]
        room = min([margin, *(0.7 * gap for gap in gaps if gap > 0)])
        center = _xy(end.middle - origin - lead * inward)
        ports.append(Port(center, end.width + 2 * room, end.direction))
        leads.append(lead)
    moved = affinity.translate(whole, *_xy(-origin))
    return Mounted(moved, (size[0], size[1]), _xy(origin), ports, leads)


def chosen_ends(shape: Shape, places: list[list[float]] | None) -> list[End]:
    """Those at these points, or else all that look like guides."""
    if places is None:
        if ends := guide_ends(shape, _WIDEST_GUIDE, _SHORTEST_GUIDE):
            return ends
        raise ValueError(
            f"no guide of up to {_WIDEST_GUIDE:g} um ends square to x or y with open space ahead; "
            "name the ends with --port X Y"
        )
    flat, ends = flat_ends(shape), []
    for x, y in places:
        point = complex(*checks.point("--port", (x, y)))
        end = min(flat, key=lambda end: abs(end.middle - point), default=None)
        if end is None or abs(end.middle - point) > end.width / 2:
            nearest = f"; the nearest is at {end}" if end else ""
            raise ValueError(f"no guide ends square to x or y at ({x:g}, {y:g}){nearest}")
        if end in ends or not is_open(shape, end):
            problem = "is named twice" if end in ends else "faces another part of the device"
            raise ValueError(f"the end at {end} {problem}")
        ends.append(end)
    return ends
