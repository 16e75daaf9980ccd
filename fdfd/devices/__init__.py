"""Geometry: shapes, their permittivity maps, and meshes of interferometers."""

from .mzi import MziMesh, mzi_mesh
from .raster import rasterize
from .shapes import arc, box, coupler, guide, s_bend
from .tunable import TunableMesh

__all__ = [
    "MziMesh",
    "TunableMesh",
    "arc",
    "box",
    "coupler",
    "guide",
    "mzi_mesh",
    "rasterize",
    "s_bend",
]
