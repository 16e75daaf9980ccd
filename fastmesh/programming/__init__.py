"""Phases for a wanted matrix."""

from .correction import correct
from .decomposition import decompose, from_blocks

__all__ = ["correct", "decompose", "from_blocks"]
