"""What a mesh is: its layout, its cell, its hardware and its random start."""

from .core import Mesh, borrowing, checked_mesh, engine_of, from_phases, hardware_of, rows_of
from .makers import clements, reck

__all__ = [
    "Mesh",
    "borrowing",
    "checked_mesh",
    "clements",
    "engine_of",
    "from_phases",
    "hardware_of",
    "reck",
    "rows_of",
]
