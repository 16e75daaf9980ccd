"""Ready-made devices. The tools to draw others are exported here too."""

import sys as _sys

from ..drawings.gds import read_gds
from ..drawings.planar import SolvedLayout, solve_gds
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

for _function in (read_gds, slab_index, rasterize, box):  # pickles name their modules as ours
    _module = _sys.modules[_function.__module__]
    _sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
