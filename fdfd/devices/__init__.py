"""Geometry: shapes, their permittivity maps, and meshes of interferometers."""

from .gds import read_gds
from .mzi import MziMesh, mzi_mesh
from .raster import rasterize, smooth
from .shapes import arc, box, coupler, guide, s_bend
from .slab import slab_index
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
    "read_gds",
    "s_bend",
    "slab_index",
    "smooth",
]
