"""Phases for a wanted matrix."""

from .decomposition import correct, decompose

__all__ = ["correct", "decompose"]
