"""Ready-made devices. The tools to draw others are exported here too."""

from ..gds.planar import SolvedLayout, solve_gds
from ..gds.polygons import read_gds
from ..geometry.raster import rasterize, smooth
from ..geometry.shapes import arc, box, coupler, guide, s_bend
from ..sections.slab import slab_index
from ..sections.stack import GuideMode, Stack
from .mzi import MziMesh, mzi_mesh
from .tunable import TunableMesh

__all__ = [
    "GuideMode",
    "MziMesh",
    "SolvedLayout",
    "Stack",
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
    "solve_gds",
]
