"""Figures. They are made without pyplot, so they need no display and leave no global state."""

from .mesh import draw_mesh

__all__ = ["draw_mesh"]
