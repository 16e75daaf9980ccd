"""What a mesh is: its layout, its cell, its hardware and its random start."""

from .architecture import Architecture, architecture
from .cells import cell_named
from .core import (
    Mesh,
    borrowing,
    checked_mesh,
    engine_of,
    from_phases,
    from_settings,
    hardware_of,
    rows_of,
)
from .ensemble import Ensemble, copies_of, own_arrays
from .layout import Layout
from .makers import butterfly, clements, from_columns, reck

__all__ = [
    "Architecture",
    "Ensemble",
    "Layout",
    "Mesh",
    "architecture",
    "borrowing",
    "butterfly",
    "cell_named",
    "checked_mesh",
    "clements",
    "copies_of",
    "engine_of",
    "from_columns",
    "from_phases",
    "from_settings",
    "hardware_of",
    "own_arrays",
    "reck",
    "rows_of",
]
