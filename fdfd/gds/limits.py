"""Kinds of device for which a 2D model is known to miss the 3D result. The manual has figures."""

import itertools

import shapely

from ..accuracy import warn
from ..geometry.shapes import Shape
from .ends import SLACK, End, flat_ends, xy

_MULTIMODE = 4  # times the width of the guides
_TEETH = 16
"""So many short edges make a grating."""

_TOOTH = 1.0
"""The longest edge that counts as short, in micrometres."""


def _is_crossing(part: Shape, ends: list[End]) -> bool:
    axes = [
        shapely.LineString([xy(first.middle), xy(second.middle)])
        for first, second in itertools.combinations(ends, 2)
        if abs((second.middle - first.middle) / first.inward - abs(second.middle - first.middle))
        < SLACK
    ]
    return any(a.crosses(b) and part.contains(a & b) for a, b in itertools.combinations(axes, 2))


def warn_of_2d_limits(shape: Shape, ends: list[End], width: float, polarization: str) -> None:
    """`width` is that of the guides."""
    for part in shapely.get_parts(shape):
        own = [end for end in ends if part.distance(shapely.Point(xy(end.middle))) < SLACK]
        if _is_crossing(part, own):
            warn(
                "crossing",
                "this is a crossing, which loses light out of the plane: in 3D its loss can be "
                "twice that of a 2D model, and its crosstalk differs as much",
            )
        elif (
            polarization == "TM"
            and len(own) > 2
            and not part.buffer(-_MULTIMODE * width / 2).is_empty
        ):
            warn(
                "multimode",
                "this has a multimode section, in which a 2D model puts the images of TM light up "
                "to 10% too far along; check its length with the beat of Stack.modes",
            )
    if sum(end.width < _TOOTH for end in flat_ends(shape)) >= _TEETH + len(ends):
        warn(
            "grating",
            "this has a grating or many small parts: a 2D model has no light that leaves the "
            "plane, and can miss the strength of a reflection severalfold",
        )
